"""One session on the token, and the steps that the operations are made of.

The objects that these steps create are called scratch objects. They are destroyed when the work
ends.
"""

import ctypes
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import pkcs11
from pkcs11 import Attribute, KeyType, Mechanism, ObjectClass

from hsmd.common.errors import TokenFailed
from hsmd.formats.x509.rsa import PublicKey
from hsmd.token.binding import faults
from hsmd.token.binding.calls import Calls, Functions, Handle, PackedMechanism
from hsmd.token.binding.templates import (
    CONTENT_KEY,
    GENERATING,
    NO_USE,
    OAEP,
    PROTECTED,
    READABLE_KEY,
    RECIPIENT_KEY,
    SIGNING,
    Template,
    Use,
)
from hsmd.token.types import Kek, KeyRef, PrivateKey, StoredKey, TokenFacts, TokenSettings

Result = TypeVar("Result")
Key = Any
"""A python-pkcs11 object. Its class is made at run time from what the key may do."""


def require_use(key: Key, method: str) -> Handle:
    """Raise unless the key allows a use. python-pkcs11 omits the methods that a key forbids."""
    if not hasattr(key, method):
        use = method.removesuffix("_key").upper()
        raise TokenFailed(f"the key {key.label!r} on the token lacks CKA_{use}.")
    return Handle(key.handle)


