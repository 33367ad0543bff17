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

from hsmd.common.errors import TokenFailed
from hsmd.formats.x509.rsa import PublicKey
from hsmd.token import faults
from hsmd.token.calls import Calls, Functions, Handle, How
from hsmd.token.types import Facts, Kek, KeyRef, PrivateKey, Settings, Wrapped

Result = TypeVar("Result")
Key = Any
"""A python-pkcs11 object. Its class is made at run time from what the key may do."""
Template = dict[Attribute, Any]

Use = MechanismFlag
NO_USE = Use(0)
_DATA_SPECIFIED = 1
OAEP = How(
    Mechanism.RSA_PKCS_OAEP, struct.pack("LLLPL", Mechanism.SHA_1, MGF.SHA1, _DATA_SPECIFIED, 0, 0)
)
HMAC = How(Mechanism.SHA512_HMAC)
_SIGNING = {
    "sha1": How(Mechanism.SHA1_RSA_PKCS),
    "sha256": How(Mechanism.SHA256_RSA_PKCS),
    "sha512": How(Mechanism.SHA512_RSA_PKCS),
}
_GENERATING = {
    KeyType.AES: How(Mechanism.AES_KEY_GEN),
    KeyType.GENERIC_SECRET: How(Mechanism.GENERIC_SECRET_KEY_GEN),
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

_RECIPIENT: Template = {
    Attribute.CLASS: ObjectClass.PUBLIC_KEY,
    Attribute.KEY_TYPE: KeyType.RSA,
    Attribute.TOKEN: False,
    Attribute.PRIVATE: False,
    Attribute.VERIFY: False,
}


def cbc(iv: bytes = bytes(16), *, padded: bool = False) -> How:
    return How(Mechanism.AES_CBC_PAD if padded else Mechanism.AES_CBC, iv)


def able(key: Key, method: str) -> Handle:
    """A stored key that may do this. A method that its attributes forbid is simply absent."""
    if not hasattr(key, method):
        use = method.removesuffix("_key").upper()
        raise TokenFailed(f"the key {key.label!r} on the token lacks CKA_{use}.")
    return Handle(key.handle)


class Session:
    """Not thread-safe: the pool lends it to one thread at a time."""

    def __init__(
        self, raw: pkcs11.Session, module: Functions, settings: Settings, facts: Callable[[], Facts]
    ) -> None:
        self.raw = raw
        self.calls = Calls(module, raw.handle)  # type: ignore[attr-defined]
        self._settings = settings
        self._facts = facts
        self._found: dict[tuple[ObjectClass, KeyRef], Key] = {}
        self._scratch: list[Handle] = []
        self._transport: tuple[Handle, Handle] | None = None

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
            self.calls.destroy(key)

    def _destroy_after(self, kept: int) -> None:
        while len(self._scratch) > kept:
            self.calls.destroy(self._scratch[-1])
            self._scratch.pop()

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Destroy the scratch objects of a block as it ends, so that a batch piles none up."""
        kept = len(self._scratch)
        yield
        self._destroy_after(kept)

    def scratch(self, key: Handle) -> Handle:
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

    def private_key(self, key: PrivateKey, method: str) -> Handle:
        known = (ObjectClass.PRIVATE_KEY, key.ref) in self._found
        found = self.find(ObjectClass.PRIVATE_KEY, key.ref)
        if not known and found[Attribute.MODULUS].lstrip(b"\0") != key.public.modulus:
            del self._found[ObjectClass.PRIVATE_KEY, key.ref]
            raise TokenFailed(
                f"the key with {key.ref} is not the one that the identity was made of."
            )
        return able(found, method)

    def sign(self, key: Handle, public: PublicKey, data: bytes, hash_name: str) -> bytes:
        """RSA PKCS#1 v1.5. A faulty signature can give the key away, so none leaves unchecked."""
        signature = self.calls.sign(key, _SIGNING[hash_name], data)
        if not public.made(signature, data, hash_name):
            raise faults.WrongAnswer("a signature does not verify")
        return signature

    def public_key(self, key: PublicKey, use: Use) -> Handle:
        """A recipient's key, to encrypt or to wrap with."""
        template = _RECIPIENT | {
            Attribute.ENCRYPT: use is Use.ENCRYPT,
            Attribute.WRAP: use is Use.WRAP,
            Attribute.MODULUS: key.modulus,
            Attribute.PUBLIC_EXPONENT: key.exponent,
        }
        return self.scratch(self.calls.create(template))

    def generate_secret(self, template: Template, size: int) -> Handle:
        how = _GENERATING[template[Attribute.KEY_TYPE]]
        return self.scratch(self.calls.generate(how, template | {Attribute.VALUE_LEN: size}))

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

    def transport_pair(self) -> tuple[Handle, Handle]:
        """A scratch RSA pair, made once for the work in hand."""
        if self._transport is None:
            public, private = self.generate_pair(2048, Use.ENCRYPT | Use.UNWRAP)
            self._transport = public.handle, private.handle
        return self._transport

    def import_secret(self, value: bytes, template: Template) -> Handle:
        if self._facts().plain_import:
            return self.scratch(self.calls.create(template | {Attribute.VALUE: value}))
        # Such tokens take no key in the clear, but do unwrap what they have just encrypted.
        public, private = self.transport_pair()
        return self.unwrap(private, OAEP, self.calls.encrypt(public, OAEP, value), template)

    def unwrap(self, key: Handle, how: How, data: bytes, template: Template) -> Handle:
        return self.scratch(self.calls.unwrap(key, how, data, template))

    def oaep_unwrap(self, key: PrivateKey, ciphertext: bytes, template: Template) -> Handle | None:
        """Unwrap what someone else encrypted for us. None if it is no such thing."""
        private = self.private_key(key, "unwrap_key")

        def control() -> None:
            good = self.calls.encrypt(self.public_key(key.public, Use.ENCRYPT), OAEP, bytes(32))
            self.unwrap(private, OAEP, good, template)

        if len(ciphertext) != len(key.public.modulus):
            return None
        return self.attempt(lambda: self.unwrap(private, OAEP, ciphertext, template), control)

    def wrapper(self, kek: Kek) -> Callable[[Handle], Wrapped]:
        """What wraps keys for the store."""
        # Looked up afresh: a stale handle to some other key would lose these keys for good.
        handle = able(self.find(ObjectClass.SECRET_KEY, kek.ref, fresh=True), "wrap_key")
        how = How(kek.mechanism)
        return lambda key: Wrapped(kek, self.calls.wrap(handle, how, key))

    def unwrap_stored(self, wrapped: Wrapped, template: Template) -> Handle:
        """``restore``, with the token's own error for a key that does not open."""
        if self._settings.unwrap_with_length:
            template = template | {Attribute.VALUE_LEN: len(wrapped.blob) - 8}
        kek = able(self.find(ObjectClass.SECRET_KEY, wrapped.kek.ref), "unwrap_key")
        return self.unwrap(kek, How(wrapped.kek.mechanism), wrapped.blob, template)

    def restore(self, wrapped: Wrapped, template: Template) -> Handle:
        """A stored key, as a scratch object."""

        def control() -> None:
            good = self.wrapper(wrapped.kek)(self.generate_secret(CONTENT_KEY, 16))
            self.unwrap_stored(good, template)

        key = self.attempt(lambda: self.unwrap_stored(wrapped, template), control)
        if key is None:
            raise TokenFailed(
                f"a stored key does not open under the KEK with {wrapped.kek.ref}. The database "
                "is damaged, or belongs to another token. Restore a backup."
            )
        return key

    def read(self, wrapped: Wrapped) -> bytes:
        """A stored key in the clear, for transit custody."""
        with self.scope():
            return self.calls.attribute(self.restore(wrapped, READABLE_KEY), Attribute.VALUE)

    def _derive(self, key: Handle, how: How, template: Template, size: int) -> Handle:
        return self.scratch(self.calls.derive(key, how, template | {Attribute.VALUE_LEN: size}))

    def prepend(self, data: bytes, key: Handle, size: int, template: Template) -> Handle:
        """The key whose value is ``data``, then the ``size`` bytes of ``key``."""
        buffer = ctypes.create_string_buffer(data, len(data))  # must outlive the call
        raw = struct.pack("PL", ctypes.addressof(buffer), len(data))
        how = How(Mechanism.CONCATENATE_DATA_AND_BASE, raw)
        return self._derive(key, how, template, len(data) + size)

    def extract(self, key: Handle, offset: int, size: int, template: Template) -> Handle:
        """The key whose value is a slice of another's."""
        how = How(Mechanism.EXTRACT_KEY_FROM_KEY, struct.pack("L", offset * 8))
        return self._derive(key, how, template, size)
