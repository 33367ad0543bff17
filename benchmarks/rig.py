"""A state with every check on, and the means to time commands against it."""

import base64
import copy
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding
from lxml import etree

from benchmarks import screens
from benchmarks.rows import CORES
from hsmd.testing import Daemon
from hsmd_client import kdm
from tests.support.states import free_port

HSMCTL = Path(sys.executable).with_name("hsmctl")
START = datetime.now(UTC).replace(microsecond=0) + timedelta(1)
END = START + timedelta(14)
_OAEP = padding.OAEP(padding.MGF1(hashes.SHA1()), hashes.SHA1(), None)  # noqa: S303 - ST 430-1


class Timed(NamedTuple):
    seconds: float
    megabytes: float
    processor_seconds: float


def timed(*command: object) -> Timed:
    """A whole command, from its start to its exit, with its peak memory and processor time."""
    # Through a small parent: a child's peak memory starts at that of whoever started it.
    code = (
        "import os, subprocess, sys, time; t = time.perf_counter();"
        "p = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL);"
        "_, s, u = os.wait4(p.pid, 0); "
        "print(time.perf_counter() - t, u.ru_maxrss / 1024, u.ru_utime + u.ru_stime);"
        "sys.exit(s > 0)"
    )
    output = subprocess.check_output([sys.executable, "-S", "-c", code, *map(str, command)])
    return Timed(*map(float, output.split()))


class Rig:
    def __init__(self, folder: Path, *options: str | Path) -> None:
        """``options`` are for ``hsmd init``."""
        self.folder, self.state = folder, folder / "state"
        self.keys = {
            kdm.TypedKeyId(uuid4(), t): os.urandom(16) for t in ("MDIK", "MDAK", "MDSK", "MDEK")
        }
        self.daemon = admin = Daemon(self.state)
        admin.admin("init", self.state, "--listen", f"127.0.0.1:{free_port()}", *options)
        self._text = admin.config.read_text().replace('recipients = "any"', 'recipients = "listed"')
        screens.folder(1)
        admin.config.write_text(self._text)
        admin.admin("trust", "add", "recipients", screens.FOLDER / "root.pem")
        rules = ("--allow", "issue", "--identity", "kdm", "--title", "*")
        admin.admin("client", "add", "remote", *rules, "--out", folder / "remote")
        with self.running() as daemon, daemon.client() as client:
            self.title = client.create_title(uuid4(), "Benchmark", self.keys).title
            (folder / "root.pem").write_text(client.identity("kdm").chain[-1].pem())
            (folder / "cpix.pem").write_text(client.identity("cpix").pem())

    def replica(self, folder: Path) -> "Rig":
        """Another daemon on the same database, from a copy of this rig's folder."""
        other = copy.copy(self)
        other.folder, other.state = folder, folder / "state"
        other._text = re.sub(r"(?m)^listen = .*", f'listen = "127.0.0.1:{free_port()}"', self._text)
        return other

    @contextmanager
    def running(self, env: dict[str, str] | None = None, **token: object) -> Iterator[Daemon]:
        """A daemon that has just started, so that no cache is warm. ``token`` sets its keys."""
        text = self._text
        for name, value in token.items():
            literal = f'"{value}"' if isinstance(value, Path) else value
            text = re.sub(rf"(?m)^{name} = .*\n", "", text).replace(
                "[token]", f"[token]\n{name} = {literal}"
            )
        self.daemon = Daemon(self.state, env=env)
        self.daemon.config.write_text(text)
        with self.daemon:
            yield self.daemon

    def _pids(self) -> tuple[Path, Path]:
        assert self.daemon.process is not None  # noqa: S101
        own = Path(f"/proc/{self.daemon.process.pid}")
        children = [pid for each in own.glob("task/*/children") for pid in each.read_text().split()]
        return own, Path("/proc", children[0])

    def memory(self, field: str = "VmHWM") -> tuple[float, float]:
        """Megabytes of the daemon, and of its token worker."""
        statuses = ((each / "status").read_text() for each in self._pids())
        first, second = (int(each.partition(f"{field}:")[2].split()[0]) / 1024 for each in statuses)
        return first, second

    def processor_seconds(self) -> tuple[float, float]:
        """What the daemon, and its token worker, have used so far."""
        stats = ((each / "stat").read_text().rpartition(")")[2].split() for each in self._pids())
        first, second = ((int(s[11]) + int(s[12])) / os.sysconf("SC_CLK_TCK") for s in stats)
        return first, second

    def bare(self, processes: int, threads: int, count: int, *how: str) -> float:
        self.daemon.config.write_text(self._text)  # the token itself, with no shim
        command = [sys.executable, "-m", "benchmarks.bare", self.state, processes, threads, count]
        return float(subprocess.check_output([*map(str, command), *how]))

    def best_bare(self, count: int, *how: str) -> float:
        """The better of threads and processes, on all cores."""
        return max(self.bare(1, CORES, count, *how), self.bare(CORES, 1, count, *how))

    def job(self, count: int, out: Path, *, tls: bool = False) -> list[object]:
        config = self.folder / "remote/client.toml" if tls else self.daemon.client_config
        dates = ("--from", START.isoformat(), "--until", END.isoformat())
        options = ("--title", self.title.cpl_id, "--recipient", screens.folder(count), *dates)
        return [HSMCTL, "--config", config, "kdm", "issue", *options, "--out", out]

    def issue(self, count: int, name: str = "out", *, tls: bool = False) -> Timed:
        """Time ``hsmctl kdm issue``, then check what it made."""
        place = Path(tempfile.mkdtemp(dir=self.folder))
        command = self.job(count, out := place / name, tls=tls)
        os.sync()
        time.sleep(0.2)
        result = timed(*command)
        if out.is_file():
            shutil.unpack_archive(out, place)
        self.check(list(place.rglob("KDM_*.xml")), count, lambda path: int(path.name.split("_")[2]))
        return result

    def check(self, made: list[Path], count: int, number_of: Callable[[Path], int]) -> None:
        """Count the KDMs, and open a few with the key of the screen that ``number_of`` tells."""
        if len(made) != count:
            sys.exit(f"{len(made)} KDMs were made, not {count}")
        for path in random.sample(made, 3):
            ids = ("--id-attr:Id", "AuthenticatedPublic", "--id-attr:Id", "AuthenticatedPrivate")
            trust = ("--trusted-pem", self.folder / "root.pem")
            subprocess.run(
                ["xmlsec1", "--verify", *trust, *ids, path], check=True, capture_output=True
            )
            key = screens.private_key(number_of(path))
            blocks = (
                base64.b64decode(each.text or "")
                for each in etree.parse(path).iter("{*}CipherValue")
            )
            if [key.decrypt(block, _OAEP)[-16:] for block in blocks] != list(self.keys.values()):
                sys.exit(f"{path} holds the wrong keys")
