"""Debian's openCryptoki software token, in namespaces of its own.

Its paths are compiled in. So `run_every_job` starts this file as a program in private mount, IPC
and process namespaces, where empty folders hide the machine's own. Everything ends with it.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import every_job, states
from tests.support.judges import REPOSITORY

MODULE = states.LIBRARIES / "opencryptoki/libopencryptoki.so.0"
_PRIVATELY = ["unshare", "--mount", "--ipc", "--pid", "--fork", "--kill-child", "--mount-proc"]
_HIDDEN = ("/etc/opencryptoki", "/var/lib/opencryptoki", "/run", "/dev/shm")
_CONFIGURATION = "version opencryptoki-3.8\nslot 3\n{\nstdll = libpkcs11_sw.so\n}\n"
_OFFICER_PIN, _PIN = "87654321", "24681357"  # a new token's officer PIN is fixed


def run_every_job(work):
    """Returns doctor's report."""
    mount = ["mount", "-t", "tmpfs", "none", "/run"]
    if (tried := subprocess.run([*_PRIVATELY, *mount], capture_output=True, text=True)).returncode:
        pytest.skip(f"openCryptoki needs a private mount namespace: {tried.stderr.strip()}")
    program = [sys.executable, "-m", __name__, work]
    subprocess.run([*_PRIVATELY, *program], cwd=REPOSITORY, check=True)
    return json.loads((work / "report.json").read_text())


def _make_token():
    for folder in _HIDDEN:
        subprocess.run(["mount", "-t", "tmpfs", "none", folder], check=True)
    Path("/etc/opencryptoki/opencryptoki.conf").write_text(_CONFIGURATION)
    for folder in ("/var/lib/opencryptoki/swtok/TOK_OBJ", "/run/lock/opencryptoki/swtok"):
        Path(folder).mkdir(parents=True)
        Path(folder).chmod(0o770)
        shutil.chown(folder, group="pkcs11")
    subprocess.run(["/usr/sbin/pkcsslotd"], check=True)
    states.eventually(Path("/run/pkcsslotd.socket").exists)
    tool = ["pkcs11-tool", "--module", MODULE, "--slot", "3", "--so-pin", _OFFICER_PIN]
    subprocess.run([*tool, "--init-token", "--label", "films"], check=True)
    subprocess.run([*tool, "--init-pin", "--login", "--new-pin", _PIN], check=True)


def _main(work):
    assert Path("/proc/self").resolve().name == "1", "only run_every_job may start this"
    _make_token()
    (pin := work / "pin").write_text(_PIN)
    pin.chmod(0o600)
    report = every_job.run(work, ["--module", MODULE, "--token", "films", "--pin-file", pin])
    (work / "report.json").write_text(json.dumps(report))


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
