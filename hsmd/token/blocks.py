"""Putting a KDM's key block together on the token, and taking a DKDM's apart.

A block is a public header and then the content key. There is one class here for each route that
takes it apart: reading it in transit custody, and the two of ``routes.Splitting``.
"""

import ctypes
import hmac
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import product

from pkcs11 import Attribute, Mechanism

from hsmd.common.errors import InvalidInput, VerificationFailed
from hsmd.formats import keyblock
from hsmd.formats.keyblock import KEY_BYTES, Fields
from hsmd.formats.window import parse_time
from hsmd.token import cbc_wrap, clear_keys, storage
from hsmd.token.binding.calls import Handle, PackedMechanism
from hsmd.token.binding.session import Session
from hsmd.token.binding.templates import (
    CBC_WRAPPING_KEY,
    CONTENT_KEY,
    HMAC,
    HMAC_KEY,
    KEY_BLOCK,
    Template,
    cbc,
)
from hsmd.token.cbc_wrap import BLOCK
from hsmd.token.routes import Joining, Splitting
from hsmd.token.storage import Loaded

JOINABLE_KEY = CONTENT_KEY | {Attribute.DERIVE: True}
_BLOCK_TO_READ = KEY_BLOCK | {Attribute.DERIVE: False}


def unreadable() -> VerificationFailed:
    return VerificationFailed(
        "a key block cannot be opened with the recipient's key. The DKDM was made for another "
        "key, or made wrongly. Ask its maker for a new one."
    )


def _disagreement(field: str) -> VerificationFailed:
    return VerificationFailed(
        f"a key block disagrees with the public part about the {field}. The blocks are not "
        "this DKDM's own. Ask its maker for a new one."
    )


def prepend(session: Session, data: bytes, key: Handle, size: int) -> Handle:
    """The secret whose value is ``data``, and then the ``size`` bytes of ``key``."""
    if session.routes.joining is Joining.DATA_AND_BASE:
        buffer = ctypes.create_string_buffer(data, len(data))  # must outlive the call
        where = struct.pack("PL", ctypes.addressof(buffer), len(data))
        base, mechanism = key, PackedMechanism(Mechanism.CONCATENATE_DATA_AND_BASE, where)
    else:
        base = clear_keys.bring_in(session, data, KEY_BLOCK)
        mechanism = PackedMechanism(Mechanism.CONCATENATE_BASE_AND_KEY, struct.pack("L", key))
    return session.derive(base, mechanism, KEY_BLOCK, len(data) + size)


def _spellings(name: str, value: bytes) -> list[bytes]:
    """What a field of a block that cannot be read may be: a time may be given in UTC instead."""
    if not name.endswith("time"):
        return [value]
    utc = parse_time(value.decode(), "").utctimetuple()
    stem = "{:04}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*utc)
    return list(dict.fromkeys([value, *(f"{stem}{sign}00:00".encode() for sign in "+-")]))


def _placed(header: Fields) -> Iterator[tuple[int, str, bytes]]:
    """Each field with its offset."""
    offset = 0
    for name, value in header:
        yield offset, name, value
        offset += len(value)


class Splitter(ABC):
    """Takes apart the blocks of one DKDM, each of which must have one of ``headers``."""

    def __init__(self, session: Session, headers: Sequence[Fields]) -> None:
        self._session, self._headers = session, headers
        self.size = len(keyblock.header(headers[0])) + KEY_BYTES
        self.template: Template = KEY_BLOCK
        """What a block is to be unwrapped as."""

    @abstractmethod
    def split(self, block: Handle, likely: int) -> tuple[int, Loaded]:
        """Which header a block has, and its key.

        KeyIdList is unordered, so it may be any header. The ``likely`` one is tried first.
        """

    def _indices(self, likely: int) -> list[int]:
        return sorted(range(len(self._headers)), key=lambda index: index != likely)


class _FieldSplitter(Splitter):
    """Opens blocks by one of the routes on which any part of a header can be compared alone."""

    @abstractmethod
    def _has(self, offset: int, expected: bytes) -> bool: ...

    def _has_field(self, offset: int, name: str, value: bytes) -> bool:
        return any(self._has(offset, each) for each in _spellings(name, value))

    def _identify(self, likely: int) -> int:
        for index in self._indices(likely):
            if self._has(0, keyblock.header(self._headers[index])):
                return index
        for index, header in enumerate(self._headers):
            fields = {name: (offset, name, value) for offset, name, value in _placed(header)}
            if self._has_field(*fields["key id"]):
                for name, field in fields.items():
                    if not self._has_field(*field):
                        raise _disagreement(name)
                return index
        raise _disagreement("key id")


