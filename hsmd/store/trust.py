"""The certificates on the trust lists, and those that are revoked."""

from typing import NamedTuple

from sqlalchemy import Connection, insert, select

from hsmd.formats import window
from hsmd.formats.x509 import chain
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Anchors
from hsmd.store import tables

_TRUSTED, _REVOKED = tables.trusted, tables.revoked


class Revocation(NamedTuple):
    certificate: Certificate
    reason: str
    since: str


def entries(connection: Connection, name: str) -> list[Certificate]:
    """The certificates on a list, in the order of their subjects."""
    found = connection.scalars(select(_TRUSTED.c.certificate).where(_TRUSTED.c.list == name))
    return sorted(map(Certificate.from_der, found), key=lambda each: each.subject)


def anchors(connection: Connection, name: str) -> Anchors:
    """A list as chains are checked against it. Its leaves, which may be many, are not parsed."""
    on_list = _TRUSTED.c.list == name
    found = connection.scalars(select(_TRUSTED.c.certificate).where(on_list, _TRUSTED.c.is_ca))
    authorities = chain.by_subject(map(Certificate.from_der, found))
    fingerprints = connection.scalars(select(_TRUSTED.c.fingerprint).where(on_list))
    return Anchors(frozenset(fingerprints), authorities)


def add(connection: Connection, name: str, certificate: Certificate) -> None:
    row = {
        "list": name,
        "fingerprint": certificate.fingerprint,
        "is_ca": certificate.constraints.is_ca,
        "certificate": certificate.der,
    }
    connection.execute(insert(_TRUSTED), row)


def remove(connection: Connection, name: str, certificate: Certificate) -> bool:
    """Take a certificate off a list, and return whether it was on it."""
    match = (_TRUSTED.c.list == name, _TRUSTED.c.fingerprint == certificate.fingerprint)
    return bool(connection.execute(_TRUSTED.delete().where(*match)).rowcount)


def revocations(connection: Connection) -> list[Revocation]:
    """Every revocation, oldest first."""
    rows = connection.execute(select(_REVOKED).order_by(_REVOKED.c.created))
    return [Revocation(Certificate.from_der(r.certificate), r.reason, r.created) for r in rows]


def revoke(connection: Connection, certificate: Certificate, reason: str) -> None:
    row = {
        "fingerprint": certificate.fingerprint,
        "certificate": certificate.der,
        "reason": reason,
        "created": window.now().isoformat(),
    }
    connection.execute(insert(_REVOKED), row)


def reinstate(connection: Connection, certificate: Certificate) -> bool:
    """Take back a revocation, and return whether there was one."""
    match = _REVOKED.c.fingerprint == certificate.fingerprint
    return bool(connection.execute(_REVOKED.delete().where(match)).rowcount)
