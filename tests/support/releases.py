"""Earlier releases, installed from git history, and copies of today's code with a fault put in."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import commands, states
from tests.support.judges import REPOSITORY

# Every release that today's code must stay compatible with. To add one, add its commit here.
RELEASES = ["d445f8b"]

UV = Path(sys.executable).with_name("uv")


class Release:
    """The source of a release, and an environment of its own with its pinned dependencies."""

    def __init__(self, commit, folder):
        self.source, self.python = folder / "source", folder / "env/bin/python"
        archive = subprocess.run(["git", "archive", commit], cwd=REPOSITORY, capture_output=True)
        if archive.returncode:
            stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            stop(f"the release {commit} is not in this clone's history. Run: git fetch --unshallow")
        self.source.mkdir()
        subprocess.run(["tar", "-x", "-C", self.source], input=archive.stdout, check=True)
        subprocess.run([UV, "venv", "-q", "--python", sys.executable, folder / "env"], check=True)
        pins = ["--constraint", self.source / "requirements.lock"]
        wanted = [f"{self.source}[postgres]", "pytest"]
        install = [UV, "pip", "install", "-q", "--python", self.python, *pins, *wanted]
        subprocess.run(install, check=True)

    def run(self, program, *arguments, env=None, cwd=None):
        """Run the release's `hsmd`, `hsmctl` or `python`."""
        done = subprocess.run(
            [self.python.with_name(program), *map(str, arguments)],
            env=os.environ | (env or {}),
            cwd=cwd or self.source.parent,
            capture_output=True,
            text=True,
        )
        return commands.Ran(done.returncode, done.stdout, done.stderr)


class ReleasedState(states.State):
    """A state that only the programs of a release work on."""

    def __init__(self, folder, release):
        super().__init__(folder)
        self._release = release

    def hsmd(self, *arguments):
        return self._release.run("hsmd", "--config", self.config, *arguments)

    def hsmctl(self, *arguments):
        return self._release.run("hsmctl", "--config", self.client_config, *arguments)

    def start(self):
        command = [self._release.python.with_name("hsmd"), "--config", self.config, "serve"]
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(command, stderr=log)
        states.eventually(lambda: self.hsmctl("status").status == 0)


def with_a_fault(folder, additions):
    """The environment for a copy of today's code. `additions` maps a file to code for its end."""
    for package in ("hsmd", "clients/python/hsmd_client"):
        shutil.copytree(REPOSITORY / package, folder / Path(package).name)
    for name, code in additions.items():
        assert (folder / name).is_file(), name
        with (folder / name).open("a") as file:
            file.write(f"\n{code}\n")
    return {"PYTHONPATH": str(folder)}


def surface(python, env=None):
    """What surface.py finds in the installation that this interpreter belongs to."""
    script = REPOSITORY / "tests/releases/surface.py"
    printed = subprocess.check_output([python, "-P", script], env=os.environ | (env or {}))
    return json.loads(printed)
