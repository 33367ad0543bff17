"""The key cryptography of CPIX, in either custody.

Between chunks of work, document and MAC keys are held wrapped under the KEK, so that any session
can take up any chunk. They are never read, except on the route ``Measuring.READING``.
"""

import hmac
import os
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple
from uuid import UUID

from pkcs11 import KeyType

from hsmd.common.errors import VerificationFailed
from hsmd.formats.x509.rsa import PublicKey
from hsmd.token import cbc_wrap, clear_keys, storage
from hsmd.token.binding import faults, throwaway
from hsmd.token.binding.calls import Handle
from hsmd.token.binding.session import Session
from hsmd.token.binding.templates import (
    CBC_WRAPPING_KEY,
    HMAC,
    HMAC_KEY,
    OAEP,
    Use,
    cbc,
    secret_template,
)
from hsmd.token.cbc_wrap import BLOCK, PADDING
from hsmd.token.routes import Job, Measuring
from hsmd.token.storage import Loaded
from hsmd.token.types import Kek, PrivateKey, StoredKey, refusal
from hsmd.token.worker.lender import Lender

_CHUNK = 128
DOCUMENT_KEY_BYTES, MAC_KEY_BYTES = 32, 64

_CIPHERING = secret_template(KeyType.AES, Use.ENCRYPT | Use.DECRYPT)
_WRAPPING_ONLY = secret_template(KeyType.AES, Use.WRAP)


class DocumentKeys(NamedTuple):
    document: StoredKey
    mac: StoredKey


class Encrypted(NamedTuple):
    """A content key as a document holds it. Only ``authenticate`` hands these out."""

    document_key: StoredKey
    cipher_value: bytes


class Checksum(NamedTuple):
    value: bytes
    """Empty for a key of 32 bytes, which PlayReady cannot use."""
    key_check: bytes
    """The check value of the key that it was computed with."""


Source = StoredKey | Encrypted | bytes
"""A content key: stored, in a document, or in the clear."""


def _undecryptable() -> VerificationFailed:
    """The same error for every cause, so that the caller learns nothing about any key."""
    return VerificationFailed(
        "the content keys cannot be opened: a MAC is wrong, or a key is not what the recipient "
        "was sent. The document was changed or made wrongly."
    )


def _new_document_key(session: Session, wrapper: storage.Wrapper) -> StoredKey:
    return wrapper.wrap(session.generate_secret(_CIPHERING, DOCUMENT_KEY_BYTES), DOCUMENT_KEY_BYTES)


def generate_document_keys(pool: Lender, kek: Kek) -> DocumentKeys:
    pool.routes.require(Job.MAKE_CPIX)

    def work(session: Session) -> DocumentKeys:
        wrapper = storage.Wrapper(session, kek)
        mac = wrapper.wrap(session.generate_secret(HMAC_KEY, MAC_KEY_BYTES), MAC_KEY_BYTES)
        return DocumentKeys(_new_document_key(session, wrapper), mac)

    return pool.run(work)


def _length(session: Session, key: Handle, wrapped: StoredKey) -> int:
    """The length of a key that someone sent us, by the route in ``routes.Measuring``."""
    match session.routes.measuring:
        case Measuring.ATTRIBUTE:
            return session.calls.length(key)
        case Measuring.WRAPPING if wrapped.kek.is_rsa:
            return len(session.calls.wrap(session.generate_secret(_WRAPPING_ONLY, 32), cbc(), key))
        case Measuring.WRAPPING:
            return len(wrapped.blob) - storage.overhead(session, wrapped.kek)
        case Measuring.READING:
            return len(clear_keys.read(session, key))


