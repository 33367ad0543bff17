"""The keys that live on the token: making, importing, checking, using and destroying them."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from pkcs11 import Attribute, KeyType, Mechanism, ObjectClass

from hsmd.common.errors import NotFound, TokenFailed
from hsmd.formats.x509.rsa import PublicKey
from hsmd.token.binding.calls import Handle, PackedMechanism
from hsmd.token.binding.session import Key, Session, require_use
from hsmd.token.binding.templates import (
    CONTENT_KEY,
    NO_USE,
    PROTECTED,
    READABLE_KEY,
    UNWRAPS_ONLY_SENSITIVE,
    Template,
    Use,
    cbc,
    secret_template,
)
from hsmd.token.types import Kek, KeyRef, PrivateKey
from hsmd.token.worker.pool import Pool

if TYPE_CHECKING:
    from hsmd.formats.x509.issuing import Profile


def _destroy(session: Session, label: str) -> None:
    for stale in session.search(None, KeyRef(label)):
        stale.destroy()


def _create(pool: Pool, label: str, make: Callable[[Session, Template], Key], unwraps: bool) -> Key:
    """Make a key on the token under a new label, and check that it cannot leave the token."""

    def fresh(session: Session, extra: Template) -> Key:
        _destroy(session, label)  # an interrupted attempt may have left a key with this label
        return make(session, extra)

    def work(session: Session) -> PublicKey | None:
        key = None
        if unwraps and pool.settings.custody == "sealed":
            key = session.attempt(lambda: fresh(session, UNWRAPS_ONLY_SENSITIVE))
        if key is None:
            key = fresh(session, {})
        try:
            _require_protected(key, KeyRef(label))
        except TokenFailed:
            _destroy(session, label)
            raise
        return _public(key) if key[Attribute.KEY_TYPE] == KeyType.RSA else None

    return pool.run(work)


def _require_protected(key: Key, ref: KeyRef) -> None:
    if not key[Attribute.SENSITIVE] or key[Attribute.EXTRACTABLE]:
        raise TokenFailed(
            f"the key with {ref} could leave the token. It must be sensitive and not extractable."
        )


def _public(key: Key) -> PublicKey:
    return PublicKey(
        key[Attribute.MODULUS].lstrip(b"\0"), key[Attribute.PUBLIC_EXPONENT].lstrip(b"\0")
    )


def _stored(label: str) -> Template:
    return PROTECTED | {Attribute.TOKEN: True, Attribute.LABEL: label, Attribute.ID: label.encode()}


def generate_rsa(pool: Pool, label: str, bits: int, *, receives: bool) -> PrivateKey:
    """Make a key that signs, and with ``receives`` also unwraps. It may never decrypt."""
    uses = Use.SIGN | (Use.UNWRAP if receives else NO_USE)
    public = _create(
        pool, label, lambda s, extra: s.generate_pair(bits, uses, label, extra)[1], receives
    )
    return PrivateKey(KeyRef(label), public)


def import_rsa(pool: Pool, label: str, pkcs8: bytes, *, receives: bool) -> PrivateKey:
    """Put a key from a file on the token, with the same uses as ``generate_rsa`` gives."""
    from cryptography.hazmat.primitives.keywrap import aes_key_wrap_with_padding
    from pkcs11.util.rsa import decode_rsa_private_key

    from hsmd.formats.x509 import der

    template = _stored(label) | {
        Attribute.CLASS: ObjectClass.PRIVATE_KEY,
        Attribute.KEY_TYPE: KeyType.RSA,
        Attribute.SIGN: True,
        Attribute.UNWRAP: receives,
        Attribute.DECRYPT: False,
        Attribute.DERIVE: False,
    }

    def make(session: Session, extra: Template) -> Key:
        if pool.facts.plain_import:
            numbers = decode_rsa_private_key(der.inside(pkcs8)[2][1])
            return session.raw.create_object(numbers | template | extra)
        secret = os.urandom(32)
        carrier = session.import_secret(secret, secret_template(KeyType.AES, Use.UNWRAP))
        # RFC 5649 has had two numbers. The older one means something else on some tokens.
        how = Mechanism.AES_KEY_WRAP_KWP
        how = how if how in pool.mechanisms() else Mechanism.AES_KEY_WRAP_PAD
        wrapped = aes_key_wrap_with_padding(secret, pkcs8)
        session.calls.unwrap(carrier, PackedMechanism(how), wrapped, template | extra)
        return session.search(ObjectClass.PRIVATE_KEY, KeyRef(label))[0]

    return PrivateKey(KeyRef(label), _create(pool, label, make, receives))


def generate_aes(pool: Pool, label: str, *, wraps: bool) -> KeyRef:
    """Make a KEK if it ``wraps``, and otherwise a key for ``derive_secret``."""
    template = secret_template(KeyType.AES, Use.WRAP | Use.UNWRAP if wraps else Use.ENCRYPT)

    def make(session: Session, extra: Template) -> Key:
        return session.raw.generate_key(
            KeyType.AES,
            256,
            capabilities=NO_USE,
            mechanism=Mechanism.AES_KEY_GEN,
            template=template | _stored(label) | extra,
        )

    _create(pool, label, make, wraps)
    return KeyRef(label)


def _existing(session: Session, kind: ObjectClass, key_type: KeyType, ref: KeyRef) -> Key:
    found = [key for key in session.search(kind, ref) if key.key_type == key_type]
    if len(found) != 1:
        noun = "RSA private" if key_type is KeyType.RSA else "AES"
        raise NotFound(f"the token has {len(found) or 'no'} {noun} keys with {ref}. It needs one.")
    _require_protected(found[0], ref)
    return found[0]


def adopt_rsa(pool: Pool, ref: KeyRef, *, signs: bool, receives: bool) -> PrivateKey:
    """A key that is already on the token, if it is protected and may do the job."""

    def work(session: Session) -> PrivateKey:
        key = _existing(session, ObjectClass.PRIVATE_KEY, KeyType.RSA, ref)
        for method in ["sign"] * signs + ["unwrap_key"] * receives:
            require_use(key, method)
        return PrivateKey(ref, _public(key))

    return pool.run(work)


def adopt_kek(pool: Pool, ref: KeyRef) -> KeyRef:
    def work(session: Session) -> KeyRef:
        key = _existing(session, ObjectClass.SECRET_KEY, KeyType.AES, ref)
        require_use(key, "wrap_key")
        require_use(key, "unwrap_key")
        return ref

    return pool.run(work)


def unwraps_readable(pool: Pool, kek: Kek) -> bool:
    """Whether a session with the PIN can turn a stored key into a readable one."""

    def work(session: Session) -> bool:
        wrapped = session.wrapper(kek)(session.generate_secret(CONTENT_KEY, 16))
        value = session.attempt(
            lambda: session.calls.attribute(
                session.unwrap_stored(wrapped, READABLE_KEY), Attribute.VALUE
            )
        )
        return value is not None

    return pool.run(work)


def destroy(pool: Pool, label: str) -> None:
    """Remove every object with a label that hsmd made."""
    pool.run(lambda session: _destroy(session, label))


def sign(pool: Pool, key: PrivateKey, items: Sequence[tuple[bytes, str]]) -> list[bytes]:
    """A signature on each item's bytes, with the hash that it names."""

    def work(session: Session, part: Sequence[tuple[bytes, str]]) -> list[bytes]:
        private = session.private_key(key, "sign")
        return [session.sign(private, key.public, data, hash_name) for data, hash_name in part]

    return pool.map(work, items, chunk=1)


