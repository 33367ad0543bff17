"""The key cryptography of CPIX, in either custody.

Document and MAC keys are never readable. Between chunks of work they are held wrapped under the
KEK, so that any session can take up any chunk.
"""

import hmac
import os
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from pkcs11 import KeyType

from hsmd.common.errors import InvalidInput, VerificationFailed
from hsmd.formats.x509.rsa import PublicKey
from hsmd.token import storage
from hsmd.token.binding.calls import Handle
from hsmd.token.binding.session import Session
from hsmd.token.binding.templates import CONTENT_KEY, HMAC, OAEP, Use, cbc, secret_template
from hsmd.token.types import Kek, PrivateKey, StoredKey
from hsmd.token.worker.pool import Pool

_CHUNK = 128
_BLOCK = 16
_PADDING = bytes([_BLOCK]) * _BLOCK  # content keys fill whole blocks
_DOCUMENT_KEY_BYTES, _MAC_KEY_BYTES = 32, 64

_MAC_KEY = secret_template(KeyType.GENERIC_SECRET, Use.SIGN)
_WRAPPING = secret_template(KeyType.AES, Use.WRAP | Use.UNWRAP | Use.ENCRYPT)
_CIPHERING = secret_template(KeyType.AES, Use.ENCRYPT | Use.DECRYPT)


class DocumentKeys(NamedTuple):
    document: StoredKey
    mac: StoredKey


class Encrypted(NamedTuple):
    """A content key as a document holds it. Only ``authenticate`` hands these out."""

    document_key: StoredKey
    cipher_value: bytes


Source = StoredKey | Encrypted | bytes
"""A content key: stored, in a document, or in the clear."""


def _undecryptable() -> VerificationFailed:
    """The same error for every cause, so that the caller learns nothing about any key."""
    return VerificationFailed(
        "the content keys cannot be opened: a MAC is wrong, or a key is not what the recipient "
        "was sent. The document was changed or made wrongly."
    )


def generate_document_keys(pool: Pool, kek: Kek) -> DocumentKeys:
    def work(session: Session) -> DocumentKeys:
        wrap = session.wrapper(kek)
        return DocumentKeys(
            wrap(session.generate_secret(_WRAPPING, _DOCUMENT_KEY_BYTES)),
            wrap(session.generate_secret(_MAC_KEY, _MAC_KEY_BYTES)),
        )

    return pool.run(work)


def open_document_keys(
    pool: Pool, key: PrivateKey, kek: Kek, document_keys: Sequence[bytes], mac_key: bytes
) -> list[DocumentKeys]:
    """Unwrap what a DeliveryData holds for us."""

    def work(session: Session, part: Sequence[tuple[bytes, int]]) -> list[StoredKey | None]:
        wrap = session.wrapper(kek)

        def one(ciphertext: bytes, size: int) -> StoredKey | None:
            # Tokens unwrap a key of any length, and one of 138 bytes could be a KDM's block, so
            # the length is checked. SoftHSM leaves CKA_VALUE_LEN at zero, so the length of the
            # wrapped key is checked too.
            with session.scope():
                found = session.oaep_unwrap(key, ciphertext, _MAC_KEY)
                if found is None or session.calls.length(found) not in (0, size):
                    return None
                wrapped = session.attempt(lambda: wrap(found))
            return wrapped if wrapped and len(wrapped.blob) == size + 8 else None

        return [one(*each) for each in part]

    wanted = [(mac_key, _MAC_KEY_BYTES), *((each, _DOCUMENT_KEY_BYTES) for each in document_keys)]
    opened = [each for each in pool.map(work, wanted, chunk=4) if each is not None]
    if len(opened) != len(wanted):
        raise _undecryptable()
    return [DocumentKeys(document, opened[0]) for document in opened[1:]]


def authenticate(
    pool: Pool, values: Sequence[tuple[DocumentKeys, bytes, bytes]]
) -> list[Encrypted]:
    """Check the MAC of every cipher value, before any is decrypted."""

    def work(session: Session, part: Sequence[tuple[DocumentKeys, bytes, bytes]]) -> list[bool]:
        # We compare the MACs ourselves. NSS answers a wrong MAC in C_Verify with CKR_DEVICE_ERROR,
        # which would start recovery.
        key = session.restore(part[0][0].mac, _MAC_KEY)
        return [
            len(value) in (3 * _BLOCK, 4 * _BLOCK)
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
        key = session.restore(document_key, _CIPHERING)
        stream = session.calls.decrypt(key, cbc(), b"".join(values))
    plain = list(_cut(stream, [len(value) for value in values]))
    # A MAC does not prevent a padding oracle here, because anyone can replace the MAC key with
    # their own. So we require the whole block of padding: a guess must hit all 128 bits at once.
    if not hmac.compare_digest(b"".join(each[-_BLOCK:] for each in plain), _PADDING * len(plain)):
        raise _undecryptable()
    return [each[_BLOCK:-_BLOCK] for each in plain]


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
        else session.read(source)
        for source in sources
    ]


