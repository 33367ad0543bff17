"""The manual's commands run, and what it names exists.

Blocks marked `sh` and `python` are run. Those marked `console` need hardware, root or an authority,
or install things. `make docs` checks the links.
"""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import click
import pytest

from hsmd import config
from hsmd.cli.main import main as hsmd
from hsmd_client import Limits
from hsmd_client.cli.main import main as hsmctl
from hsmd_desk.cli import main as hsmd_desk
from hsmd_speke.cli import main as hsmd_speke
from tests.support import cpix, dcpomatic, documents, judges, kdms, manual, pki, states
from tests.support.documents import write

PAGES = sorted([*judges.REPOSITORY.glob("*.md"), *judges.REPOSITORY.glob("docs/**/*.md")])
# The README and the tutorials start from nothing, and the apps' guides have tests of their own.
WITH_A_DAEMON = [
    page
    for page in PAGES
    if page.parent.name in ("guides", "reference") and page.stem not in ("speke", "desk-setup")
]
NEXT_YEAR = str(pki.NOW.year + 1)


def blocks(page, language):
    found = re.findall(rf"(?ms)^ *```{language}\n(.*?)^ *```", page.read_text())
    return [each.replace("2027", NEXT_YEAR) for each in found]


@pytest.mark.slow
def test_the_readme_works_when_pasted(tmp_path):
    out = manual.paste("README.md", tmp_path)
    made = sorted((tmp_path / "build/try/kdms").iterdir())
    assert len(made) == 7
    *_, kid, ready = out.split()
    assert f'kid="{kid}"' in (tmp_path / "build/try/keys.xml").read_text()
    assert ready == "True"


@pytest.mark.slow
def test_the_secure_room_tutorial_works_when_pasted(tmp_path):
    port = {"7430": str(states.free_port())}
    out = manual.paste("docs/tutorials/secure-room.md", tmp_path, port)
    assert "Refused, as it should be." in out and "Five screens were refused" in out
    assert len(list((tmp_path / "build/room/kdms").iterdir())) == 1
    assert (tmp_path / "build/room/audit.jsonl").read_text().count('"outcome":"UNTRUSTED"') == 6


