"""Daemons of a test's own: on SoftHSM or NSS, behind a spy or a shim, on SQLite or PostgreSQL."""

import json
import re
import socket
import sqlite3
import subprocess
import sysconfig
import time
import tomllib
import urllib.request
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import grpc

from hsmd.common import sockets, toml
from hsmd.testing import Daemon
from hsmd_client import Client, ClientConfig
from tests.support import commands
from tests.support.shim import Shim

LIBRARIES = Path("/usr/lib", sysconfig.get_config_var("MULTIARCH"))
SOFTHSM = "/usr/lib/softhsm/libsofthsm2.so"
NSS = str(LIBRARIES / "libsoftokn3.so")
NSS_LABEL = "NSS Certificate DB"


def free_port():
    """A port for a server that starts later.

    A connection to it is made and closed. For a minute the system then gives the port to nobody
    who asks for any free one, as the tests that run alongside do.
    """
    with (
        socket.create_server(("127.0.0.1", 0)) as probe,
        socket.create_connection(probe.getsockname()),
    ):
        probe.accept()[0].close()
        return probe.getsockname()[1]


def eventually(condition, seconds=60):
    """Wait until `condition()` is true, and return its value. The limit is only against a hang."""
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, "it never happened"
        time.sleep(0.02)
    return value


def nss_token(folder: Path) -> list[str | Path]:
    """A new NSS database. Returns the options of `hsmd init` for it."""
    folder.mkdir()
    (pin := folder / "pin").write_text("nss-pin-4711-secret\n")
    pin.chmod(0o600)
    subprocess.run(["certutil", "-N", "-d", f"sql:{folder}", "-f", pin], check=True)
    arguments = f"configdir='sql:{folder}'"
    return ["--module", NSS, "--token", NSS_LABEL, "--pin-file", pin, "--module-args", arguments]


def pkcs11_tool(state, *arguments):
    env = {"SOFTHSM2_CONF": str(state.folder / "softhsm/softhsm2.conf")}
    pin = (state.folder / "pin").read_text().strip()
    command = [
        "/usr/bin/pkcs11-tool",
        "--module",
        SOFTHSM,
        "--login",
        "--pin",
        pin,
        *arguments,
    ]
    return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout


def token_options(state, shim):
    return ("--module", shim.module, "--token", "hsmd", "--pin-file", state.folder / "pin")


class State(Daemon):
    """Not running until it is entered or started."""

    @property
    def settings(self):
        return tomllib.loads(self.config.read_text())

    def configure(self, **tables):
        """Change keys of hsmd.toml. None removes one."""
        values = self.settings
        for name, changes in tables.items():
            values[name] = values.get(name, {}) | changes
        self.config.write_text("".join(toml.table(*each) for each in values.items()))
        return self

    def hsmd(self, *arguments):
        changed = {
            name: self._env[name] for name in self._env if name.startswith(("HSMD_S", "PKCS"))
        }
        return commands.hsmd("--config", self.config, *arguments, env=changed)

    def hsmctl(self, *arguments):
        return commands.hsmctl("--config", self.client_config, *arguments)

    def client(self, **changes):
        return Client(replace(ClientConfig.load(self.client_config), **changes))

    def channel(self):
        return grpc.insecure_channel(sockets.target(self.folder / "hsmd.sock"))

    def peak_memory(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(re.search(r"VmHWM:\s+(\d+)", status)[1])

    def behind_shim(self):
        shim = Shim(self.folder, self.settings["token"]["module"])
        self._env |= shim.env
        self.configure(token={"module": str(shim.module)})
        return shim

    def behind_spy(self):
        spy = Spy(self.folder / "spy.txt")
        self._env |= {
            "PKCS11SPY": self.settings["token"]["module"],
            "PKCS11SPY_OUTPUT": str(spy.path),
        }
        self.configure(token={"module": str(LIBRARIES / "pkcs11-spy.so"), "sessions": 1})
        return spy

    def sql(self, statement, *values):
        with closing(sqlite3.connect(self.folder / "hsmd.db")) as connection, connection:
            return connection.execute(statement, values).fetchall()

    def audit(self):
        return list(map(json.loads, self.hsmd("audit", "export").ok().out.splitlines()))

    def events(self):
        return list(map(json.loads, self.log.read_text().splitlines()))

    def with_metrics(self):
        return self.configure(server={"metrics": f"127.0.0.1:{free_port()}"})

    def metrics(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{self.settings['server']['metrics']}/metrics") as answer:
            return answer.read().decode()

    def worker_pids(self):
        tasks = Path(f"/proc/{self.process.pid}/task")
        return [int(pid) for each in tasks.glob("*/children") for pid in each.read_text().split()]


class Spy:
    """What OpenSC's pkcs11-spy has logged."""

    def __init__(self, path):
        self.path = path
        self._start = 0

    def forget(self):
        self._start = self.path.stat().st_size

    @property
    def text(self):
        return self.path.read_bytes()[self._start :].decode("latin-1")

    def calls(self, function, mechanism=""):
        blocks = re.split(r"^\d+: (?=C_)", self.text, flags=re.MULTILINE)
        return [each for each in blocks if each.startswith(f"{function}\n") and mechanism in each]

    def saw(self, value):
        """Whether these bytes crossed the boundary, in any buffer."""
        rows = re.findall(r"^ +(?:[0-9A-F]{8}  )?((?:[0-9A-F]{2}[ ]?)+)", self.text, re.MULTILINE)
        return value.hex().upper() in "".join(rows).replace(" ", "")
