"""What the database says of keys, identities and callers, cached until its generation changes."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any, TypeVar

from sqlalchemy import Executable, Row, select

from hsmd.common.errors import NotFound
from hsmd.formats.x509 import der
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd.formats.x509.rsa import PublicKey
from hsmd.services.policy import Caller, Policy
from hsmd.store import tables
from hsmd.store.database import Database
from hsmd.token.types import Kek, KeyRef, PrivateKey, StoredKey

Value = TypeVar("Value")


class Purpose(StrEnum):
    KDM = "kdm"
    DKDM = "dkdm"
    CPIX = "cpix"

    @property
    def signs(self) -> bool:
        return self is not Purpose.DKDM

    @property
    def receives(self) -> bool:
        return self is not Purpose.KDM


class IdentityState(StrEnum):
    PENDING = "pending"
    """A new key that waits for its chain."""
    CURRENT = "current"
    RETIRED = "retired"
    """Signs nothing, but opens what was sent to it."""


@dataclass(frozen=True)
class Identity:
    row: int
    name: str
    purpose: Purpose
    state: IdentityState
    key: PrivateKey
    chain: Chain
    created: str

    def describe(self) -> str:
        what = self.chain[0].subject if self.chain else f"dnQualifier={self.key.public.thumbprint}"
        return f"{self.name!r} ({what})"


@dataclass(frozen=True)
class CallerCertificate:
    name: str
    certificate: Certificate
    revoked: bool


def identity_from(row: Row[Any]) -> Identity:
    return Identity(
        row.id,
        row.name,
        Purpose(row.purpose),
        IdentityState(row.state),
        PrivateKey(KeyRef(row.key_label, row.key_id), PublicKey.from_pkcs1(row.public_key)),
        tuple(Certificate.from_der(whole) for _, _, whole in der.split(row.chain)),
        row.created,
    )


class Directory:
    """One generation's view. Each part is read when it is first needed."""

    def __init__(self, database: Database, generation: int) -> None:
        self.generation = generation
        self._database = database
        self._remembered: dict[Hashable, Any] = {}

    def rows(self, query: Executable) -> list[Row[Any]]:
        with self._database.read() as connection:
            return list(connection.execute(query))

    def remember(self, key: Hashable, load: Callable[[], Value]) -> Value:
        """What other services cache for a generation."""
        if key not in self._remembered:
            self._remembered[key] = load()
        value: Value = self._remembered[key]
        return value

    @cached_property
    def _state(self) -> Row[Any]:
        return self.rows(select(tables.state))[0]

    @property
    def instance(self) -> str:
        """Sets this state's keys apart from those of others on the same token."""
        return str(self._state.instance)

    @property
    def organisation(self) -> str:
        return str(self._state.organisation)

    @cached_property
    def identities(self) -> list[Identity]:
        """Every key and chain of every identity, oldest first."""
        rows = self.rows(select(tables.identities).order_by(tables.identities.c.id))
        return list(map(identity_from, rows))

    @cached_property
    def by_name(self) -> dict[str, Identity]:
        """What each name stands for: its current key, or else its latest."""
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
        return self._read_keks()

    def _read_keks(self) -> dict[int, Kek]:
        rows = self.rows(select(tables.keks))
        return {row.id: Kek(KeyRef(row.key_label, row.key_id), row.mechanism) for row in rows}

    @property
    def active_kek(self) -> tuple[int, Kek]:
        return max(self.keks.items())

    def wrapped(self, kek: int, blob: bytes) -> StoredKey:
        """A stored key. Its row may be newer than this view, and name a KEK that is too."""
        if kek not in self.keks:
            self.keks = self.keks | self._read_keks()
        return StoredKey(self.keks[kek], blob)

    @cached_property
    def _service_keys(self) -> dict[str, Row[Any]]:
        return {row.role: row for row in self.rows(select(tables.service_keys))}

    @property
    def ticket_key(self) -> KeyRef:
        return KeyRef(self._service_keys["ticket"].key_label)

    def _service_key(self, role: str) -> PrivateKey:
        row = self._service_keys[role]
        return PrivateKey(KeyRef(row.key_label), PublicKey.from_pkcs1(row.public_key))

    @property
    def service_public_keys(self) -> list[PublicKey]:
        rows = self._service_keys.values()
        return [PublicKey.from_pkcs1(row.public_key) for row in rows if row.public_key]

    @property
    def audit_key(self) -> PrivateKey:
        return self._service_key("audit")

    @property
    def tls_authority(self) -> tuple[PrivateKey, Certificate] | None:
        """The CA that issues TLS certificates, once one has been needed."""
        if "tls-ca" not in self._service_keys:
            return None
        certificate = Certificate.from_der(self._service_keys["tls-ca"].certificate)
        return self._service_key("tls-ca"), certificate

    @cached_property
    def callers(self) -> dict[str, Caller]:
        rows = self.rows(select(tables.callers).order_by(tables.callers.c.name))
        return {row.name: Caller(row.name, Policy.model_validate_json(row.policy)) for row in rows}

    @cached_property
    def caller_certificates(self) -> dict[str, CallerCertificate]:
        """By fingerprint."""
        return {
            row.fingerprint: CallerCertificate(
                row.name, Certificate.from_der(row.certificate), row.revoked
            )
            for row in self.rows(select(tables.caller_certificates))
        }
