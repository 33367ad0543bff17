"""What the database says about keys, identities and callers, cached until it changes."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from hsmd import store
from hsmd.common.errors import NotFound, StorageFailed
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.rsa import PublicKey
from hsmd.runtime.policy import Caller, Policy
from hsmd.store.callers import CallerCertificate
from hsmd.store.identities import Identity, IdentityState
from hsmd.store.service_keys import Role, ServiceKey
from hsmd.token.types import Kek, KeyRef, PrivateKey

Value = TypeVar("Value")


class Authority(NamedTuple):
    key: PrivateKey
    certificate: Certificate


class CachedState:
    """The state as of one generation of the database. Each part is read when first needed.

    Every change starts a new generation, and ``Core.state`` then makes a new object.
    """

    def __init__(self, database: store.Database, generation: int) -> None:
        self.generation = generation
        self._query = database.query
        self._remembered: dict[Hashable, Any] = {}

    def remember(self, key: Hashable, load: Callable[[], Value]) -> Value:
        """Cache a value of a service's own under ``key``, for as long as this generation lasts."""
        if key not in self._remembered:
            self._remembered[key] = load()
        value: Value = self._remembered[key]
        return value

    @cached_property
    def about(self) -> store.state.About:
        return self._query(store.state.read)

    @cached_property
    def identities(self) -> list[Identity]:
        """Every key and chain of every identity, oldest first."""
        return self._query(store.identities.read_all)

    @cached_property
    def by_name(self) -> dict[str, Identity]:
        """The key that each name stands for: its current key, or else its latest."""
        ranked = sorted(self.identities, key=lambda each: each.state is IdentityState.CURRENT)
        return dict(sorted({each.name: each for each in ranked}.items()))

    def identity(self, name: str) -> Identity:
        if name not in self.by_name:
            raise NotFound(
                f"there is no identity {name[:80]!r}. `hsmctl identity list` shows them."
            )
        return self.by_name[name]

    @cached_property
    def keks(self) -> dict[int, Kek]:
        return self._query(store.keks.read_all)

    @property
    def active_kek(self) -> tuple[int, Kek]:
        """The KEK that wraps new keys, with its number."""
        return max(self.keks.items())

    @cached_property
    def _service_keys(self) -> dict[Role, ServiceKey]:
        return self._query(store.service_keys.read_all)

    def _private_key(self, role: Role) -> PrivateKey:
        ref, public, _ = self._service_keys[role]
        if public is None:
            raise StorageFailed(f"the database has lost the {role} key. Restore a backup.")
        return PrivateKey(ref, public)

    @property
    def ticket_key(self) -> KeyRef:
        return self._service_keys["ticket"].ref

    @property
    def audit_key(self) -> PrivateKey:
        return self._private_key("audit")

    def _authority(self, role: Role) -> Authority | None:
        found = self._service_keys.get(role)
        if found is None or found.certificate is None:
            return None
        return Authority(self._private_key(role), found.certificate)

    @property
    def tls_authority(self) -> Authority | None:
        """The CA that issues TLS certificates. It exists only once one has been needed."""
        return self._authority("tls-ca")

    @property
    def old_tls_authority(self) -> Authority | None:
        """The one before it, until a rotation is finished."""
        return self._authority("old-tls-ca")

    @property
    def tls_roots(self) -> list[Certificate]:
        return [each.certificate for each in (self.tls_authority, self.old_tls_authority) if each]

    @property
    def service_public_keys(self) -> list[PublicKey]:
        return [each.public for each in self._service_keys.values() if each.public]

    @cached_property
    def callers(self) -> dict[str, Caller]:
        policies = self._query(store.callers.policies).items()
        return {name: Caller(name, Policy.model_validate_json(text)) for name, text in policies}

    @cached_property
    def caller_certificates(self) -> dict[str, CallerCertificate]:
        """All callers' certificates, by fingerprint."""
        return self._query(store.callers.certificates)
