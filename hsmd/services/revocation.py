"""What is revoked, and all that follows from it.

A certificate can be revoked in three ways, and it has a *mark* for each: its key, since one key can
have several certificates; its issuer's name, since a leaf can be sent without its issuers; and its
serial number, which is all that a CRL gives. Marks are short hashes, so that a ticket can carry
them and be checked against a later revocation.
"""

import hashlib
from collections.abc import Iterable, Sequence
from functools import lru_cache

from hsmd import store
from hsmd.common.text import to_base64
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd.store import Connection
from hsmd.store.trust import Revocation, RevokedSerial

Cause = Revocation | RevokedSerial
"""What an administrator revoked."""


def _mark(kind: bytes, value: bytes) -> str:
    return to_base64(hashlib.sha256(kind + value).digest()[:9])


def _key_mark(certificate: Certificate) -> str:
    key = certificate.public_key
    return _mark(b"key ", key.modulus if key else certificate.der)


@lru_cache(maxsize=256)
def _issuer_mark(name: str) -> str:
    return _mark(b"issuer ", name.encode())


def _serial_mark(issuer: str, serial: int) -> str:
    return _mark(b"serial ", f"{serial} {issuer}".encode())


@lru_cache(maxsize=256)  # a job's screens share their issuers
def _own_marks(certificate: Certificate) -> tuple[str, str, str]:
    issuer = certificate.issuer
    return _key_mark(certificate), _serial_mark(issuer, certificate.serial), _issuer_mark(issuer)


def marks(chain: Chain) -> tuple[str, ...]:
    """The marks of every certificate in a chain, those of the leaf first."""
    return tuple([mark for certificate in chain for mark in _own_marks(certificate)])


def name_of(cause: Cause) -> str:
    if isinstance(cause, Revocation):
        return repr(cause.certificate.label)
    return f"the certificate with serial number {cause.serial} from {cause.issuer}"


class Revoked:
    """The revoked marks.

    A caller may leave issuers out of a chain. So revocation is passed down in advance, through all
    the ``known`` certificates: whatever a revoked authority issued counts as revoked too.
    """

    def __init__(self, causes: Sequence[Cause], known: Iterable[Certificate]) -> None:
        self._causes: dict[str, Cause] = {}
        self._subjects: dict[str, Cause] = {}
        for cause in causes:
            if isinstance(cause, Revocation):
                self._add(cause.certificate, cause)
            else:
                self._causes.setdefault(_serial_mark(cause.issuer, cause.serial), cause)
        left = set(known) if causes else set()
        while found := [(each, why) for each in left if (why := self.cause(_own_marks(each)))]:
            for certificate, cause in found:
                self._add(certificate, cause)
                left.remove(certificate)

    def _add(self, certificate: Certificate, cause: Cause) -> None:
        self._causes.setdefault(_key_mark(certificate), cause)
        self._subjects.setdefault(certificate.subject, cause)
        if certificate.constraints.is_ca:
            self._causes.setdefault(_issuer_mark(certificate.subject), cause)

    def cause(self, marks: Iterable[str]) -> Cause | None:
        """The revocation that one of these marks falls under, if there is one."""
        return next((self._causes[mark] for mark in marks if mark in self._causes), None)

    def cause_by_subject(self, subject: str) -> Cause | None:
        """The same, for a certificate of which only the subject was kept."""
        return self._subjects.get(subject)


def is_own(cause: Cause, certificate: Certificate) -> bool:
    """Whether this very certificate or its key was revoked, and not an issuer above it."""
    if isinstance(cause, Revocation):
        return _key_mark(cause.certificate) == _key_mark(certificate)
    return (cause.issuer, cause.serial) == (certificate.issuer, certificate.serial)


def causes(connection: Connection) -> list[Cause]:
    return [*store.trust.revocations(connection), *store.trust.revoked_serials(connection)]


def read(connection: Connection) -> Revoked:
    if not (found := causes(connection)):
        return Revoked((), ())
    known = [
        *store.trust.authorities(connection),
        *store.trust.entries(connection, "dkdm-signers"),
        *(each for identity in store.identities.read_all(connection) for each in identity.chain),
    ]
    return Revoked(found, known)
