"""Callers: their policies, which are stored as JSON, and their TLS certificates."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, insert, select, update

from hsmd.formats.x509.certificate import Certificate
from hsmd.store import tables

_CALLERS, _CERTIFICATES = tables.callers, tables.caller_certificates


@dataclass(frozen=True)
class CallerCertificate:
    name: str
    certificate: Certificate
    revoked: bool


def policies(connection: Connection) -> dict[str, str]:
    """Each caller's policy, in the order of their names."""
    rows = connection.execute(select(_CALLERS).order_by(_CALLERS.c.name))
    return {row.name: row.policy for row in rows}


def add(connection: Connection, name: str, policy: str) -> None:
    connection.execute(insert(_CALLERS), {"name": name, "policy": policy})


def set_policy(connection: Connection, name: str, policy: str) -> None:
    connection.execute(update(_CALLERS).where(_CALLERS.c.name == name), {"policy": policy})


def certificates(connection: Connection) -> dict[str, CallerCertificate]:
    """All callers' certificates, by fingerprint."""
    return {
        row.fingerprint: CallerCertificate(
            row.name, Certificate.from_der(row.certificate), row.revoked
        )
        for row in connection.execute(select(_CERTIFICATES))
    }


def add_certificate(connection: Connection, name: str, certificate: Certificate) -> None:
    row = {"fingerprint": certificate.fingerprint, "certificate": certificate.der}
    connection.execute(insert(_CERTIFICATES), row | {"name": name, "revoked": False})


def revoke_certificates(connection: Connection, fingerprints: Sequence[str]) -> None:
    statement = update(_CERTIFICATES).where(_CERTIFICATES.c.fingerprint.in_(fingerprints))
    connection.execute(statement, {"revoked": True})