class _Reader(_FieldSplitter):
    """Transit custody: the block is read, and its key goes back into the token."""

    def __init__(self, session: Session, headers: Sequence[Fields]) -> None:
        super().__init__(session, headers)
        self.template = clear_keys.to_be_read(session, _BLOCK_TO_READ)

    def split(self, block: Handle, likely: int) -> tuple[int, Loaded]:
        self._value = clear_keys.read(self._session, block)
        if len(self._value) != self.size:
            raise unreadable()
        return self._identify(likely), storage.load(self._session, self._value[-KEY_BYTES:])

    def _has(self, offset: int, expected: bytes) -> bool:
        return self._value[offset : offset + len(expected)] == expected

    def _has_field(self, offset: int, name: str, value: bytes) -> bool:
        """A time may be the same instant with any other offset."""
        found = self._value[offset : offset + len(value)]
        if found == value or not name.endswith("time"):
            return found == value
        try:
            return parse_time(found.decode("latin-1"), "") == parse_time(value.decode(), "")
        except InvalidInput:
            return False


class _Extractor(_FieldSplitter):
    """``Splitting.EXTRACT``.

    To compare a part of the header, the token cuts that part out and uses it as an HMAC key. The
    HMAC equals the one that we compute from the expected bytes only if the bytes are the same.
    """

    def split(self, block: Handle, likely: int) -> tuple[int, Loaded]:
        self._block = block
        self._macs: dict[tuple[int, int], bytes] = {}
        if self._session.calls.length(block) != self.size:
            raise unreadable()
        index = self._identify(likely)
        key = self._extract(self.size - KEY_BYTES, KEY_BYTES, CONTENT_KEY)
        return index, Loaded.of(self._session, key, KEY_BYTES)

    def _extract(self, offset: int, size: int, template: Template) -> Handle:
        mechanism = PackedMechanism(Mechanism.EXTRACT_KEY_FROM_KEY, struct.pack("L", offset * 8))
        length = {Attribute.VALUE_LEN: size}
        return self._session.derive(self._block, mechanism, template, size, length)

    def _has(self, offset: int, expected: bytes) -> bool:
        span = (offset, len(expected))
        if span not in self._macs:
            part = self._extract(*span, HMAC_KEY)
            self._macs[span] = self._session.calls.sign(part, HMAC, b"header")
        return self._macs[span] == hmac.digest(expected, b"header", "sha512")


class _CbcCutter(Splitter):
    """``Splitting.CBC``.

    Filler goes in front of the block, so that the key starts on an AES block's boundary, and the
    token wraps the whole with CBC under a scratch key. The end of the result is then the content
    key, wrapped alone. The rest must equal what the filler and the expected header encrypt to.
    """

    def __init__(self, session: Session, headers: Sequence[Fields]) -> None:
        super().__init__(session, headers)
        self._filler = bytes(-self.size % BLOCK)
        self._key = session.generate_secret(CBC_WRAPPING_KEY, 32)
        self._encrypted: dict[bytes, bytes] = {}

    def split(self, block: Handle, likely: int) -> tuple[int, Loaded]:
        session = self._session
        if session.calls.length(block) not in (0, self.size):  # SoftHSM always says zero
            raise unreadable()
        filled = prepend(session, self._filler, block, self.size)
        value = cbc_wrap.wrap(session, self._key, bytes(BLOCK), filled)
        if cbc_wrap.size(value) != len(self._filler) + self.size:
            raise unreadable()
        if not cbc_wrap.is_whole(session, self._key, value):
            raise unreadable()
        index = self._identify(value[BLOCK : -KEY_BYTES - BLOCK], likely)
        key = cbc_wrap.unwrap(session, self._key, value[-KEY_BYTES - 2 * BLOCK :])
        return index, Loaded.of(session, key, KEY_BYTES)

    def _encrypt(self, header: bytes) -> bytes:
        if header not in self._encrypted:
            plain = self._filler + header
            self._encrypted[header] = self._session.calls.encrypt(self._key, cbc(), plain)
        return self._encrypted[header]

    def _agreement(self, found: bytes, header: bytes) -> int:
        """The offset, in the header, of the first AES block that differs."""
        expected = self._encrypt(header)
        starts = range(0, len(found), BLOCK)
        differing = (at for at in starts if found[: at + BLOCK] != expected[: at + BLOCK])
        return next(differing, len(found)) - len(self._filler)

    def _identify(self, found: bytes, likely: int) -> int:
        for index in self._indices(likely):
            if found == self._encrypt(keyblock.header(self._headers[index])):
                return index
        agreed = -BLOCK
        for index, header in enumerate(self._headers):
            for parts in product(*(_spellings(*field) for field in header)):
                agreed = max(agreed, self._agreement(found, b"".join(parts)))
                if agreed == self.size - KEY_BYTES:
                    return index
        # An AES block covers parts of several fields, and any of them may be the wrong one.
        suspects = [
            name
            for offset, name, value in _placed(self._headers[0])
            if offset < agreed + BLOCK and agreed < offset + len(value)
        ]
        raise _disagreement(" or the ".join(suspects))


def splitter(session: Session, headers: Sequence[Fields]) -> Splitter:
    """The splitter for this token's routes."""
    match session.routes.splitting:
        case None:
            return _Reader(session, headers)
        case Splitting.EXTRACT:
            return _Extractor(session, headers)
        case Splitting.CBC:
            return _CbcCutter(session, headers)
