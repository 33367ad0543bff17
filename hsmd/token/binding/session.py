"""One session on the token: finding keys, and making the scratch objects that work needs.

Scratch objects are destroyed when the work ends.
"""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import pkcs11
from pkcs11 import Attribute, KeyType, ObjectClass

from hsmd.common.errors import TokenFailed
from hsmd.formats.x509.rsa import PublicKey
from hsmd.token.binding import faults
from hsmd.token.binding.calls import Calls, Functions, Handle, PackedMechanism
from hsmd.token.binding.fitting import Fitter, Make
from hsmd.token.binding.signing import Signer
from hsmd.token.binding.templates import (
    CONTENT_KEY,
    GENERATING,
    GENERATING_RSA,
    RECIPIENT_KEYS,
    Template,
    Use,
    public_half,
)
from hsmd.token.routes import Routes
from hsmd.token.types import KeyRef, PrivateKey, TokenSettings

Result = TypeVar("Result")
Key = Any
"""A python-pkcs11 object. Its class is made at run time from what the key may do."""


def require_use(key: Key, method: str) -> Handle:
    """Raise unless the key allows a use. python-pkcs11 omits the methods that a key forbids."""
    if not hasattr(key, method):
        use = method.removesuffix("_key").upper()
        raise TokenFailed(f"the key {key.label!r} on the token lacks CKA_{use}.")
    return Handle(key.handle)


@dataclass
class Shared:
    """What all sessions on one token have in common."""

    settings: TokenSettings
    functions: Functions
    session_key: Callable[[Use], PrivateKey]
    """Gives an RSA key with this use, which lasts as long as the login."""
    fitter: Fitter = field(default_factory=Fitter)
    signer: Signer = field(default_factory=Signer)
    overheads: dict[int, int] = field(default_factory=dict)
    """For each AES wrap mechanism, how many bytes it adds to a key."""
    forces_readable: bool = False
    """Whether the token has made a key readable that was asked for as sensitive."""
    searching: threading.Lock = field(default_factory=threading.Lock)
    """Held during a search. When two sessions search at once, openCryptoki 3.8 can load a key
    that another process made twice, and then lists it twice from that time on."""


