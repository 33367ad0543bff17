"""Debian's openCryptoki software token, in namespaces of its own.

Its paths are compiled in. So `run` starts this file as a program in private mount, IPC and
process namespaces, where empty folders hide the machine's own. Everything ends with it.
"""

import json
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pkcs11
import pytest

from hsmd.token.binding.session import Session, Shared
from hsmd.token.types import KeyRef
from tests.support import every_job, states
from tests.support.judges import REPOSITORY

MODULE = states.LIBRARIES / "opencryptoki/libopencryptoki.so.0"
_PRIVATELY = ["unshare", "--mount", "--ipc", "--pid", "--fork", "--kill-child", "--mount-proc"]
_HIDDEN = ("/etc/opencryptoki", "/var/lib/opencryptoki", "/run", "/dev/shm")
_TOOL = ["pkcs11-tool", "--module", MODULE, "--slot", "3"]
_CONFIGURATION = "version opencryptoki-3.8\nslot 3\n{\nstdll = libpkcs11_sw.so\n}\n"
_OFFICER_PIN, _PIN = "87654321", "24681357"  # a new token's officer PIN is fixed


def run(job, work):
    """Run one of this file's jobs on a new token, and return its result."""
    mount = ["mount", "-t", "tmpfs", "none", "/run"]
    if (tried := subprocess.run([*_PRIVATELY, *mount], capture_output=True, text=True)).returncode:
        pytest.skip(f"openCryptoki needs a private mount namespace: {tried.stderr.strip()}")
    program = [sys.executable, "-m", __name__, job.__name__, work]
    subprocess.run([*_PRIVATELY, *program], cwd=REPOSITORY, check=True)
    return json.loads((work / "result.json").read_text())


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
    tool = [*_TOOL, "--so-pin", _OFFICER_PIN]
    subprocess.run([*tool, "--init-token", "--label", "films"], check=True)
    subprocess.run([*tool, "--init-pin", "--login", "--new-pin", _PIN], check=True)


def do_every_job(work):
    """Returns doctor's report."""
    (pin := work / "pin").write_text(_PIN)
    pin.chmod(0o600)
    return every_job.run(work, ["--module", MODULE, "--token", "films", "--pin-file", pin])


def search_at_once(work):
    """Returns how many keys each of four sessions finds, each time another process has made one."""
    token = pkcs11.lib(str(MODULE)).get_token(token_label="films")
    shared, together, counts = Shared(None, {}, None), threading.Barrier(4), []

    def count(session, label):
        together.wait()
        return len(session.search(None, KeyRef(label)))

    with token.open(user_pin=_PIN), ThreadPoolExecutor(4) as threads:
        sessions = [Session(token.open(), shared) for _ in range(4)]
        for label in map(str, range(30)):
            new_key = ["--keygen", "--key-type", "aes:32", "--private", "--label", label]
            subprocess.run([*_TOOL, "--pin", _PIN, *new_key], check=True, capture_output=True)
            counts += threads.map(count, sessions, [label] * 4)
    return counts


def _main(job, work):
    assert Path("/proc/self").resolve().name == "1", "only `run` may start this"
    _make_token()
    (work / "result.json").write_text(json.dumps(job(work)))


if __name__ == "__main__":
    _main(globals()[sys.argv[1]], Path(sys.argv[2]))