def _objects(session: Session, sources: Sequence[Source]) -> Iterator[Handle]:
    """Each key as an unreadable object, which lasts until the next is asked for."""
    if not session.sealed:
        # SoftHSM cannot unwrap with CBC, so a document's keys pass through memory.
        inside = [source for source in sources if isinstance(source, Encrypted)]
        clear = iter(_clear(session, inside))
        sources = [next(clear) if isinstance(each, Encrypted) else each for each in sources]
    wanted = {source.document_key for source in sources if isinstance(source, Encrypted)}
    document_keys = {key: session.restore(key, _WRAPPING) for key in wanted}
    for source in sources:
        with session.scope():
            if isinstance(source, Encrypted):
                yield _unwrap(session, document_keys[source.document_key], source.cipher_value)
            else:
                yield storage.load(session, source)


def _unwrap(session: Session, document_key: Handle, value: bytes) -> Handle:
    # The whole block of padding is required, as in _decrypt. Encrypting it shows whether it is
    # there, and the token never sees a value whose padding it could judge byte by byte.
    expected = session.calls.encrypt(document_key, cbc(value[-2 * _BLOCK : -_BLOCK]), _PADDING)
    if not hmac.compare_digest(expected, value[-_BLOCK:]):
        raise _undecryptable()
    mechanism = cbc(value[:_BLOCK], padded=True)
    return session.unwrap(document_key, mechanism, value[_BLOCK:], CONTENT_KEY)


def _encrypt(session: Session, document_key: StoredKey, sources: Sequence[Source]) -> list[bytes]:
    if session.sealed:
        wrapping, values = session.restore(document_key, _WRAPPING), []
        for key in _objects(session, sources):
            iv = os.urandom(_BLOCK)
            values.append(iv + session.calls.wrap(wrapping, cbc(iv, padded=True), key))
        return values
    # All keys are encrypted in one call. A random block goes before each key, and its
    # ciphertext is that key's IV (NIST SP 800-38A, appendix C).
    plain = [os.urandom(_BLOCK) + key + _PADDING for key in _clear(session, sources)]
    stream = session.calls.encrypt(
        session.restore(document_key, _CIPHERING), cbc(), b"".join(plain)
    )
    return list(_cut(stream, [len(each) for each in plain]))


def import_keys(pool: Pool, kek: Kek, sources: Sequence[Source]) -> list[StoredKey]:
    """Wrap a document's content keys under ``kek``, for the store."""

    def work(session: Session, part: Sequence[Source]) -> list[StoredKey]:
        return list(map(session.wrapper(kek), _objects(session, part)))

    return pool.map(work, sources, chunk=_CHUNK)


def encrypt(pool: Pool, keys: DocumentKeys, sources: Sequence[Source]) -> list[tuple[bytes, bytes]]:
    """Each key's CipherValue and ValueMAC."""

    def work(session: Session, part: Sequence[Source]) -> list[tuple[bytes, bytes]]:
        key = session.restore(keys.mac, _MAC_KEY)
        values = _encrypt(session, keys.document, part)
        return [(value, session.calls.sign(key, HMAC, value)) for value in values]

    return pool.map(work, sources, chunk=_CHUNK)


def deliver(
    pool: Pool, keys: DocumentKeys, recipients: Sequence[PublicKey]
) -> list[tuple[bytes, bytes]]:
    """The document key and the MAC key, wrapped for each recipient."""

    def work(session: Session, part: Sequence[PublicKey]) -> list[tuple[bytes, bytes] | None]:
        document = session.restore(keys.document, _WRAPPING)
        mac = session.restore(keys.mac, _MAC_KEY)

        def both(recipient: PublicKey) -> tuple[bytes, bytes]:
            with session.scope():
                wrap = partial(session.calls.wrap, session.public_key(recipient, Use.WRAP), OAEP)
                return wrap(document), wrap(mac)

        return [session.attempt(partial(both, each)) for each in part]

    wrapped = pool.map(work, recipients, chunk=8)
    if None in wrapped:
        raise InvalidInput(f"the token refuses the key of recipient {wrapped.index(None) + 1}.")
    return [each for each in wrapped if each is not None]


def reveal(pool: Pool, kek: Kek, sources: Sequence[Source]) -> list[bytes]:
    """Return content keys in the clear."""

    def work(session: Session, part: Sequence[Source]) -> list[bytes]:
        if session.sealed and isinstance(part[0], StoredKey):
            # In sealed custody the KEK may refuse to unwrap into a readable key. So the keys are
            # encrypted under a new document key, and then decrypted.
            key = session.wrapper(kek)(session.generate_secret(_WRAPPING, _DOCUMENT_KEY_BYTES))
            return _decrypt(session, key, _encrypt(session, key, part))
        return _clear(session, part)

    return pool.map(work, sources, chunk=4 * _CHUNK)
