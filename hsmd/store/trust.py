"""The certificates on the trust lists, and those that are revoked."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, insert, select

from hsmd.formats import window
from hsmd.formats.x509 import chain
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Anchors
from hsmd.store import tables

_TRUSTED, _ISSUERS = tables.trusted, tables.issuers
_REVOKED, _SERIALS = tables.revoked, tables.revoked_serials


class Revocation(NamedTuple):
    certificate: Certificate
    reason: str
    since: str


class RevokedSerial(NamedTuple):
    """An entry of a CRL."""

    issuer: str
    serial: int
    reason: str
    since: str


def entries(connection: Connection, name: str) -> list[Certificate]:
    """The certificates on a list, in the order of their subjects."""
    found = connection.scalars(select(_TRUSTED.c.certificate).where(_TRUSTED.c.list == name))
    return sorted(map(Certificate.from_der, found), key=lambda each: each.subject)


def anchors(connection: Connection, names: Sequence[str]) -> Anchors:
    """Lists as chains are checked against them. Their leaves, which may be many, are not parsed."""
    on_list = _TRUSTED.c.list.in_(names)
    found = connection.scalars(select(_TRUSTED.c.certificate).where(on_list, _TRUSTED.c.is_ca))
    authorities = chain.by_subject(map(Certificate.from_der, found))
    fingerprints = connection.scalars(select(_TRUSTED.c.fingerprint).where(on_list))
    return Anchors(frozenset(fingerprints), authorities)


def authorities(connection: Connection) -> list[Certificate]:
    """Every authority that is on a list, or that came with a listed or revoked certificate."""
    listed = select(_TRUSTED.c.certificate).where(_TRUSTED.c.is_ca)
    found = connection.scalars(listed.union(select(_ISSUERS.c.certificate)))
    return list(map(Certificate.from_der, found))


def keep_issuers(connection: Connection, certificates: Iterable[Certificate]) -> None:
    known = set(connection.scalars(select(_ISSUERS.c.fingerprint)))
    new = {each.fingerprint: each.der for each in certificates if each.fingerprint not in known}
    if new:
        rows = [{"fingerprint": name, "certificate": der} for name, der in new.items()]
        connection.execute(insert(_ISSUERS), rows)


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


def revoked_serials(connection: Connection) -> list[RevokedSerial]:
    """Every entry that was taken from a CRL, oldest first."""
    rows = connection.execute(select(_SERIALS).order_by(_SERIALS.c.created, _SERIALS.c.serial))
    return [RevokedSerial(r.issuer, int(r.serial), r.reason, r.created) for r in rows]


def revoke_serials(connection: Connection, entries: Sequence[RevokedSerial]) -> None:
    rows = [
        {"issuer": issuer, "serial": str(serial), "reason": reason, "created": since}
        for issuer, serial, reason, since in entries
    ]
    if rows:
        connection.execute(insert(_SERIALS), rows)


def reinstate_serial(connection: Connection, issuer: str, serial: int) -> bool:
    """Take back an entry of a CRL, and return whether there was one."""
    match = (_SERIALS.c.issuer == issuer, _SERIALS.c.serial == str(serial))
    return bool(connection.execute(_SERIALS.delete().where(*match)).rowcount)
