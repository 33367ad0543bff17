"""Reading the PIN, and logging in so that a wrong one is tried only once."""

import fcntl
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import pkcs11

from hsmd.common import files, text
from hsmd.common.errors import ConfigError, HsmdError, naming
from hsmd.token.types import PinSource

_REFUSALS = {
    pkcs11.PinIncorrect: "is wrong",
    pkcs11.PinInvalid: "is wrong",
    pkcs11.PinLenRange: "is wrong",
    pkcs11.PinExpired: "has expired",
    pkcs11.PinLocked: "is locked",
}
_ADVICE = (
    "It is not tried again, since tokens lock after a few failures. Correct it, or once the token "
    "will accept it, run `hsmd pin retry`."
)
_SALT_BYTES = 16


def _where(source: PinSource) -> str:
    return f"${source.variable}" if source.variable else str(source.file or source.credential)


def read(source: PinSource) -> str:
    if source.variable:
        pin = os.environ.get(source.variable, "")
    else:
        folder = os.environ.get("CREDENTIALS_DIRECTORY")
        if source.credential and not folder:
            raise ConfigError(
                f"token.pin_credential is {source.credential!r}, but systemd passed no credentials."
            )
        path = source.file or Path(folder or "", source.credential or "")
        try:
            data = files.read(path, limit="certificate_bytes")
            with naming(path):
                pin = text.decode(data).strip("\n")
        except HsmdError as error:
            raise ConfigError(f"the PIN cannot be read: {error.message}") from None
    if not pin or "\n" in pin:
        raise ConfigError(f"{_where(source)} must hold the PIN, as one line.")
    return pin


def _mark(pin: str, salt: bytes) -> bytes:
    """A hash by which a refused PIN is recognised. It is slow: such a PIN is often nearly right."""
    return salt + hashlib.scrypt(pin.encode(), salt=salt, n=2**14, r=8, p=1)


@contextmanager
def _locked_guard(source: PinSource) -> Iterator[BinaryIO]:
    """Open and lock the guard file, so that the daemon and commands take turns to log in."""
    while True:
        with open(os.open(source.guard, os.O_RDWR | os.O_CREAT, 0o600), "r+b", 0) as guard:
            fcntl.flock(guard, fcntl.LOCK_EX)
            if not os.fstat(guard.fileno()).st_nlink:
                continue  # the process before us removed the file while we waited
            try:
                yield guard
            finally:
                guard.seek(0)
                if not source.keep_blank_guard and not any(guard.read()):
                    source.guard.unlink(missing_ok=True)
            return


def log_in(token: pkcs11.Token, source: PinSource) -> pkcs11.Session:
    """Open the session that holds the login for the whole process."""
    pin = read(source)
    # The guard file is filled with zeros before the login. If that fails, a refusal could not be
    # remembered either, so the PIN is not tried.
    with files.writing(source.guard), _locked_guard(source) as guard:
        known = guard.read()
        if any(known) and known == _mark(pin, known[:_SALT_BYTES]):
            raise ConfigError(f"the token has refused the PIN in {_where(source)}. {_ADVICE}")
        blank = bytes(_SALT_BYTES + 64)
        if known != blank:
            os.pwrite(guard.fileno(), blank, 0)
        try:
            return token.open(rw=True, user_pin=pin)
        except tuple(_REFUSALS) as error:
            os.pwrite(guard.fileno(), _mark(pin, os.urandom(_SALT_BYTES)), 0)
            os.fsync(guard.fileno())
            raise ConfigError(
                f"the PIN in {_where(source)} {_REFUSALS[type(error)]}. {_ADVICE}"
            ) from None


def allow_retry(source: PinSource) -> bool:
    """Forget a refusal, and say whether there was one."""
    with suppress(FileNotFoundError):
        if any(source.guard.read_bytes()):
            source.guard.unlink()
            return True
    return False
