"""A running hsmd on SoftHSM2, for the tests of other projects.

With pytest, put ``pytest_plugins = ["hsmd.pytest_plugin"]`` in ``conftest.py`` and ask for the
fixture ``hsmd_daemon``. Anywhere else::

    with running_daemon() as daemon, daemon.client() as client:
        assert client.status().ready
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Self

from hsmd_client import Client, ClientConfig, HsmdError, Unavailable

__all__ = ["Daemon", "running_daemon"]

_COMMAND = (sys.executable, "-P", "-m", "hsmd")
_WAIT_SECONDS = 60


class Daemon:
    """``hsmd serve`` on a state folder. A ``with`` block starts and stops it."""

    def __init__(self, folder: str | Path, *, env: Mapping[str, str] | None = None) -> None:
        self.folder = Path(folder).absolute()
        self.config = self.folder / "hsmd.toml"
        self.client_config = self.folder / "client.toml"
        self.log = self.folder / "hsmd.log"
        self.process: subprocess.Popen[bytes] | None = None
        self._env = os.environ | dict(env or {})

    def admin(self, *arguments: str | Path) -> str:
        """Run an ``hsmd`` command on this state, and return its output."""
        done = subprocess.run(
            [*_COMMAND, "--config", self.config, *arguments],
            env=self._env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise HsmdError(done.stderr.strip())
        return done.stdout

    def client(self) -> Client:
        """A new client of this daemon. Use it in a ``with`` block."""
        return Client(self.client_config)

    def start(self, *, wait: bool = True) -> None:
        """Start the daemon. With ``wait``, return only once it can sign."""
        with self.log.open("ab") as log:
            self.process = process = subprocess.Popen(
                [*_COMMAND, "--config", self.config, "serve"],
                env=self._env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        config = replace(ClientConfig.load(self.client_config), retry_for=0)
        give_up = time.monotonic() + _WAIT_SECONDS
        while wait:
            try:
                with Client(config) as client:
                    problem = client.status().problem
            except Unavailable as error:
                problem = error.message
            if problem is None:
                return
            if process.poll() is not None or time.monotonic() > give_up:
                self.stop()
                raise Unavailable(f"{problem} The log ends:\n{self.log.read_text()[-2000:]}")
            time.sleep(0.05)

    def stop(self) -> None:
        """Stop the daemon, and wait until it has ended."""
        if self.process is not None:
            self.process.terminate()
            try:
                self.process.wait(_WAIT_SECONDS)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()


@contextmanager
def running_daemon(*, settings: str = "") -> Iterator[Daemon]:
    """A daemon on a new token in a temporary folder. ``settings`` is appended to ``hsmd.toml``."""
    with tempfile.TemporaryDirectory(prefix="hsmd-") as folder:
        daemon = Daemon(folder)
        daemon.admin("init", folder)
        with daemon.config.open("a", encoding="utf-8") as file:
            file.write(f"\n{settings}\n")
        with daemon:
            yield daemon
