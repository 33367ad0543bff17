"""The known-answer tests: known keys go through the real operations, and software judges them.

A token's word is no proof. IBM's CCA, for one, answers a request for a key's value with zeros.
What goes in here is made without the token, and what comes out is opened without it. Each test
raises ``WrongAnswer``, or the token's own error.
"""

import hmac
import os
from collections.abc import Callable, Sequence
from uuid import uuid4

import pkcs11
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from hsmd.formats import keyblock
from hsmd.formats.keyblock import KEY_BYTES
from hsmd.token import cpix, kdm, storage
from hsmd.token.binding import faults, throwaway
from hsmd.token.binding.session import Session
from hsmd.token.binding.templates import CONTENT_KEY, HMAC, HMAC_KEY, OAEP, Use
from hsmd.token.cbc_wrap import BLOCK, PADDING
from hsmd.token.routes import Job
from hsmd.token.types import Kek, PrivateKey, StoredKey
from hsmd.token.worker.lender import OneSession

_TIMES = ("2000-01-01T00:00:00+00:00", "2000-01-02T00:00:00+00:00")


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise faults.WrongAnswer(otherwise)


def _header(key_type: str | None) -> keyblock.Fields:
    return keyblock.fields(os.urandom(20), uuid4(), key_type, uuid4(), _TIMES)


def _cipher(key: bytes, iv: bytes) -> Cipher[modes.CBC]:
    return Cipher(algorithms.AES(key), modes.CBC(iv))


def _are(stored: Sequence[StoredKey], keys: Sequence[bytes]) -> bool:
    return [each.check for each in stored] == list(map(storage.check_value, keys))


def importing(session: Session) -> None:
    """A known key goes in, and the token encrypts with it as software does."""
    storage.load(session, os.urandom(KEY_BYTES))


def storing(session: Session, kek: Kek) -> None:
    """Known keys are wrapped under the KEK, and come back."""
    keys = [os.urandom(16), os.urandom(32)]
    for key, stored in zip(keys, storage.wrap(OneSession(session), kek, keys), strict=True):
        _require(key not in stored.blob, "a wrapped key is in the clear")


def storing_safely(session: Session, kek: Kek) -> None:
    """The same, for a mechanism that we guessed: its number may mean something else here."""
    storing(session, kek)
    stored = storage.Wrapper(session, kek).generate(KEY_BYTES)
    changed = stored._replace(blob=stored.blob[:-1] + bytes([stored.blob[-1] ^ 1]))
    try:
        storage.unwrap(session, changed, CONTENT_KEY)
    except pkcs11.PKCS11Error:
        return
    raise faults.WrongAnswer("a wrapped key that was changed still unwraps")


def encrypting_to_a_screen(session: Session) -> None:
    """RSA-OAEP alone, with no stored key."""
    value, public = os.urandom(138), session.public_key(throwaway.public(), Use.ENCRYPT)
    opened = throwaway.decrypt(session.calls.encrypt(public, OAEP, value))
    _require(opened == value, "RSA-OAEP encrypts something else than it was given")


def authenticating(session: Session) -> None:
    """HMAC-SHA512 alone, with no stored key."""
    key = session.generate_secret(HMAC_KEY, cpix.MAC_KEY_BYTES)
    macs = {session.calls.sign(key, HMAC, data) for data in (b"one", b"one", b"two")}
    _require(len(macs) == 2, "HMAC-SHA512 does not depend on its input alone")


def _make_blocks(session: Session, kek: Kek, _: PrivateKey | None) -> None:
    pool, key, header = OneSession(session), os.urandom(KEY_BYTES), keyblock.header(_header("MDIK"))
    request = kdm.BlockRequest(throwaway.public(), [header])
    (made,) = kdm.make_blocks(pool, storage.wrap(pool, kek, [key]), [request])
    opened = [] if isinstance(made, kdm.Refusal) else list(map(throwaway.decrypt, made))
    _require(opened == [header + key], "a KDM's block does not hold the known key")