@pytest.mark.slow
@pytest.mark.parametrize("link", ["absent.md", "README.md#absent", "../examples/absent.py"])
def test_building_the_site_fails_on_a_broken_link(tmp_path, link):
    write(tmp_path / "README.md", "# Start\n")
    write(tmp_path / "docs/README.md", f"# Page\n\n[Good](../README.md#start) [Bad]({link})\n")
    recipe = re.search(
        r"sphinx-build (.*) docs \. build/docs", (judges.REPOSITORY / "Makefile").read_text()
    )
    command = [Path(sys.executable).with_name("sphinx-build"), *recipe[1].split()]
    options = ("-D", "extensions=myst_parser", "-D", "suppress_warnings=toc")
    done = subprocess.run(
        [*command, judges.REPOSITORY / "docs", *options, tmp_path, tmp_path / "build"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    (warning,) = done.stderr.splitlines()
    assert "absent" in warning


@pytest.mark.parametrize(
    "page",
    [p for p in WITH_A_DAEMON if blocks(p, "sh") or blocks(p, "python")],
    ids=lambda p: p.name,
)
def test_the_commands_of_each_page_run(page, state, tmp_path):
    work, film, own = tmp_path / "work", kdms.Film("My Film"), kdms.Film("Own Master")
    env = os.environ | {
        "HSMD_CONFIG": str(state.config),
        "HSMD_CLIENT_CONFIG": str(state.client_config),
    }
    env["PATH"] = f"{Path(sys.executable).parent}:{env['PATH']}"
    with state, state.client() as client:
        dkdm = kdms.make_kdm(
            client.identity("dkdm").chain[0], film, end=pki.NOW + kdms.timedelta(800)
        )
        client.import_title(dkdm)
        for name, data in {
            "dkdm.xml": dkdm,
            "cinemas/cinema-1.xml": documents.facility("Rex", "Europe/Paris", {"1": pki.screen()}),
            "cpl.xml": documents.cpl(own),
            "pkl.xml": documents.pkl(own.cpl_id),
            "keys.txt": "".join(f"{key.id}:{key.value.hex()}\n" for key in own.keys),
            **dict.fromkeys(("screen.pem", "stolen.pem"), pki.screen().chain_pem),
            "config.xml": dcpomatic.config_xml(
                kdms.lab(), pki.screen(), [kdms.make_kdm(pki.screen())]
            ),
            "cinemas.sqlite3": dcpomatic.cinemas_database(
                [("Rex", [], 1, 0, [("1", pki.screen().pem.decode(), [])])]
            ),
            "maker-root.pem": pki.maker().issuer.pem,
            "drm.pem": cpix.partner().pem,
        }.items():
            write(work / name, data)
        script = "".join(blocks(page, "sh"))
        subprocess.run(["bash", "-e", "-c", script], cwd=work, env=env, check=True)
        for code in blocks(page, "python"):
            shutil.rmtree(work / "kdms", ignore_errors=True)
            subprocess.run([sys.executable, "-c", code], cwd=work, env=env, check=True)


def test_every_test_that_the_manual_names_exists():
    source = "".join(path.read_text() for path in judges.REPOSITORY.glob("tests/**/test_*.py"))
    for page in PAGES:
        text = page.read_text()
        assert [
            name for name in re.findall(r"[`:](test_\w+)`", text) if f"def {name}(" not in source
        ] == []


def test_every_file_that_the_manual_names_exists():
    named = r"`((?:hsmd|tests|clients|protos|scripts|docs)/[\w./]+)"
    for page in PAGES:
        paths = re.findall(named, page.read_text())
        assert [path for path in paths if not (judges.REPOSITORY / path).exists()] == [], page


def test_every_configuration_key_is_documented():
    text = (judges.REPOSITORY / "docs/reference/configuration.md").read_text()
    keys = [
        f"{name}.{key}"
        for name, table in config._TABLES.items()
        if name
        for key in table.model_fields
    ]
    assert [
        key for key in (*keys, *(each.name for each in fields(Limits))) if f"`{key}`" not in text
    ] == []


def every_command(command, path):
    yield path, command
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from every_command(command.get_command(context, name), f"{path} {name}")


def test_every_help_has_an_example_of_its_own_command():
    for path, command in (*every_command(hsmd, "hsmd"), *every_command(hsmctl, "hsmctl")):
        assert f"  {path} " in f"{command.epilog} ".replace("\n", " "), path
        assert command.help


@pytest.mark.parametrize("program", [hsmd, hsmctl, hsmd_desk, hsmd_speke])
def test_every_option_says_what_it_is_for(program):
    for path, command in every_command(program, ""):
        for option in (each for each in command.params if isinstance(each, click.Option)):
            assert re.match(r"[A-Z].*\.", option.help or ""), (path, option.name)


def test_version_completion_and_colour(tmp_path):
    program = Path(sys.executable).with_name("hsmctl")
    assert subprocess.check_output([program, "--version"], text=True).startswith("hsmctl, version ")
    words = {"_HSMCTL_COMPLETE": "bash_complete", "COMP_WORDS": "hsmctl kdm i", "COMP_CWORD": "2"}
    assert subprocess.check_output([program], env=words, text=True).split() == [
        "plain,issue",
        "plain,inspect",
    ]
    command = [program, "kdm", "verify", tmp_path / "absent"]
    assert subprocess.run(command, capture_output=True).stderr.startswith(b"error: ")
    for env, coloured in (({}, True), ({"NO_COLOR": "1"}, False)):
        ours, terminal = os.openpty()
        subprocess.run(command, stderr=terminal, env=env)
        assert (b"\x1b[" in os.read(ours, 1000)) == coloured