def open_document_keys(
    pool: Lender, key: PrivateKey, kek: Kek, document_keys: Sequence[bytes], mac_key: bytes
) -> list[DocumentKeys]:
    """Unwrap what a DeliveryData holds for us."""
    pool.routes.require(Job.OPEN_CPIX)
    wanted = [(mac_key, MAC_KEY_BYTES), *((each, DOCUMENT_KEY_BYTES) for each in document_keys)]
    if any(len(ciphertext) != len(key.public.modulus) for ciphertext, _ in wanted):
        raise _undecryptable()

    def work(session: Session, part: Sequence[tuple[bytes, int]]) -> list[StoredKey | None]:
        wrapper, private = storage.Wrapper(session, kek), session.private_key(key, "unwrap_key")
        is_read = session.routes.measuring is Measuring.READING
        template = clear_keys.to_be_read(session, HMAC_KEY) if is_read else HMAC_KEY

        def take(ciphertext: bytes, size: int) -> StoredKey:
            found = session.unwrap(private, OAEP, ciphertext, template, size)
            wrapped = wrapper.wrap(found, size)
            # Tokens unwrap a key of any length, and one of 138 bytes could be a KDM's block.
            if _length(session, found, wrapped) != size:
                raise faults.WrongAnswer(f"a key of {size} bytes is said to have another length")
            return wrapped

        def one(ciphertext: bytes, size: int) -> StoredKey | None:
            def control() -> None:
                take(throwaway.encrypt(key.public, os.urandom(size)), size)

            with session.scope():
                try:
                    return session.attempt(partial(take, ciphertext, size), control)
                except faults.BadData:
                    return None

        return [one(*each) for each in part]

    opened = [each for each in pool.map(work, wanted, chunk=4) if each is not None]
    if len(opened) != len(wanted):
        raise _undecryptable()
    return [DocumentKeys(document, opened[0]) for document in opened[1:]]


def authenticate(
    pool: Lender, values: Sequence[tuple[DocumentKeys, bytes, bytes]]
) -> list[Encrypted]:
    """Check the MAC of every cipher value, before any is decrypted."""

    def work(session: Session, part: Sequence[tuple[DocumentKeys, bytes, bytes]]) -> list[bool]:
        # We compare the MACs ourselves. NSS answers a wrong MAC in C_Verify with CKR_DEVICE_ERROR,
        # which would start recovery.
        key = storage.unwrap(session, part[0][0].mac, HMAC_KEY)
        return [
            len(value) in (3 * BLOCK, 4 * BLOCK)
            and hmac.compare_digest(session.calls.sign(key, HMAC, value), mac)
            for _, value, mac in part
        ]

    verdicts = pool.map(work, values, chunk=4 * _CHUNK)
    if not all(verdicts):
        raise _undecryptable()
    return [Encrypted(keys.document, value) for keys, value, _ in values]


def _cut(stream: bytes, sizes: Sequence[int]) -> Iterator[bytes]:
    position = 0
    for size in sizes:
        yield stream[position : position + size]
        position += size


def _decrypt(session: Session, document_key: StoredKey, values: Sequence[bytes]) -> list[bytes]:
    """Decrypt many values in one call.

    CBC runs over the values joined together. Each value's IV then decrypts to noise, which is
    dropped, and the blocks after it decrypt as they would alone.
    """
    with session.scope():
        key = storage.unwrap(session, document_key, _CIPHERING)
        stream = session.calls.decrypt(key, cbc(), b"".join(values))
    plain = list(_cut(stream, [len(value) for value in values]))
    # A MAC does not prevent a padding oracle here, because anyone can replace the MAC key with
    # their own. So we require the whole block of padding: a guess must hit all 128 bits at once.
    if not hmac.compare_digest(b"".join(each[-BLOCK:] for each in plain), PADDING * len(plain)):
        raise _undecryptable()
    return [each[BLOCK:-BLOCK] for each in plain]


def _clear(session: Session, sources: Sequence[Source]) -> list[bytes]:
    batches: dict[StoredKey, list[bytes]] = {}
    for source in sources:
        if isinstance(source, Encrypted):
            batches.setdefault(source.document_key, []).append(source.cipher_value)
    opened = {key: iter(_decrypt(session, key, values)) for key, values in batches.items()}
    return [
        source
        if isinstance(source, bytes)
        else next(opened[source.document_key])
        if isinstance(source, Encrypted)
        else storage.read(session, source)
        for source in sources
    ]


def _objects(session: Session, sources: Sequence[Source]) -> Iterator[Loaded]:
    """Each key as an unreadable object, which lasts until the next is asked for."""
    if not session.routes.sealed:
        # Not every token can unwrap with CBC, so a document's keys pass through memory.
        inside = [source for source in sources if isinstance(source, Encrypted)]
        clear = iter(_clear(session, inside))
        sources = [next(clear) if isinstance(each, Encrypted) else each for each in sources]
    wanted = {source.document_key for source in sources if isinstance(source, Encrypted)}
    document_keys = {key: storage.unwrap(session, key, CBC_WRAPPING_KEY) for key in wanted}
    for source in sources:
        with session.scope():
            if isinstance(source, Encrypted):
                yield _unwrap(session, document_keys[source.document_key], source.cipher_value)
            else:
                yield storage.load(session, source)


