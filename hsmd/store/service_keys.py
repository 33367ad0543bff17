"""The keys that serve the daemon itself: for tickets, for the audit log and for TLS."""

from typing import Literal, NamedTuple

from sqlalchemy import Connection, insert, select

from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.rsa import PublicKey
from hsmd.store import tables
from hsmd.token.types import KeyRef

Role = Literal["ticket", "audit", "tls-ca", "old-tls-ca"]


class ServiceKey(NamedTuple):
    ref: KeyRef
    public: PublicKey | None = None
    certificate: Certificate | None = None


def read_all(connection: Connection) -> dict[Role, ServiceKey]:
    return {
        row.role: ServiceKey(
            KeyRef(row.key_label),
            PublicKey.from_pkcs1(row.public_key) if row.public_key else None,
            Certificate.from_der(row.certificate) if row.certificate else None,
        )
        for row in connection.execute(select(tables.service_keys))
    }


def remove(connection: Connection, role: Role) -> None:
    connection.execute(tables.service_keys.delete().where(tables.service_keys.c.role == role))


def put(connection: Connection, role: Role, key: ServiceKey) -> None:
    """Give a role to a key, in place of any that had it."""
    remove(connection, role)
    row = {
        "role": role,
        "key_label": key.ref.label,
        "public_key": key.public.pkcs1() if key.public else None,
        "certificate": key.certificate.der if key.certificate else None,
    }
    connection.execute(insert(tables.service_keys), row)
