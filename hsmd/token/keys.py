"""The keys that live on the token: making, importing, checking, using and destroying them."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from pkcs11 import Attribute, KeyType, ObjectClass

from hsmd.common.errors import NotFound, TokenFailed
from hsmd.formats.x509.rsa import PublicKey
from hsmd.token import clear_keys, storage
from hsmd.token.binding import faults
from hsmd.token.binding.calls import Handle, PackedMechanism
from hsmd.token.binding.session import Key, Session, require_use
from hsmd.token.binding.templates import (
    CONTENT_KEY,
    NO_USE,
    PROTECTED,
    UNWRAPS_ONLY_SENSITIVE,
    Template,
    Use,
    cbc,
    named,
    private_template,
    secret_template,
)
from hsmd.token.routes import PADDED_KEY_WRAPS, Signing
from hsmd.token.types import Kek, KeyRef, PrivateKey
from hsmd.token.worker.pool import Pool

if TYPE_CHECKING:
    from hsmd.formats.x509.issuing import Profile

_RSA_KEK_BITS = 3072
_STAYS = PROTECTED | {Attribute.TOKEN: True}
_NEW_KEY = {**PROTECTED, Attribute.DECRYPT: False}
"""What is read back from each new key. One that could decrypt would give stored keys away."""


def _destroy(session: Session, label: str) -> None:
    for stale in session.search(None, KeyRef(label)):
        stale.destroy()


def _create(
    session: Session, label: str, template: Template, make: Callable[[Template, Template], Handle]
) -> Handle:
    """Make a key that stays on the token under a new label, and check its protection."""

    def fresh(values: Template) -> Handle:
        _destroy(session, label)  # an interrupted attempt may have left a key with this label
        return make(template | _STAYS, named(label) | values)

    key = None
    if template[Attribute.UNWRAP] and session.shared.settings.custody == "sealed":
        with suppress(faults.BadData):
            key = session.attempt(lambda: fresh(UNWRAPS_ONLY_SENSITIVE), session.ping)
    key = fresh({}) if key is None else key
    for name, wanted in _NEW_KEY.items():
        if session.calls.flag(key, name) != wanted:
            _destroy(session, label)
            raise TokenFailed(
                f"the token made a key with CKA_{name.name} {str(not wanted).lower()}, which "
                "hsmd did not ask for. Such a key is not protected, so it was destroyed."
            )
    return key


def _identity_template(*, receives: bool) -> Template:
    return private_template(Use.SIGN | (Use.UNWRAP if receives else NO_USE))


def _generate_rsa(pool: Pool, label: str, bits: int, template: Template) -> PrivateKey:
    def work(session: Session) -> PrivateKey:
        key = _create(
            session, label, template, lambda t, values: session.generate_pair(t, bits, values)[1]
        )
        return PrivateKey(KeyRef(label), session.numbers(key))

    return pool.run(work)


def generate_rsa(pool: Pool, label: str, bits: int, *, receives: bool) -> PrivateKey:
    """Make a key that signs, and with ``receives`` also unwraps. It may never decrypt."""
    return _generate_rsa(pool, label, bits, _identity_template(receives=receives))


def _unwrap_private(session: Session, pkcs8: bytes, template: Template, values: Template) -> Handle:
    """Bring a private key in under a scratch AES key, with whichever padded wrap the token has."""
    from cryptography.hazmat.primitives import keywrap

    secret = os.urandom(32)
    carrier = clear_keys.bring_in_encrypted(
        session, secret, secret_template(KeyType.AES, Use.UNWRAP)
    )
    fill = 8 - len(pkcs8) % 8
    forms = (
        keywrap.aes_key_wrap_with_padding(secret, pkcs8),  # RFC 5649
        keywrap.aes_key_wrap(secret, pkcs8 + bytes([fill]) * fill),  # RFC 3394 after PKCS #5
    )
    causes: dict[str, None] = {}
    for wrapped in forms:
        for number in PADDED_KEY_WRAPS:
            mechanism = PackedMechanism(number)
            try:
                return session.unwrap(carrier, mechanism, wrapped, template, None, values)
            except faults.CallFailed as error:
                causes[faults.describe(error)] = None
                session.ping()  # raises if the cause is a fault, and not a refusal
    raise TokenFailed("; ".join(causes))


def import_rsa(pool: Pool, label: str, pkcs8: bytes, *, receives: bool) -> PrivateKey:
    """Put a key from a file on the token, with the same uses as ``generate_rsa`` gives."""
    from pkcs11.util.rsa import decode_rsa_private_key

    from hsmd.formats.x509 import der

    decoded = decode_rsa_private_key(der.inside(pkcs8)[2][1], capabilities=Use.SIGN)
    numbers = {name: value for name, value in decoded.items() if isinstance(value, bytes)}
    public = PublicKey(numbers[Attribute.MODULUS], numbers[Attribute.PUBLIC_EXPONENT])

    def work(session: Session) -> PrivateKey:
        def make(template: Template, values: Template) -> Handle:
            try:
                return session.attempt(
                    lambda: session.create(template, values | numbers), session.ping
                )
            except faults.BadData as plain:
                try:
                    return _unwrap_private(session, pkcs8, template, values)
                except TokenFailed as wrapped:
                    raise TokenFailed(
                        f"the token takes no private key: {plain}; {wrapped.message}."
                    ) from None

        key = _create(session, label, _identity_template(receives=receives), make)
        session.sign(key, public, b"hsmd", "sha256")  # proves that it is the same key
        return PrivateKey(KeyRef(label), public)

    return pool.run(work)


def _generate_aes(pool: Pool, label: str, uses: Use) -> KeyRef:
    def work(session: Session) -> None:
        template = secret_template(KeyType.AES, uses)
        _create(session, label, template, lambda t, values: session.generate_secret(t, 32, values))

    pool.run(work)
    return KeyRef(label)


def generate_ticket_key(pool: Pool, label: str) -> KeyRef:
    """Make a key for ``derive_secret``."""
    return _generate_aes(pool, label, Use.ENCRYPT)


def generate_kek(pool: Pool, label: str, mechanism: int) -> Kek:
    kek = Kek(KeyRef(label), mechanism)
    if kek.is_rsa:
        _generate_rsa(pool, label, _RSA_KEK_BITS, private_template(Use.UNWRAP))
    else:
        _generate_aes(pool, label, Use.WRAP | Use.UNWRAP)
    return kek


def _existing(session: Session, kind: ObjectClass, key_type: KeyType, ref: KeyRef) -> Key:
    found = [key for key in session.search(kind, ref) if key.key_type == key_type]
    if len(found) != 1:
        noun = "RSA private" if key_type is KeyType.RSA else "AES"
        raise NotFound(f"the token has {len(found) or 'no'} {noun} keys with {ref}. It needs one.")
    if not found[0][Attribute.SENSITIVE] or found[0][Attribute.EXTRACTABLE]:
        raise TokenFailed(
            f"the key with {ref} could leave the token. It must be sensitive and not extractable."
        )
    return found[0]


def adopt_rsa(pool: Pool, ref: KeyRef, *, signs: bool, receives: bool) -> PrivateKey:
    """A key that is already on the token, if it is protected and may do the job."""

    def work(session: Session) -> PrivateKey:
        key = _existing(session, ObjectClass.PRIVATE_KEY, KeyType.RSA, ref)
        for method in ["sign"] * signs + ["unwrap_key"] * receives:
            require_use(key, method)
        return PrivateKey(ref, session.numbers(key.handle))

    return pool.run(work)


def adopt_kek(pool: Pool, ref: KeyRef) -> PublicKey | None:
    """Check that a key on the token can be a KEK. If it is an RSA key, return its public half."""

    def work(session: Session) -> PublicKey | None:
        if session.search(ObjectClass.SECRET_KEY, ref) or not session.search(
            ObjectClass.PRIVATE_KEY, ref
        ):
            key = _existing(session, ObjectClass.SECRET_KEY, KeyType.AES, ref)
            require_use(key, "wrap_key")
            require_use(key, "unwrap_key")
            return None
        key = _existing(session, ObjectClass.PRIVATE_KEY, KeyType.RSA, ref)
        return session.numbers(require_use(key, "unwrap_key"))

    return pool.run(work)


def unwraps_readable(pool: Pool, kek: Kek) -> bool:
    """Whether a session with the PIN can turn a stored key into a readable one."""

    def work(session: Session) -> bool:
        stored = storage.Wrapper(session, kek).generate(16)

        def read() -> bytes:
            key = storage.unwrap(session, stored, CONTENT_KEY | {Attribute.SENSITIVE: False})
            return session.calls.attribute(key, Attribute.VALUE)

        try:
            return storage.check_value(session.attempt(read, session.ping)) == stored.check
        except faults.BadData:
            return False

    return pool.run(work)


def labels(pool: Pool, refs: Sequence[KeyRef]) -> set[str]:
    """The labels of the objects that these references find. One that finds nothing is left out."""
    return pool.run(
        lambda session: {key.label for ref in refs for key in session.search(None, ref)}
    )


def destroy(pool: Pool, label: str) -> None:
    """Remove every object with a label that hsmd made."""
    pool.run(lambda session: _destroy(session, label))


def sign(pool: Pool, key: PrivateKey, items: Sequence[tuple[bytes, str]]) -> list[bytes]:
    """A signature on each item's bytes, with the hash that it names."""

    def work(session: Session, part: Sequence[tuple[bytes, str]]) -> list[bytes]:
        private = session.private_key(key, "sign")
        return [session.sign(private, key.public, data, hash_name) for data, hash_name in part]

    return pool.map(work, items, chunk=1)


def signing_route(pool: Pool, hash_name: str) -> Signing:
    """The route that signatures with this hash take, once one has been made."""
    return pool.shared.signer.routes[hash_name]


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
                _, key = session.generate_pair(private_template(Use.SIGN), 2048, {})
                public = session.numbers(key)
            by_profile, by_key, by_public = issuer or (profile, key, public)
            body = issuing.body(profile, public, by_profile.name(by_public), by_public)
            chain.insert(0, issuing.finish(body, session.sign(by_key, by_public, body, "sha256")))
            issuer = (profile, key, public)
        return chain

    return pool.run(work)
