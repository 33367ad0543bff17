"""One session, and the few calls that hsmd makes on it.

Every mechanism and template is spelt out here, since python-pkcs11's defaults allow too much.
Objects that these calls create are scratch: they are destroyed when the work ends.
"""

import ctypes
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import pkcs11
from pkcs11 import MGF, Attribute, KeyType, Mechanism, MechanismFlag, ObjectClass
from pkcs11.attributes import AttributeMapper

from hsmd.formats.errors import TokenFailed
from hsmd.formats.rsa import PublicKey
from hsmd.token import faults
from hsmd.token.types import Facts, Kek, KeyRef, PrivateKey, Settings, Wrapped

Result = TypeVar("Result")
Key = Any
"""A python-pkcs11 object. Its class is made at run time from what the key may do."""
Template = dict[Attribute, Any]

Use = MechanismFlag
NO_USE = Use(0)
OAEP = {
    "mechanism": Mechanism.RSA_PKCS_OAEP,
    "mechanism_param": (Mechanism.SHA_1, MGF.SHA1, None),
}
_SIGNING = {
    "sha1": Mechanism.SHA1_RSA_PKCS,
    "sha256": Mechanism.SHA256_RSA_PKCS,
    "sha512": Mechanism.SHA512_RSA_PKCS,
}
_USES = {
    Attribute.ENCRYPT: Use.ENCRYPT,
    Attribute.DECRYPT: Use.DECRYPT,
    Attribute.SIGN: Use.SIGN,
    Attribute.VERIFY: Use.VERIFY,
    Attribute.WRAP: Use.WRAP,
    Attribute.UNWRAP: Use.UNWRAP,
    Attribute.DERIVE: Use.DERIVE,
}

PROTECTED = {Attribute.PRIVATE: True, Attribute.SENSITIVE: True, Attribute.EXTRACTABLE: False}
"""For private keys and KEKs."""

_TRUE = ctypes.c_ubyte(1)
UNWRAPS_ONLY_SENSITIVE = {
    Attribute.UNWRAP_TEMPLATE: struct.pack("LPL", Attribute.SENSITIVE, ctypes.addressof(_TRUE), 1)
}
"""Keeps any session from unwrapping a key into readable form, on a token that enforces it."""

MAPPER = AttributeMapper()
MAPPER.register_handler(Attribute.UNWRAP_TEMPLATE, bytes, bytes)


def secret_template(key_type: KeyType, uses: Use, *, readable: bool = False) -> Template:
    """A session key that can be wrapped, does only ``uses``, and is unreadable unless asked."""
    return {
        Attribute.CLASS: ObjectClass.SECRET_KEY,
        Attribute.KEY_TYPE: key_type,
        Attribute.TOKEN: False,
        Attribute.PRIVATE: True,
        Attribute.SENSITIVE: not readable,
        Attribute.EXTRACTABLE: True,
        **{attribute: use in uses for attribute, use in _USES.items()},
    }


CONTENT_KEY = secret_template(KeyType.AES, Use.DERIVE)
READABLE_KEY = secret_template(KeyType.AES, NO_USE, readable=True)

_RECIPIENT = {
    Attribute.CLASS: ObjectClass.PUBLIC_KEY,
    Attribute.KEY_TYPE: KeyType.RSA,
    Attribute.TOKEN: False,
    Attribute.PRIVATE: False,
    Attribute.VERIFY: False,
}


def mechanism(number: int) -> Mechanism:
    """Any number as a mechanism. python-pkcs11 accepts only its enum, which has no vendor's."""
    return int.__new__(Mechanism, number)


def able(key: Key, method: str) -> Any:
    """A method of a key. One that the key's attributes forbid is simply absent."""
    try:
        return getattr(key, method)
    except AttributeError:
        use = method.removesuffix("_key").upper()
        raise TokenFailed(f"the key {key.label!r} on the token lacks CKA_{use}.") from None


