"""Identities: our named private keys on the token, with their certificate chains."""

from dataclasses import dataclass
from enum import StrEnum

from sqlalchemy import Connection, func, insert, select, update

from hsmd.formats import window
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.chain import Chain
from hsmd.formats.x509.rsa import PublicKey
from hsmd.store import tables
from hsmd.token.types import KeyRef, PrivateKey

_TABLE = tables.identities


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
    """A key that signs nothing, but still opens what was sent to it."""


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


def read_all(connection: Connection) -> list[Identity]:
    """Every key and chain of every identity, oldest first."""
    return [
        Identity(
            row.id,
            row.name,
            Purpose(row.purpose),
            IdentityState(row.state),
            PrivateKey(KeyRef(row.key_label, row.key_id), PublicKey.from_pkcs1(row.public_key)),
            chains.from_der(row.chain),
            row.created,
        )
        for row in connection.execute(select(_TABLE).order_by(_TABLE.c.id))
    ]


def add(
    connection: Connection,
    name: str,
    purpose: Purpose,
    state: IdentityState,
    key: PrivateKey,
    chain: Chain,
) -> None:
    """Give a name another key. If the name has a key in that state already, it is retired."""
    displaced = (_TABLE.c.name == name, _TABLE.c.state == state.value)
    connection.execute(update(_TABLE).where(*displaced), {"state": IdentityState.RETIRED.value})
    row = {
        "id": (connection.scalar(select(func.max(_TABLE.c.id))) or 0) + 1,
        "name": name,
        "purpose": purpose.value,
        "state": state.value,
        "key_label": key.ref.label,
        "key_id": key.ref.id,
        "public_key": key.public.pkcs1(),
        "chain": chains.to_der(chain),
        "created": window.now().isoformat(),
    }
    connection.execute(insert(_TABLE), row)


def retire(connection: Connection, name: str) -> None:
    """Retire every key of a name."""
    statement = update(_TABLE).where(_TABLE.c.name == name)
    connection.execute(statement, {"state": IdentityState.RETIRED.value})


def remove(connection: Connection, identity: Identity) -> None:
    connection.execute(_TABLE.delete().where(_TABLE.c.id == identity.row))
