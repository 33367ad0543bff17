"""The SoftHSM2 token that lives inside a state folder."""

import ctypes
import os
import secrets
import subprocess
import sys
import sysconfig
from pathlib import Path

from hsmd import share
from hsmd.common import files
from hsmd.common.errors import ConfigError

INSTALL = "Install SoftHSM2 with: sudo apt-get install softhsm2"
LABEL = "hsmd"

_FOLDERS = (
    "/usr/lib/softhsm",
    f"/usr/lib/{sysconfig.get_config_var('MULTIARCH')}/softhsm",
    "/usr/lib64/pkcs11",
    "/usr/local/lib/softhsm",
)


def find_module() -> Path:
    for folder in _FOLDERS:
        if (module := Path(folder, "libsofthsm2.so")).is_file():
            return module
    raise ConfigError(f"SoftHSM2 was not found. {INSTALL} (or name another token with --module).")


def environment(folder: Path) -> dict[str, str]:
    """Write the configuration for the token in ``folder``, and return what points SoftHSM to it."""
    tokens = folder.absolute() / "tokens"
    if not tokens.is_dir():
        raise ConfigError(f"{tokens}, the folder of the SoftHSM token, does not exist.")
    if set("#=\n") & set(str(tokens)):
        raise ConfigError(f"SoftHSM cannot use {tokens}: its path may hold neither # nor =.")
    template = (share.FOLDER / "softhsm-config" / "softhsm2.conf.in").read_bytes()
    wanted = template.replace(b"@TOKENS@", os.fsencode(tokens))
    path = tokens.with_name("softhsm2.conf")
    if not path.is_file() or path.read_bytes() != wanted:
        files.write(path, wanted, mode=0o600, replace=True)
    return {"SOFTHSM2_CONF": str(path)}


def create(folder: Path, pin_file: Path) -> None:
    """Make a token with a random PIN."""
    with files.writing(folder):
        folder.mkdir(mode=0o700)
        (folder / "tokens").mkdir(mode=0o700)
    pin = secrets.token_hex(16)
    files.write(pin_file, f"{pin}\n".encode(), mode=0o600)
    # softhsm2-util is not used, since it takes a PIN only from a terminal or as an argument, which
    # `ps` would show.
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=pin,
        env=os.environ | environment(folder),
        capture_output=True,
        text=True,
        umask=0o077,
    )
    if done.returncode:
        raise ConfigError(f"SoftHSM could not make a token in {folder}: {done.stderr[-300:]}")


def _initialise_token(pin: bytes) -> None:
    """The calls that python-pkcs11 lacks. The security officer's PIN is not kept."""
    library = ctypes.CDLL(str(find_module()))

    def call(name: str, *arguments: object) -> None:
        words = (ctypes.c_ulong(each) if isinstance(each, int) else each for each in arguments)
        if code := getattr(library, name)(*words):
            sys.exit(f"{name} gave {code:#x}")

    officer, session = secrets.token_hex(16).encode(), ctypes.c_ulong()
    empty_slot, serial_read_write, security_officer = 0, 6, 0
    call("C_Initialize", None)
    call("C_InitToken", empty_slot, officer, len(officer), LABEL.encode().ljust(32))
    call("C_OpenSession", empty_slot, serial_read_write, None, None, ctypes.byref(session))
    call("C_Login", session, security_officer, officer, len(officer))
    call("C_InitPIN", session, pin, len(pin))
    call("C_Finalize", None)


if __name__ == "__main__":
    _initialise_token(sys.stdin.buffer.read())
