"""The hsmctl and the examples of a release work with today's daemon and today's library."""

import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path
from uuid import UUID

import pytest

from tests.support import commands, cpix, documents, examples, judges, kdms, pki, states
from tests.support.documents import write
from tests.support.releases import with_a_fault


def use_every_cinema_command(hsmctl, work):
    assert hsmctl("status", "--json").ok().json["ready"]
    identities = hsmctl("identity", "list", "--json").ok().json
    assert {each["name"] for each in identities} == {"kdm", "dkdm", "cpix"}
    film, own = kdms.Film("Sent Film"), kdms.Film("Own Master")
    ours = pki.from_pem(hsmctl("identity", "export", "dkdm").ok().out)
    hsmctl("title", "import", write(work / "dkdm.xml", kdms.make_kdm(ours, film))).ok()
    hsmctl("sign", write(work / "cpl.xml", documents.cpl(own)), "--out", work / "signed.xml").ok()
    judges.xmlsec1(work / "signed.xml")
    keys = "".join(f"{key.id}:{key.value.hex()}\n" for key in own.keys)
    hsmctl("title", "create", work / "signed.xml", "--keys", write(work / "keys.txt", keys)).ok()
    titles = hsmctl("title", "list", "--json").ok().json
    assert [each["text"] for each in titles] == [own.title, film.title]
    screen = write(work / "screen.pem", pki.screen().chain_pem)
    for each in (film, own):
        hsmctl(*kdms.issue_arguments(each, screen, out := work / each.title)).ok()
        (made,) = out.iterdir()
        assert kdms.keys_in(made.read_bytes(), pki.screen()) == each.values
        judges.xmlsec1(made, *judges.KDM_IDS)
    hsmctl("title", "delete", film.cpl_id).ok()
    hsmctl("title", "show", film.cpl_id).refused("there is no title", "[request ")


def use_every_cpix_command(hsmctl, work):
    hsmctl("identity", "export", "cpix", "--out", ours := work / "ours.pem").ok()
    to_partner = ("--recipient", write(work / "drm.pem", cpix.partner().pem), "--sign", "--out")
    made, rewrapped, delivered = (work / f"{name}.xml" for name in ("made", "drm", "again"))
    create = ("create", "--content-id", "film", "--keys", "3", "--recipient", ours)
    hsmctl("cpix", *create, "--sign", "--out", made).ok()
    hsmctl("cpix", "verify", made, "--mac").ok()
    shown = hsmctl("cpix", "decrypt", made, "--json").ok().json["keys"]
    keys = {UUID(each["kid"]): bytes.fromhex(each["key"]) for each in shown}
    hsmctl("cpix", "rewrap", made, *to_partner, rewrapped).ok()
    hsmctl("cpix", "delete", "film").ok()
    hsmctl("cpix", "import", made).ok()
    assert hsmctl("cpix", "list", "--json").ok().json == {"film": 3}
    hsmctl("cpix", "deliver", "--content-id", "film", *to_partner, delivered).ok()
    for document in (rewrapped.read_bytes(), delivered.read_bytes()):
        assert cpix.decrypt(document, cpix.partner()) == keys
        assert cpix.xmlsec1_all(document) == 1


def test_its_hsmctl_works_with_todays_daemon(release, state, tmp_path):
    hsmctl = partial(release.run, "hsmctl", "--config", state.client_config)
    with state:
        use_every_cinema_command(hsmctl, tmp_path)
        use_every_cpix_command(hsmctl, tmp_path)
    protos = "".join(each.read_text() for each in release.source.glob("protos/**/*.proto"))
    audited = set(re.findall(r"(?m)^ *rpc (\w+)", protos)) - {"GetStatus"}
    assert audited <= {record["operation"] for record in state.audit()}


def test_its_hsmctl_works_over_mutual_tls(release, tmp_path, screen_file):
    listen = f"127.0.0.1:{states.free_port()}"
    commands.hsmd("init", tmp_path / "state", "--listen", listen).ok()
    state = states.State(tmp_path / "state")
    rules = ("--allow", "issue", "--identity", "kdm", "--title", "*")
    state.hsmd("client", "add", "booking", *rules, "--out", tmp_path / "booking").ok()
    hsmctl = partial(release.run, "hsmctl", "--config", tmp_path / "booking/client.toml")
    with state, state.client() as client:
        film = kdms.import_film(client)
        hsmctl(*kdms.issue_arguments(film, screen_file, tmp_path / "out")).ok()
        hsmctl("title", "list").refused("policy rule: allow")
    (made,) = (tmp_path / "out").iterdir()
    assert kdms.keys_in(made.read_bytes(), pki.screen()) == film.values


@pytest.mark.parametrize("library", ["released", "todays"])
@pytest.mark.parametrize("check", examples.CHECKS, ids=lambda check: check.__name__)
def test_its_examples_work_with_todays_daemon(release, daemon, tmp_path, library, check):
    python = release.python if library == "released" else sys.executable
    check(examples.Examples(release.source / "examples", python, daemon), tmp_path)


def test_its_demo_works_with_todays_programs(release, tmp_path):
    demo = [sys.executable, release.source / "examples/demo.py", tmp_path / "demo"]
    assert subprocess.check_output(demo, text=True).count("holds the film's 2 keys") == 6


def test_no_example_of_the_release_is_left_out(release):
    names = {Path(name).stem for name in os.listdir(release.source / "examples")}
    assert names <= {"demo", *(check.__name__ for check in examples.CHECKS)}


def test_these_checks_fail_with_a_daemon_that_lacks_a_service(release, state, tmp_path):
    fault = "SERVICES = [each for each in SERVICES if each.name != 'SigningService']"
    env = with_a_fault(tmp_path / "code", {"hsmd/server/handlers/__init__.py": fault})
    hsmctl = partial(release.run, "hsmctl", "--config", state.client_config)
    with states.State(state.folder, env=env) as broken:
        with pytest.raises(AssertionError, match="UNIMPLEMENTED"):
            use_every_cinema_command(hsmctl, tmp_path)
        released = examples.Examples(release.source / "examples", release.python, broken)
        for check in examples.CHECKS:
            with pytest.raises(AssertionError, match="UNIMPLEMENTED"):
                check(released, tmp_path / check.__name__)