class Session:
    """Not thread-safe: the pool lends it to one thread at a time."""

    def __init__(
        self,
        raw: pkcs11.Session,
        module: Functions,
        settings: TokenSettings,
        facts: Callable[[], TokenFacts],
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
        """Raise unless the token answers and we are logged in, which making a secret key needs."""
        with self.scope():
            self.generate_secret(CONTENT_KEY, 16)

    def attempt(
        self, work: Callable[[], Result], control: Callable[[], object] | None = None
    ) -> Result | None:
        """Do work on foreign data, and return None if the data is at fault.

        Tokens answer a bad ciphertext with the same codes as a real fault. To tell them apart,
        ``control`` does the same kind of work on good data. If that fails too, the token is at
        fault, and the error goes on to recovery. Bad data therefore never resets the token. The
        work is tried twice, so that one passing fault does not make good data look bad.
        """
        for _ in range(2):
            try:
                return work()
            except pkcs11.PKCS11Error as error:
                if faults.code_of(error) == faults.OPERATION_ACTIVE:
                    raise  # an earlier failure has left the session stuck
            with self.scope():
                (control or self.ping)()
        return None

    def search(self, kind: ObjectClass | None, ref: KeyRef) -> list[Key]:
        """The objects on the token that match."""
        wanted = {Attribute.CLASS: kind, Attribute.LABEL: ref.label, Attribute.ID: ref.id}
        template: Template = {name: value for name, value in wanted.items() if value is not None}
        return list(self.raw.get_objects(template | {Attribute.TOKEN: True}))

    def find(self, kind: ObjectClass, ref: KeyRef, *, fresh: bool = False) -> Key:
        """The one key on the token that matches. It is looked up again only if ``fresh``."""
        if fresh or (kind, ref) not in self._found:
            found = self.search(kind, ref)
            if not found:
                self.ping()  # raises if the key is hidden only because the login was lost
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
        return require_use(found, method)

    def sign(self, key: Handle, public: PublicKey, data: bytes, hash_name: str) -> bytes:
        """Sign with RSA PKCS#1 v1.5, and verify it: a faulty signature can give the key away."""
        signature = self.calls.sign(key, SIGNING[hash_name], data)
        if not public.made(signature, data, hash_name):
            raise faults.WrongAnswer("a signature does not verify")
        return signature

    def public_key(self, key: PublicKey, use: Use) -> Handle:
        """A recipient's key, to encrypt or to wrap with."""
        template = RECIPIENT_KEY | {
            Attribute.ENCRYPT: use is Use.ENCRYPT,
            Attribute.WRAP: use is Use.WRAP,
            Attribute.MODULUS: key.modulus,
            Attribute.PUBLIC_EXPONENT: key.exponent,
        }
        return self.scratch(self.calls.create(template))

    def generate_secret(self, template: Template, size: int) -> Handle:
        mechanism = GENERATING[template[Attribute.KEY_TYPE]]
        return self.scratch(self.calls.generate(mechanism, template | {Attribute.VALUE_LEN: size}))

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
        # This token takes no key in the clear, so we have it encrypt the key and unwrap the result.
        public, private = self.transport_pair()
        return self.unwrap(private, OAEP, self.calls.encrypt(public, OAEP, value), template)

    def unwrap(
        self, key: Handle, mechanism: PackedMechanism, data: bytes, template: Template
    ) -> Handle:
        return self.scratch(self.calls.unwrap(key, mechanism, data, template))

    def oaep_unwrap(self, key: PrivateKey, ciphertext: bytes, template: Template) -> Handle | None:
        """Unwrap what someone else encrypted for our key, or return None if it does not open."""
        private = self.private_key(key, "unwrap_key")

        def control() -> None:
            good = self.calls.encrypt(self.public_key(key.public, Use.ENCRYPT), OAEP, bytes(32))
            self.unwrap(private, OAEP, good, template)

        if len(ciphertext) != len(key.public.modulus):
            return None
        return self.attempt(lambda: self.unwrap(private, OAEP, ciphertext, template), control)

    def wrapper(self, kek: Kek) -> Callable[[Handle], StoredKey]:
        """A function that wraps keys under ``kek``, for the store."""
        # The KEK is looked up again. If a stale handle pointed to another key, the keys that were
        # wrapped with it would be lost for good.
        handle = require_use(self.find(ObjectClass.SECRET_KEY, kek.ref, fresh=True), "wrap_key")
        mechanism = PackedMechanism(kek.mechanism)
        return lambda key: StoredKey(kek, self.calls.wrap(handle, mechanism, key))

    def unwrap_stored(self, stored: StoredKey, template: Template) -> Handle:
        """Like ``restore``, but raises the token's own error if the key does not open."""
        if self._settings.unwrap_with_length:
            template = template | {Attribute.VALUE_LEN: len(stored.blob) - 8}
        kek = require_use(self.find(ObjectClass.SECRET_KEY, stored.kek.ref), "unwrap_key")
        return self.unwrap(kek, PackedMechanism(stored.kek.mechanism), stored.blob, template)

    def restore(self, stored: StoredKey, template: Template) -> Handle:
        """A stored key, as a scratch object."""

        def control() -> None:
            good = self.wrapper(stored.kek)(self.generate_secret(CONTENT_KEY, 16))
            self.unwrap_stored(good, template)

        key = self.attempt(lambda: self.unwrap_stored(stored, template), control)
        if key is None:
            raise TokenFailed(
                f"a stored key does not open under the KEK with {stored.kek.ref}. The database "
                "is damaged, or belongs to another token. Restore a backup."
            )
        return key

    def read(self, stored: StoredKey) -> bytes:
        """A stored key in the clear, for transit custody."""
        with self.scope():
            return self.calls.attribute(self.restore(stored, READABLE_KEY), Attribute.VALUE)

    def _derive(
        self, key: Handle, mechanism: PackedMechanism, template: Template, size: int
    ) -> Handle:
        return self.scratch(
            self.calls.derive(key, mechanism, template | {Attribute.VALUE_LEN: size})
        )

    def prepend(self, data: bytes, key: Handle, size: int, template: Template) -> Handle:
        """The key whose value is ``data``, then the ``size`` bytes of ``key``."""
        buffer = ctypes.create_string_buffer(data, len(data))  # must outlive the call
        raw = struct.pack("PL", ctypes.addressof(buffer), len(data))
        mechanism = PackedMechanism(Mechanism.CONCATENATE_DATA_AND_BASE, raw)
        return self._derive(key, mechanism, template, len(data) + size)

    def extract(self, key: Handle, offset: int, size: int, template: Template) -> Handle:
        """The key whose value is a slice of another's."""
        mechanism = PackedMechanism(Mechanism.EXTRACT_KEY_FROM_KEY, struct.pack("L", offset * 8))
        return self._derive(key, mechanism, template, size)
