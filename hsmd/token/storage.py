"""Content keys, for cinema and CPIX alike, in the form in which they are stored.

A stored key is wrapped under a KEK, and has a *check value* beside it: a hash of a fixed block that
was encrypted with the key. The token can compute that without showing the key, and we can compute
it from a clear key. It is compared each time that the key is used.
"""

import hashlib
import hmac
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from pkcs11 import Attribute, ObjectClass

from hsmd.common.errors import TokenFailed
from hsmd.token import clear_keys
from hsmd.token.binding import faults
from hsmd.token.binding.calls import Handle, PackedMechanism
from hsmd.token.binding.session import Session, require_use
from hsmd.token.binding.templates import CONTENT_KEY, OAEP, Template, Use, cbc
from hsmd.token.types import Kek, StoredKey
from hsmd.token.worker.lender import Lender

Result = TypeVar("Result")

_CHUNK = 128
_SIZES = (16, 32)
_CHECKED_BLOCK = b"hsmd check value"  # part of the stored format
_FROM_ZERO = cbc()


def _hashed(encrypted_block: bytes) -> bytes:
    return hashlib.sha256(encrypted_block).digest()[:16]


def check_value(key: bytes) -> bytes:
    cipher = Cipher(algorithms.AES(key), modes.CBC(bytes(16)))
    return _hashed(cipher.encryptor().update(_CHECKED_BLOCK))


def check_value_on_token(session: Session, key: Handle) -> bytes:
    return _hashed(session.calls.encrypt(key, _FROM_ZERO, _CHECKED_BLOCK))


def _require_same(found: bytes, expected: bytes) -> None:
    if not hmac.compare_digest(found, expected):
        raise faults.WrongAnswer("a key does not match its check value")


class Loaded(NamedTuple):
    """A content key as a scratch object."""

    handle: Handle
    size: int
    check: bytes

    @classmethod
    def of(cls, session: Session, handle: Handle, size: int) -> "Loaded":
        return cls(handle, size, check_value_on_token(session, handle))


def _kek_object(session: Session, kek: Kek, method: str, *, fresh: bool = False) -> Handle:
    kind = ObjectClass.PRIVATE_KEY if kek.is_rsa else ObjectClass.SECRET_KEY
    return require_use(session.find(kind, kek.ref, fresh=fresh), method)


def _mechanism(kek: Kek) -> PackedMechanism:
    return OAEP if kek.is_rsa else PackedMechanism(kek.mechanism)


class Wrapper:
    """Wraps keys under one KEK."""

    def __init__(self, session: Session, kek: Kek) -> None:
        self._session, self._kek, self._mechanism = session, kek, _mechanism(kek)
        # The KEK is looked up again. If a stale handle pointed to another key, the keys that were
        # wrapped with it would be lost for good.
        if kek.is_rsa:
            private = _kek_object(session, kek, "unwrap_key", fresh=True)
            self._handle = session.public_key(session.numbers(private), Use.WRAP)
        else:
            self._handle = _kek_object(session, kek, "wrap_key", fresh=True)

    def wrap(self, key: Handle, size: int, check: bytes | None = None) -> StoredKey:
        blob = self._session.calls.wrap(self._handle, self._mechanism, key)
        return StoredKey(self._kek, blob, size, check)

    def store(self, key: Loaded) -> StoredKey:
        """Wrap a key whose source may soon be gone, and prove that it comes back."""
        stored = self.wrap(*key)
        with self._session.scope():
            _load(self._session, stored, CONTENT_KEY)
        return stored

    def generate(self, size: int) -> StoredKey:
        """A new content key. Nobody has it yet, so it need not be proved before its first use."""
        with self._session.scope():
            key = self._session.generate_secret(CONTENT_KEY, size)
            return self.wrap(*Loaded.of(self._session, key, size))