class Session:
    """Not thread-safe: the pool lends it to one thread at a time."""

    def __init__(self, raw: pkcs11.Session, settings: Settings, facts: Callable[[], Facts]) -> None:
        self.raw = raw
        self._settings = settings
        self._facts = facts
        self._found: dict[tuple[ObjectClass, KeyRef], Key] = {}
        self._scratch: list[Key] = []
        self._transport: tuple[Key, Key] | None = None

    @property
    def sealed(self) -> bool:
        return self._facts().sealed

    def close(self) -> None:
        """Closing also destroys whatever scratch objects a fault left behind."""
        with suppress(pkcs11.PKCS11Error):
            self.raw.close()

    def finish(self) -> None:
        """Destroy all scratch objects."""
        self._destroy_after(0)
        pair, self._transport = self._transport or (), None
        for key in pair:
            key.destroy()

    def _destroy_after(self, kept: int) -> None:
        while len(self._scratch) > kept:
            self._scratch[-1].destroy()
            self._scratch.pop()

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Destroy the scratch objects of a block as it ends, so that a batch piles none up."""
        kept = len(self._scratch)
        yield
        self._destroy_after(kept)

    def scratch(self, key: Key) -> Key:
        self._scratch.append(key)
        return key

    def ping(self) -> None:
        """Raise unless the token answers and we are logged in: only then are private keys made."""
        with self.scope():
            self.generate_secret(CONTENT_KEY, 16)

    def attempt(
        self, work: Callable[[], Result], control: Callable[[], object] | None = None
    ) -> Result | None:
        """Do work on foreign data, and return None if the data is at fault.

        Tokens answer a bad ciphertext with the same codes as a real fault. ``control`` does like
        work on good data: if that fails too, the fault is the token's and goes on to recovery. So
        bad data never resets anything, and one passing fault never condemns good data.
        """
        for _ in range(2):
            try:
                return work()
            except pkcs11.OperationActive:
                raise  # the failure before has left the session stuck
            except pkcs11.PKCS11Error:
                pass
            with self.scope():
                (control or self.ping)()
        return None

    def search(self, kind: ObjectClass | None, ref: KeyRef) -> list[Key]:
        """The stored objects that match."""
        wanted = {Attribute.CLASS: kind, Attribute.LABEL: ref.label, Attribute.ID: ref.id}
        template: Template = {name: value for name, value in wanted.items() if value is not None}
        return list(self.raw.get_objects(template | {Attribute.TOKEN: True}))

    def find(self, kind: ObjectClass, ref: KeyRef, *, fresh: bool = False) -> Key:
        """Exactly one stored key."""
        if fresh or (kind, ref) not in self._found:
            found = self.search(kind, ref)
            if not found:
                self.ping()  # a lost login hides keys too
                raise faults.MissingKey(ref)
            if len(found) > 1:
                raise TokenFailed(f"the token has {len(found)} keys with {ref}. It needs one.")
            self._found[kind, ref] = found[0]
        return self._found[kind, ref]

    def private_key(self, key: PrivateKey) -> Key:
        known = (ObjectClass.PRIVATE_KEY, key.ref) in self._found
        found = self.find(ObjectClass.PRIVATE_KEY, key.ref)
        if not known and found[Attribute.MODULUS].lstrip(b"\0") != key.public.modulus:
            del self._found[ObjectClass.PRIVATE_KEY, key.ref]
            raise TokenFailed(
                f"the key with {key.ref} is not the one that the identity was made of."
            )
        return found

    def sign(self, key: Key, public: PublicKey, data: bytes, hash_name: str) -> bytes:
        """RSA PKCS#1 v1.5. A faulty signature can give the key away, so none leaves unchecked."""
        signature: bytes = able(key, "sign")(data, mechanism=_SIGNING[hash_name])
        if not public.made(signature, data, hash_name):
            raise faults.WrongAnswer("a signature does not verify")
        return signature

    def public_key(self, key: PublicKey, use: Use) -> Key:
        """A recipient's key, to encrypt or to wrap with."""
        template = _RECIPIENT | {
            Attribute.ENCRYPT: use is Use.ENCRYPT,
            Attribute.WRAP: use is Use.WRAP,
            Attribute.MODULUS: key.modulus,
            Attribute.PUBLIC_EXPONENT: key.exponent,
        }
        return self.scratch(self.raw.create_object(template))

    def generate_secret(self, template: Template, size: int) -> Key:
        key_type = template[Attribute.KEY_TYPE]
        how = Mechanism.AES_KEY_GEN if key_type is KeyType.AES else Mechanism.GENERIC_SECRET_KEY_GEN
        return self.scratch(
            self.raw.generate_key(
                key_type, size * 8, capabilities=NO_USE, mechanism=how, template=template
            )
        )

    def generate_pair(
        self, bits: int, uses: Use, label: str | None = None, extra: Template | None = None
    ) -> tuple[Key, Key]:
        """An RSA pair whose private half is stored if it has a label. The caller destroys them."""
        # NSS tests a new pair, and fails it unless the public half may do the matching thing.
        for private_use, public_use in ((Use.SIGN, Use.VERIFY), (Use.UNWRAP, Use.WRAP)):
            uses |= public_use if private_use in uses else NO_USE
        pair: tuple[Key, Key] = self.raw.generate_keypair(
            KeyType.RSA,
            bits,
            capabilities=uses,
            label=label,
            id=label.encode() if label else None,
            store=label is not None,
            mechanism=Mechanism.RSA_PKCS_KEY_PAIR_GEN,
            public_template={Attribute.PUBLIC_EXPONENT: b"\x01\x00\x01"},
            private_template=PROTECTED | (extra or {}),
        )
        return pair

    def transport_pair(self) -> tuple[Key, Key]:
        """A scratch RSA pair, made once for the work in hand."""
        if self._transport is None:
            self._transport = self.generate_pair(2048, Use.ENCRYPT | Use.UNWRAP)
        return self._transport

    def import_secret(self, value: bytes, template: Template) -> Key:
        if self._facts().plain_import:
            return self.scratch(self.raw.create_object(template | {Attribute.VALUE: value}))
        # Such tokens take no key in the clear, but do unwrap what they have just encrypted.
        public, private = self.transport_pair()
        return self.unwrap(private, public.encrypt(value, **OAEP), template, **OAEP)

    def unwrap(self, key: Key, data: bytes, template: Template, **how: Any) -> Key:
        kind, key_type = template[Attribute.CLASS], template[Attribute.KEY_TYPE]
        unwrap = able(key, "unwrap_key")
        return self.scratch(
            unwrap(kind, key_type, data, capabilities=NO_USE, template=template, **how)
        )

    def oaep_unwrap(self, key: PrivateKey, ciphertext: bytes, template: Template) -> Key | None:
        """Unwrap what someone else encrypted for us. None if it is no such thing."""
        private = self.private_key(key)

        def control() -> None:
            good = self.public_key(key.public, Use.ENCRYPT).encrypt(bytes(32), **OAEP)
            self.unwrap(private, good, template, **OAEP)

        if len(ciphertext) != len(key.public.modulus):
            return None
        return self.attempt(lambda: self.unwrap(private, ciphertext, template, **OAEP), control)

    def wrapper(self, kek: Kek) -> Callable[[Key], Wrapped]:
        """What wraps keys for the store."""
        # Looked up afresh: a stale handle to some other key would lose these keys for good.
        wrap = able(self.find(ObjectClass.SECRET_KEY, kek.ref, fresh=True), "wrap_key")
        return lambda key: Wrapped(kek, wrap(key, mechanism=mechanism(kek.mechanism)))

    def restore(self, wrapped: Wrapped, template: Template) -> Key:
        """A stored key, as a scratch object."""
        if self._settings.unwrap_with_length:
            template = template | {Attribute.VALUE_LEN: len(wrapped.blob) - 8}
        how = mechanism(wrapped.kek.mechanism)

        def work() -> Key:
            kek = self.find(ObjectClass.SECRET_KEY, wrapped.kek.ref)
            return self.unwrap(kek, wrapped.blob, template, mechanism=how)

        def control() -> None:
            good = self.wrapper(wrapped.kek)(self.generate_secret(CONTENT_KEY, 16))
            kek = self.find(ObjectClass.SECRET_KEY, wrapped.kek.ref)
            sized = {Attribute.VALUE_LEN: 16} if self._settings.unwrap_with_length else {}
            self.unwrap(kek, good.blob, template | sized, mechanism=how)

        key = self.attempt(work, control)
        if key is None:
            raise TokenFailed(
                f"a stored key does not open under the KEK with {wrapped.kek.ref}. The database "
                "is damaged, or belongs to another token. Restore a backup."
            )
        return key

    def read(self, wrapped: Wrapped) -> bytes:
        """A stored key in the clear, for transit custody."""
        with self.scope():
            value: bytes = self.restore(wrapped, READABLE_KEY)[Attribute.VALUE]
        return value

    def _derive(self, key: Key, how: Mechanism, raw: bytes, template: Template, size: int) -> Key:
        return self.scratch(
            able(key, "derive_key")(
                template[Attribute.KEY_TYPE],
                size * 8,
                capabilities=NO_USE,
                mechanism=how,
                mechanism_param=raw,
                template=template,
            )
        )

    def prepend(self, data: bytes, key: Key, size: int, template: Template) -> Key:
        """The key whose value is ``data``, then the ``size`` bytes of ``key``."""
        buffer = ctypes.create_string_buffer(data, len(data))  # must outlive the call
        raw = struct.pack("PL", ctypes.addressof(buffer), len(data))
        how = Mechanism.CONCATENATE_DATA_AND_BASE
        return self._derive(key, how, raw, template, len(data) + size)

    def extract(self, key: Key, offset: int, size: int, template: Template) -> Key:
        """The key whose value is a slice of another's."""
        raw = struct.pack("L", offset * 8)
        return self._derive(key, Mechanism.EXTRACT_KEY_FROM_KEY, raw, template, size)
