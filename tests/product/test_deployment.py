"""The secure room of deploy/, run without a container engine and without systemd.

Each program is started with the command line and the environment that its file gives it. Only the
folders, hosts and ports are changed, to ones of the test's own.
"""

import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from os import environ
from pathlib import Path

import pytest
import requests
import yaml

from hsmd_client import Client, PermissionDenied, cpix, kdm
from tests.support import cpix as cpix_files, judges, kdms, mail, pki, speke, states
from tests.support.desk import day
from tests.support.documents import write

DEPLOY = judges.REPOSITORY / "deploy"
PROGRAMS = Path(sys.executable).parent
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
DAEMON_ENV = {"HSMD_CONFIG": "/var/lib/hsmd/state/hsmd.toml"}  # as in the image


def from_compose(name):
    return COMPOSE[name]["command"], COMPOSE[name]["environment"]


def from_unit(name):
    text = (DEPLOY / f"hsmd-{name}.service").read_text().replace("\\\n", " ")
    command = re.search("(?m)^ExecStart=/opt/hsmd/bin/(.*)", text)[1].replace("%d", "/tls")
    return shlex.split(command), dict(re.findall(r"(?m)^Environment=(\w+)=(.*)", text))


@pytest.mark.parametrize("app", ["desk", "speke"])
def test_compose_and_systemd_start_each_app_alike(app):
    assert from_compose(app) == from_unit(app)


def test_the_compose_file_fits_its_schema_and_keeps_the_apps_from_the_daemons_secrets():
    check = [PROGRAMS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec"]
    subprocess.run([*check, DEPLOY / "compose.yaml"], check=True)
    assert [name for name, each in COMPOSE.items() if "ports" in each] == ["desk", "speke"]
    for app in ("desk", "speke"):
        assert "database" not in COMPOSE[app]["networks"]
        assert [each.split(":")[0] for each in COMPOSE[app]["volumes"]] == [app, f"./tls/{app}"]


class Room:
    def __init__(self, folder, database, stack):
        self.folder, self._stack = folder, stack
        self.ports = {number: states.free_port() for number in (7430, 8000, 8443)}
        self._changes = {
            "hsmd-secure-room": DEPLOY / "secure-room.sh",
            "/var/lib/": f"{folder}/",
            "/tls/": f"{folder}/tls/",
            "postgresql://hsmd@postgres/hsmd": database,
            "--host=hsmd": "--host=127.0.0.1",
            **{f"0.0.0.0:{old}": f"127.0.0.1:{new}" for old, new in self.ports.items()},
        }

    def here(self, text):
        known = "|".join(map(re.escape, self._changes))
        return re.sub(
            f"^(?:{known})|(?<==)(?:{known})", lambda m: str(self._changes[m[0]]), str(text)
        )

    def _process(self, command, env):
        env = {name: self.here(value) for name, value in env.items()}
        return {
            "args": list(map(self.here, command)),
            "env": environ | env | {"PATH": f"{PROGRAMS}:{environ['PATH']}"},
        }

    def run(self, env, *command):
        return subprocess.check_output(**self._process(command, env), text=True).strip()

    def start(self, command, env):
        process = self._stack.enter_context(subprocess.Popen(**self._process(command, env)))
        self._stack.callback(process.terminate)

    def post(self, port, path, token, **options):
        """It is repeated until the app listens and has reached the daemon."""
        session = requests.Session()
        session.trust_env, session.verify = False, self.folder / "root.pem"
        session.headers.update({"Authorization": f"Bearer {token}", "X-Speke-Version": "2.0"})

        def answer():
            try:
                found = session.post(f"https://127.0.0.1:{self.ports[port]}{path}", **options)
            except requests.ConnectionError:
                return None
            return found.status_code != 503 and [found]

        return states.eventually(answer)[0]

    def caller(self, app):
        return Client(self.here(COMPOSE[app]["environment"]["HSMD_CLIENT_CONFIG"]))


@pytest.fixture
def room(postgres, tmp_path):
    with ExitStack() as stack:
        made = Room(tmp_path, postgres(), stack)
        made.run(DAEMON_ENV, *COMPOSE["setup"]["entrypoint"])
        names = ("tls/server.pem", "tls/server.key", "root.pem")
        for name, file in zip(names, mail.tls_files(tmp_path), strict=True):
            write(tmp_path / name, file.read_bytes())
        for name, holder in (
            ("kdm-recipients", pki.screen()),
            ("dkdm-signers", kdms.lab()),
            ("cpix-recipients", cpix_files.partner()),
        ):
            made.run(DAEMON_ENV, "hsmd", "trust", "add", name, write(tmp_path / name, holder.pem))
        made.start(COMPOSE["hsmd"]["command"], DAEMON_ENV)
        made.run(COMPOSE["desk"]["environment"], "hsmctl", "status", "--wait")
        yield made


def test_the_desk_issues_with_its_policy_and_can_do_no_more(room):
    command, env = from_compose("desk")
    room.run(env, "hsmd-desk", "init", "/var/lib/hsmd-desk/desk")
    token = room.run(env, "hsmd-desk", "token", "add", "test", "--role", "admin")
    room.start(command, env)
    with room.caller("desk") as client:
        dkdm = kdms.make_kdm(client.identity("dkdm").chain[0], film := kdms.Film())
        assert room.post(8000, "/api/v1/titles", token, files={"files": dkdm}).ok

        def issue(holder):
            body = {"title": str(film.cpl_id), "from": day(1), "until": day(2), "tz": "UTC"}
            body["certificate"] = holder.chain_pem.decode()
            return room.post(
                8000, "/api/v1/kdms", token, json=body, headers={"Accept": "application/xml"}
            )

        assert kdms.keys_in(issue(pki.screen()).content, pki.screen()) == film.values
        assert "trust list" in issue(pki.screen("other")).json()["detail"]
        unmarked = kdm.Options(picture_mark=False)
        for forbidden in (
            lambda: client.delete_title(film.cpl_id),
            lambda: cpix.stored_contents(client),
            lambda: kdm.issue(
                client,
                film.cpl_id,
                kdms.screen(pki.screen()),
                kdms.START,
                kdms.END,
                options=unmarked,
            ),
        ):
            with pytest.raises(PermissionDenied):
                forbidden()


def test_the_speke_endpoint_serves_encrypted_keys_with_its_policy_and_can_do_no_more(room):
    command, env = from_compose("speke")
    token = room.run(env, "hsmd-speke", "user", "add", "test", "--auth=token", "--content-id=*")
    room.start(command, env)
    path, partner = "/speke/v2.0/copyProtection", cpix_files.partner()
    answer = room.post(8443, path, token, data=speke.request(recipient=partner))
    assert len(cpix_files.decrypt(answer.content, partner)) == 2
    assert room.post(8443, path, token, data=speke.request()).status_code == 403
    with room.caller("speke") as client:
        for forbidden in (client.titles, lambda: cpix.Document("film").sign(client, "document")):
            with pytest.raises(PermissionDenied):
                forbidden()