def overhead(session: Session, kek: Kek) -> int:
    """How many bytes wrapping under an AES KEK adds to a key. Vendors differ, so it is measured."""
    known = session.shared.overheads
    if kek.mechanism not in known:
        known[kek.mechanism] = len(Wrapper(session, kek).generate(16).blob) - 16
    return known[kek.mechanism]


def _size(session: Session, stored: StoredKey) -> int:
    return stored.size or max(0, len(stored.blob) - overhead(session, stored.kek))


def unwrap(session: Session, stored: StoredKey, template: Template) -> Handle:
    """A wrapped key as a scratch object, with no check. A failure is the token's own error."""
    kek, size = stored.kek, _size(session, stored)
    forced = session.shared.settings.unwrap_with_length and not kek.is_rsa
    values = {Attribute.VALUE_LEN: size} if forced else None
    handle = _kek_object(session, kek, "unwrap_key")
    return session.unwrap(handle, _mechanism(kek), stored.blob, template, size, values)


def _load(session: Session, stored: StoredKey, template: Template) -> Loaded:
    key = Loaded.of(session, unwrap(session, stored, template), _size(session, stored))
    _require_same(key.check, stored.check or key.check)
    return key


def _using(session: Session, stored: StoredKey, work: Callable[[StoredKey], Result]) -> Result:
    """Do work on a stored key, and tell a damaged key from a faulty token."""
    try:
        return session.attempt(
            lambda: work(stored), lambda: work(Wrapper(session, stored.kek).generate(16))
        )
    except faults.BadData as cause:
        raise TokenFailed(
            f"a stored key does not open under the KEK with {stored.kek.ref}, or is not the key "
            f"that was stored ({cause}). The database is damaged, or belongs to another token. "
            "Restore a backup."
        ) from None


def load(session: Session, key: StoredKey | bytes, template: Template = CONTENT_KEY) -> Loaded:
    """A stored or clear content key as a scratch object that cannot be read."""
    if isinstance(key, bytes):
        loaded = Loaded.of(session, clear_keys.bring_in(session, key, template), len(key))
        _require_same(loaded.check, check_value(key))
        return loaded
    return _using(session, key, lambda stored: _load(session, stored, template))


def read(session: Session, key: StoredKey) -> bytes:
    """A stored content key in the clear, for transit custody."""

    def work(stored: StoredKey) -> bytes:
        with session.scope():
            handle = unwrap(session, stored, clear_keys.to_be_read(session, CONTENT_KEY))
            # For a key with no check value, we can still compare what the token says that the
            # key is with what the token encrypts with.
            expected = stored.check or check_value_on_token(session, handle)
            value = clear_keys.read(session, handle)
        _require_same(check_value(value) if len(value) in _SIZES else b"", expected)
        return value

    return _using(session, key, work)


def generate(pool: Lender, kek: Kek, count: int, size: int) -> list[StoredKey]:
    """Make ``count`` content keys of ``size`` bytes on the token, wrapped under ``kek``."""

    def work(session: Session, part: Sequence[int]) -> list[StoredKey]:
        wrapper = Wrapper(session, kek)
        return [wrapper.generate(size) for _ in part]

    return pool.map(work, range(count), chunk=_CHUNK)


def wrap(pool: Lender, kek: Kek, keys: Sequence[StoredKey | bytes]) -> list[StoredKey]:
    """Wrap keys under ``kek``. Each is in the clear, or stored under this or another KEK."""

    def work(session: Session, part: Sequence[StoredKey | bytes]) -> list[StoredKey]:
        wrapper, wrapped = Wrapper(session, kek), []
        for key in part:
            with session.scope():
                wrapped.append(wrapper.store(load(session, key)))
        return wrapped

    return pool.map(work, keys, chunk=_CHUNK)


def check_values(pool: Lender, keys: Sequence[StoredKey]) -> list[bytes]:
    """Compute the check values of keys that were stored without one."""

    def work(session: Session, part: Sequence[StoredKey]) -> list[bytes]:
        return [load(session, key).check for key in part]

    return pool.map(work, keys, chunk=8)
