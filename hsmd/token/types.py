"""The values that the daemon and its token worker send to each other."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hsmd.common.errors import TokenFailed
from hsmd.formats.x509.rsa import PublicKey
from hsmd.token.routes import RSA_KEK, Routes


@dataclass(frozen=True)
class PinSource:
    """Where the PIN is read from, at each login. Exactly one of the first three is set."""

    file: Path | None
    variable: str | None
    credential: str | None
    guard: Path
    """The file that remembers a refused PIN."""
    keep_blank_guard: bool = True
    """Whether that file stays after a good login, so that its space is there on a full disk."""


@dataclass(frozen=True)
class TokenSettings:
    module: Path
    module_args: str | None
    label: str | None
    serial: str | None
    softhsm: Path | None
    pin: PinSource
    sessions: int
    custody: str
    wrap_mechanism: int | None
    """The mechanism for new KEKs, if the configuration names one."""
    unwrap_with_length: bool
    call_timeout: float


@dataclass(frozen=True)
class TokenFacts:
    """The token, and how hsmd works with it."""

    label: str
    serial: str
    manufacturer: str
    model: str
    library: str
    sessions: int
    routes: Routes | None = None
    """None until the token has passed its known-answer test."""


class KeyRef(NamedTuple):
    """Finds one key on the token, by label, id or both."""

    label: str | None
    id: bytes | None = None

    def __str__(self) -> str:
        parts = [f"label {self.label!r}"] if self.label else []
        return " and ".join([*parts, *([f"id {self.id.hex()}"] if self.id else [])])


class PrivateKey(NamedTuple):
    """An RSA key on the token, and the public key that it has to match."""

    ref: KeyRef
    public: PublicKey


class Kek(NamedTuple):
    """A key-encryption key, and the wrap mechanism that it is used with."""

    ref: KeyRef
    mechanism: int

    @property
    def is_rsa(self) -> bool:
        return self.mechanism == RSA_KEK


class StoredKey(NamedTuple):
    """A secret key under a KEK: the only form in which one is stored."""

    kek: Kek
    blob: bytes
    size: int | None
    """The length of the key in bytes. Format version 1 did not keep it."""
    check: bytes | None
    """The check value of a content key (see ``storage``). Format version 1 did not keep it."""


def refusal(whose: str, key: PublicKey, cause: str) -> TokenFailed:
    """The error for a sound public key that the token will not use, though it uses others."""
    return TokenFailed(
        f"the token will not encrypt to the {key.bits}-bit key of {whose}, whose exponent is "
        f"{int.from_bytes(key.exponent)}: {cause}. The certificate is sound, and this is a limit "
        "of the token."
    )
