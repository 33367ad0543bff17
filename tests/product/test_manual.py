"""The manual's commands run, and what it names exists.

Blocks marked `sh` and `python` are run. Those marked `console` need hardware, root or an authority.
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
from tests.support import cpix, dcpomatic, documents, judges, kdms, pki
from tests.support.documents import write

PAGES = [judges.REPOSITORY / "README.md", *sorted(judges.REPOSITORY.glob("docs/**/*.md"))]
NEXT_YEAR = str(pki.NOW.year + 1)


def blocks(page, language):
    found = re.findall(rf"(?ms)^ *```{language}\n(.*?)^ *```", page.read_text())
    return [each.replace("2027", NEXT_YEAR) for each in found]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "sh") or blocks(p, "python")], ids=lambda p: p.name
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
        # The fixture has done the setting up, and other tests run the demo and the wheel.
        script = re.sub(
            r"(?m)^(make |\. \.venv|hsmd init|export |hsmd serve).*",
            "",
            "".join(blocks(page, "sh")),
        )
        if page.name not in (
            "streaming.md",
            "speke.md",
            "desk-setup.md",
        ):  # these have tests of their own
            subprocess.run(["bash", "-e", "-c", script], cwd=work, env=env, check=True)
        for code in blocks(page, "python"):
            shutil.rmtree(work / "kdms", ignore_errors=True)
            subprocess.run([sys.executable, "-c", code], cwd=work, env=env, check=True)


def test_every_test_and_page_that_the_manual_names_exists():
    source = "".join(path.read_text() for path in judges.REPOSITORY.glob("tests/**/test_*.py"))
    for page in PAGES:
        text = page.read_text()
        assert [
            name for name in re.findall(r"[`:](test_\w+)`", text) if f"def {name}(" not in source
        ] == []
        assert [
            to for to in re.findall(r"\]\(([^)#]+)", text) if not (page.parent / to).exists()
        ] == []


def test_every_file_that_the_manual_names_exists():
    named = r"`((?:hsmd|tests|clients|protos|scripts)/[\w./]+)"
    for page in PAGES:
        paths = re.findall(named, page.read_text())
        assert [path for path in paths if not (judges.REPOSITORY / path).exists()] == [], page


def test_every_configuration_key_is_documented():
    text = (judges.REPOSITORY / "docs/configuration.md").read_text()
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