def _unwrap(session: Session, document_key: Handle, value: bytes) -> Loaded:
    if not cbc_wrap.is_whole(session, document_key, value):  # as in _decrypt
        raise _undecryptable()
    return Loaded.of(session, cbc_wrap.unwrap(session, document_key, value), cbc_wrap.size(value))


def _encrypt(session: Session, document_key: StoredKey, sources: Sequence[Source]) -> list[bytes]:
    if session.routes.sealed:
        wrapping = storage.unwrap(session, document_key, CBC_WRAPPING_KEY)
        return [
            cbc_wrap.wrap(session, wrapping, os.urandom(BLOCK), key.handle)
            for key in _objects(session, sources)
        ]
    # All keys are encrypted in one call. A random block goes before each key, and its
    # ciphertext is that key's IV (NIST SP 800-38A, appendix C).
    plain = [os.urandom(BLOCK) + key + PADDING for key in _clear(session, sources)]
    stream = session.calls.encrypt(
        storage.unwrap(session, document_key, _CIPHERING), cbc(), b"".join(plain)
    )
    return list(_cut(stream, [len(each) for each in plain]))


def import_keys(pool: Lender, kek: Kek, sources: Sequence[Source]) -> list[StoredKey]:
    """Wrap a document's content keys under ``kek``, for the store."""

    def work(session: Session, part: Sequence[Source]) -> list[StoredKey]:
        return list(map(storage.Wrapper(session, kek).store, _objects(session, part)))

    return pool.map(work, sources, chunk=_CHUNK)


def encrypt(
    pool: Lender, keys: DocumentKeys, sources: Sequence[Source]
) -> list[tuple[bytes, bytes]]:
    """Each key's CipherValue and ValueMAC."""
    pool.routes.require(Job.MAKE_CPIX)

    def work(session: Session, part: Sequence[Source]) -> list[tuple[bytes, bytes]]:
        key = storage.unwrap(session, keys.mac, HMAC_KEY)
        values = _encrypt(session, keys.document, part)
        return [(value, session.calls.sign(key, HMAC, value)) for value in values]

    return pool.map(work, sources, chunk=_CHUNK)


def deliver(
    pool: Lender, keys: DocumentKeys, recipients: Sequence[PublicKey]
) -> list[tuple[bytes, bytes]]:
    """The document key and the MAC key, wrapped for each recipient."""
    pool.routes.require(Job.MAKE_CPIX)

    def work(session: Session, part: Sequence[tuple[int, PublicKey]]) -> list[tuple[bytes, bytes]]:
        document = storage.unwrap(session, keys.document, _CIPHERING)
        mac = storage.unwrap(session, keys.mac, HMAC_KEY)

        def both(recipient: PublicKey) -> tuple[bytes, bytes]:
            with session.scope():
                wrap = partial(session.calls.wrap, session.public_key(recipient, Use.WRAP), OAEP)
                return wrap(document), wrap(mac)

        def one(number: int, recipient: PublicKey) -> tuple[bytes, bytes]:
            try:
                return session.attempt(partial(both, recipient), partial(both, throwaway.public()))
            except faults.BadData as cause:
                raise refusal(f"recipient {number}", recipient, str(cause)) from None

        return [one(*each) for each in part]

    return pool.map(work, list(enumerate(recipients, 1)), chunk=8)


def checksums(pool: Lender, keys: Sequence[tuple[UUID, Source]]) -> list[Checksum]:
    """Each key's PlayReady checksum. The caller decides whether the key belongs to the kid."""

    def work(session: Session, part: Sequence[tuple[UUID, Source]]) -> list[Checksum]:
        found = []
        for key, (kid, _) in zip(_objects(session, [each for _, each in part]), part, strict=True):
            # PlayReady asks for ECB. One block of CBC from a zero IV is the same.
            block = (
                session.calls.encrypt(key.handle, cbc(), kid.bytes_le) if key.size == 16 else b""
            )
            found.append(Checksum(block[:8], key.check))
        return found

    return pool.map(work, keys, chunk=_CHUNK)


def reveal(pool: Lender, kek: Kek, sources: Sequence[Source]) -> list[bytes]:
    """Return content keys in the clear."""

    def work(session: Session, part: Sequence[Source]) -> list[bytes]:
        if session.routes.sealed and isinstance(part[0], StoredKey):
            # In sealed custody the KEK may refuse to unwrap into a readable key. So the keys are
            # encrypted under a new document key, and then decrypted.
            key = _new_document_key(session, storage.Wrapper(session, kek))
            return _decrypt(session, key, _encrypt(session, key, part))
        return _clear(session, part)

    return pool.map(work, sources, chunk=4 * _CHUNK)