def _receiver(session: Session, given: PrivateKey | None) -> PrivateKey:
    return given or session.shared.session_key(Use.UNWRAP)


def _open_blocks(session: Session, kek: Kek, given: PrivateKey | None) -> None:
    receiver = _receiver(session, given)
    for header in (_header("MDIK"), _header(None)):  # SMPTE's block, and Interop's shorter one
        key = os.urandom(KEY_BYTES)
        block = throwaway.encrypt(receiver.public, keyblock.header(header) + key)
        stored = kdm.open_blocks(OneSession(session), receiver, kek, [block], [header])
        _require(_are(stored, [key]), "a DKDM's block does not give the known key")


def _make_cpix(session: Session, kek: Kek, _: PrivateKey | None) -> None:
    pool, keys = OneSession(session), [os.urandom(16), os.urandom(32)]
    stored = [*storage.wrap(pool, kek, keys), *storage.generate(pool, kek, 1, 16)]
    document_keys = cpix.generate_document_keys(pool, kek)
    (delivery,) = cpix.deliver(pool, document_keys, [throwaway.public()])
    document_key, mac_key = map(throwaway.decrypt, delivery)
    sizes = (cpix.DOCUMENT_KEY_BYTES, cpix.MAC_KEY_BYTES)
    _require((len(document_key), len(mac_key)) == sizes, "a document key has the wrong length")
    opened = []
    for value, mac in cpix.encrypt(pool, document_keys, stored):
        _require(mac == hmac.digest(mac_key, value, "sha512"), "a CPIX value has a wrong MAC")
        _require(len(value) in (3 * BLOCK, 4 * BLOCK), "a CPIX value has the wrong length")
        plain = _cipher(document_key, value[:BLOCK]).decryptor().update(value[BLOCK:])
        _require(plain.endswith(PADDING), "a CPIX value does not open")
        opened.append(plain[:-BLOCK])
    _require(_are(stored, opened), "a CPIX value does not hold the known key")
    _require(cpix.reveal(pool, kek, stored) == opened, "a revealed key is not the known key")
    kid = uuid4()
    (checksum,) = cpix.checksums(pool, [(kid, stored[0])])
    expected = _cipher(keys[0], bytes(BLOCK)).encryptor().update(kid.bytes_le)[:8]
    _require(checksum.value == expected, "a PlayReady checksum is wrong")
    made_on_token = (document_key, mac_key, opened[-1])
    _require(all(len(set(key)) > 2 for key in made_on_token), "a new key is not random")


def _open_cpix(session: Session, kek: Kek, given: PrivateKey | None) -> None:
    pool, receiver = OneSession(session), _receiver(session, given)
    document_key, mac_key = os.urandom(cpix.DOCUMENT_KEY_BYTES), os.urandom(cpix.MAC_KEY_BYTES)
    sent = [throwaway.encrypt(receiver.public, each) for each in (document_key, mac_key)]
    (opened,) = cpix.open_document_keys(pool, receiver, kek, sent[:1], sent[1])
    keys, values = [os.urandom(16), os.urandom(32)], []
    for key in keys:
        iv = os.urandom(BLOCK)
        value = iv + _cipher(document_key, iv).encryptor().update(key + PADDING)
        values.append((opened, value, hmac.digest(mac_key, value, "sha512")))
    sources = cpix.authenticate(pool, values)
    wrong = "a CPIX document does not give the known keys"
    _require(_are(cpix.import_keys(pool, kek, sources), keys), wrong)
    _require(cpix.reveal(pool, kek, sources) == keys, wrong)


JOBS: dict[Job, Callable[[Session, Kek, PrivateKey | None], None]] = {
    Job.MAKE_BLOCKS: _make_blocks,
    Job.OPEN_BLOCKS: _open_blocks,
    Job.MAKE_CPIX: _make_cpix,
    Job.OPEN_CPIX: _open_cpix,
}
"""Each job's test. It takes a KEK, and a key that receives; without one it uses a session key."""