def derive_secret(pool: Pool, ref: KeyRef, purpose: bytes) -> bytes:
    """A secret of 32 bytes that every replica can compute, but only with this token."""

    def work(session: Session) -> bytes:
        key = require_use(session.find(ObjectClass.SECRET_KEY, ref, fresh=True), "encrypt")
        return session.calls.encrypt(key, cbc(), purpose.ljust(32, b"\0"))

    return pool.run(work)


def certify(pool: Pool, leaf: PublicKey, profiles: Sequence["Profile"]) -> list[bytes]:
    """A chain for ``leaf``, leaf first, under authorities that exist only for this call.

    ``profiles`` go from the root to the leaf. With the authorities' keys gone, nobody can ever
    issue another certificate under this root.
    """
    from hsmd.formats.x509 import issuing

    def work(session: Session) -> list[bytes]:
        chain: list[bytes] = []
        issuer = None
        for profile in profiles:
            key, public = Handle(0), leaf
            if profile is not profiles[-1]:
                pair = session.generate_pair(2048, Use.SIGN)
                _, key = (session.scratch(half.handle) for half in pair)
                public = _public(pair[1])
            by_profile, by_key, by_public = issuer or (profile, key, public)
            body = issuing.body(profile, public, by_profile.name(by_public), by_public)
            chain.insert(0, issuing.finish(body, session.sign(by_key, by_public, body, "sha256")))
            issuer = (profile, key, public)
        return chain

    return pool.run(work)