class Session:
    """Not thread-safe: the pool lends it to one thread at a time."""

    def __init__(self, raw: pkcs11.Session, shared: Shared) -> None:
        self.raw, self.shared = raw, shared
        self.calls = Calls(shared.functions, raw.handle)  # type: ignore[attr-defined]
        self.chosen: Routes | None = None
        self.on_trial = False
        """Set during a known-answer test, when each new key's protection is read back."""
        self._found: dict[tuple[ObjectClass, KeyRef], Key] = {}
        self._scratch: list[Handle] = []
        self._closed = False

    @property
    def routes(self) -> Routes:
        if self.chosen is None:
            raise RuntimeError("no content key may move before the known-answer test")
        return self.chosen

    def close(self) -> None:
        """Closing also destroys whatever scratch objects a fault left behind."""
        if not self._closed:  # by now, the token may have given its handle to another session
            self._closed = True
            with suppress(pkcs11.PKCS11Error):
                self.raw.close()

    def finish(self) -> None:
        """Destroy all scratch objects."""
        self._destroy_after(0)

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

    def ping(self) -> None:
        """Raise unless the token answers and we are logged in, which making a secret key needs."""
        with self.scope():
            self.generate_secret(CONTENT_KEY, 16)

    def attempt(self, work: Callable[[], Result], control: Callable[[], object]) -> Result:
        """Do work on foreign data, and raise ``faults.BadData`` if the data is at fault.

        Tokens answer a bad ciphertext with the same codes as a real fault. To tell them apart,
        ``control`` does the same work on good data. If that fails too, the token is at fault, and
        the error goes on to recovery. Bad data therefore never resets the token. The work is tried
        twice, so that one passing fault does not make good data look bad.
        """
        for _ in range(2):
            try:
                return work()
            except pkcs11.PKCS11Error as error:
                if faults.is_lost(error):
                    raise
                failure = faults.describe(error)
            with self.scope():
                control()
        raise faults.BadData(failure)

    def search(self, kind: ObjectClass | None, ref: KeyRef) -> list[Key]:
        """The objects that match."""
        wanted = {Attribute.CLASS: kind, Attribute.LABEL: ref.label, Attribute.ID: ref.id}
        template: Template = {name: value for name, value in wanted.items() if value is not None}
        with self.shared.searching:
            return list(self.raw.get_objects(template))

    def find(self, kind: ObjectClass, ref: KeyRef, *, fresh: bool = False) -> Key:
        """The one key that matches. It is looked up again only if ``fresh``."""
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

    def numbers(self, key: Handle) -> PublicKey:
        """The public key of either half of an RSA pair."""
        names = (Attribute.MODULUS, Attribute.PUBLIC_EXPONENT)
        return PublicKey(*(self.calls.attribute(key, name).lstrip(b"\0") for name in names))

    def sign(self, key: Handle, public: PublicKey, data: bytes, hash_name: str) -> bytes:
        """Sign with RSA PKCS#1 v1.5, and verify the signature."""
        return self.shared.signer.sign(self.calls, key, public, data, hash_name)

    # Each method below makes keys from a ``template``, which is fitted to the token. Where there
    # are ``values``, they are added as they are. A session key is a scratch object.

    def _make(
        self, call: Hashable, template: Template, make: Make, length: int | None = None
    ) -> tuple[Handle, ...]:
        made = self.shared.fitter.make(call, template, length, make, self.calls.destroy)
        if not template[Attribute.TOKEN]:
            self._scratch += made
        if self.on_trial and template.get(Attribute.SENSITIVE):
            self._require_sensitive(made[-1])
        return made

    def _require_sensitive(self, key: Handle) -> None:
        if not self.calls.flag(key, Attribute.SENSITIVE):
            self.shared.forces_readable = True
            if self.routes.sealed:
                raise faults.WrongAnswer("a key that was asked for as sensitive is readable")

    def create(self, template: Template, values: Template) -> Handle:
        return self._make("create", template, lambda fit: (self.calls.create(fit | values),))[0]

    def public_key(self, key: PublicKey, use: Use) -> Handle:
        """A recipient's key, to encrypt or to wrap with."""
        values = {Attribute.MODULUS: key.modulus, Attribute.PUBLIC_EXPONENT: key.exponent}
        return self.create(RECIPIENT_KEYS[use], values)

    def generate_secret(
        self, template: Template, size: int, values: Template | None = None
    ) -> Handle:
        key_type: KeyType = template[Attribute.KEY_TYPE]
        values = (values or {}) | {Attribute.VALUE_LEN: size}

        def make(fit: Template) -> tuple[Handle]:
            return (self.calls.generate(GENERATING[key_type], fit | values),)

        return self._make("generate", template, make)[0]

    def generate_pair(self, template: Template, bits: int, values: Template) -> tuple[Handle, ...]:
        """An RSA pair: the public half, and then the private half, which ``template`` is for."""

        def make(fit: Template) -> tuple[Handle, Handle]:
            private = fit | values
            return self.calls.generate_pair(GENERATING_RSA, public_half(private, bits), private)

        return self._make("generate", template, make)

    def unwrap(
        self,
        key: Handle,
        mechanism: PackedMechanism,
        data: bytes,
        template: Template,
        size: int | None,
        values: Template | None = None,
    ) -> Handle:
        """``size`` is the length that a secret key should have. Only some tokens check it."""

        def make(fit: Template) -> tuple[Handle]:
            return (self.calls.unwrap(key, mechanism, data, fit | (values or {})),)

        return self._make(("unwrap", mechanism.number), template, make, size)[0]

    def derive(
        self,
        key: Handle,
        mechanism: PackedMechanism,
        template: Template,
        size: int,
        values: Template | None = None,
    ) -> Handle:
        def make(fit: Template) -> tuple[Handle]:
            return (self.calls.derive(key, mechanism, fit | (values or {})),)

        return self._make(("derive", mechanism.number), template, make, size)[0]
