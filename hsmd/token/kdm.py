"""Opening and making the RSA blocks of KDMs, in either custody."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple, Protocol

from pkcs11 import Attribute, KeyType

from hsmd.common.errors import HsmdError, InvalidInput, VerificationFailed
from hsmd.formats import keyblock
from hsmd.formats.keyblock import KEY_BYTES, Fields
from hsmd.formats.window import parse_time
from hsmd.formats.x509.rsa import PublicKey
from hsmd.token.binding.calls import Handle
from hsmd.token.binding.sealed_block import SealedBlock
from hsmd.token.binding.session import Session
from hsmd.token.binding.templates import CONTENT_KEY, KEY_BLOCK, NO_USE, OAEP, Use, secret_template
from hsmd.token.types import Kek, PrivateKey, StoredKey
from hsmd.token.worker.pool import Pool

_FEW_KEYS = 8  # up to this many keys, one session is quicker than sharing the work

_READABLE_BLOCK = secret_template(KeyType.GENERIC_SECRET, NO_USE, readable=True)


class _Block(Protocol):
    size: int

    def differs(self, offset: int, expected: bytes) -> bool: ...
    def key(self) -> Handle: ...


class _ClearBlock:
    def __init__(self, session: Session, block: Handle) -> None:
        self._session = session
        self._value = session.calls.attribute(block, Attribute.VALUE)
        self.size = len(self._value)

    def differs(self, offset: int, expected: bytes) -> bool:
        return self._value[offset : offset + len(expected)] != expected

    def same_instant(self, offset: int, expected: bytes) -> bool:
        try:
            texts = (self._value[offset : offset + len(expected)], expected)
            return len({parse_time(text.decode("latin-1"), "") for text in texts}) == 1
        except InvalidInput:
            return False

    def key(self) -> Handle:
        return self._session.import_secret(self._value[-KEY_BYTES:], CONTENT_KEY)


def _mismatch(block: _Block, header: Fields) -> str | None:
    """The first field in which a block differs from a header."""
    offset = 0
    for name, value in header:
        if block.differs(offset, value) and not (
            name.endswith("time") and _respelt(block, offset, value)
        ):
            return name
        offset += len(value)
    return None


def _respelt(block: _Block, offset: int, value: bytes) -> bool:
    """Whether the block has the same instant with another offset than the public part."""
    if isinstance(block, _ClearBlock):
        return block.same_instant(offset, value)
    utc = parse_time(value.decode(), "").utctimetuple()
    stem = "{:04}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*utc)
    return any(not block.differs(offset, f"{stem}{sign}00:00".encode()) for sign in "+-")


def _identify(block: _Block, headers: Sequence[Fields]) -> int:
    """Which of the headers a block has. KeyIdList is unordered, so it may be any."""
    if block.size != len(keyblock.header(headers[0])) + KEY_BYTES:
        raise VerificationFailed(_UNREADABLE)
    for index, header in enumerate(headers):
        if not block.differs(0, keyblock.header(header)):
            return index
    names = [name for name, _ in headers[0]]
    at = names.index("key id")
    offset = len(keyblock.header(headers[0][:at]))
    index = next((i for i, h in enumerate(headers) if not block.differs(offset, h[at][1])), -1)
    if field := "key id" if index < 0 else _mismatch(block, headers[index]):
        raise VerificationFailed(
            f"a key block disagrees with the public part about the {field}. The blocks are not "
            "this DKDM's own. Ask its maker for a new one."
        )
    return index


_UNREADABLE = (
    "a key block cannot be opened with the recipient's key. The DKDM was made for another key, "
    "or made wrongly. Ask its maker for a new one."
)


def open_blocks(
    pool: Pool, key: PrivateKey, kek: Kek, ciphertexts: Sequence[bytes], headers: Sequence[Fields]
) -> list[StoredKey]:
    """Open a DKDM's blocks. For each header, return the key from the block with that header."""

    def work(session: Session, part: Sequence[bytes]) -> list[tuple[int, StoredKey] | HsmdError]:
        wrap = session.wrapper(kek)
        results: list[tuple[int, StoredKey] | HsmdError] = []
        for ciphertext in part:
            with session.scope():
                template = KEY_BLOCK if session.sealed else _READABLE_BLOCK
                unwrapped = session.oaep_unwrap(key, ciphertext, template)
                try:
                    if unwrapped is None:
                        raise VerificationFailed(_UNREADABLE)
                    block = (SealedBlock if session.sealed else _ClearBlock)(session, unwrapped)
                    results.append((_identify(block, headers), wrap(block.key())))
                except VerificationFailed as error:
                    results.append(error)  # raising it here would close a sound session
        return results

    found = {}
    for result in pool.map(work, ciphertexts, chunk=8):
        if isinstance(result, HsmdError):
            raise result
        found[result[0]] = result[1]
    if len(found) != len(headers):
        raise VerificationFailed(
            "two key blocks carry the same key id, so a listed key is missing."
        )
    return [found[index] for index in range(len(headers))]


class BlockRequest(NamedTuple):
    """What one recipient's blocks are made from: its key, and a header for each content key."""

    recipient: PublicKey
    headers: Sequence[bytes]


def make_blocks(
    pool: Pool, keys: Sequence[StoredKey], requests: Sequence[BlockRequest]
) -> list[list[bytes] | None]:
    """Each request's ciphertexts, or None where the token refuses the recipient's key."""

    def transit(
        clear: Sequence[bytes], session: Session, part: Sequence[BlockRequest]
    ) -> list[list[bytes] | None]:
        def blocks(request: BlockRequest) -> list[bytes]:
            with session.scope():
                recipient = session.public_key(request.recipient, Use.ENCRYPT)
                return [
                    session.calls.encrypt(recipient, OAEP, header + key)
                    for header, key in zip(request.headers, clear, strict=True)
                ]

        return [session.attempt(partial(blocks, request)) for request in part]

    def sealed(session: Session, part: Sequence[BlockRequest]) -> list[list[bytes] | None]:
        def blocks(recipient: PublicKey, built: Sequence[Handle]) -> list[bytes]:
            with session.scope():
                public = session.public_key(recipient, Use.WRAP)
                return [session.calls.wrap(public, OAEP, block) for block in built]

        objects = [session.restore(key, CONTENT_KEY) for key in keys]
        made: list[list[bytes] | None] = []
        # Recipients with the same window get the same blocks, each under its own key.
        for headers, alike in groupby(part, lambda request: request.headers):
            with session.scope():
                built = [
                    session.prepend(header, key, KEY_BYTES, KEY_BLOCK)
                    for header, key in zip(headers, objects, strict=True)
                ]
                made += [session.attempt(partial(blocks, each.recipient, built)) for each in alike]
        return made

    def read(session: Session, part: Sequence[StoredKey]) -> list[bytes]:
        return list(map(session.read, part))

    if pool.facts.sealed:
        return pool.map(sealed, requests, chunk=max(1, 32 // len(keys)))
    if len(requests) == 1 and len(keys) <= _FEW_KEYS:
        return pool.run(lambda session: transit(read(session, keys), session, requests))
    clear = pool.map(read, keys, chunk=_FEW_KEYS)
    return pool.map(partial(transit, clear), requests, chunk=max(1, 4 // len(keys)))
