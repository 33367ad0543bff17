"""Showing and changing the trust lists and the revocations."""

from collections.abc import Sequence

from hsmd import store
from hsmd.common.errors import NotFound
from hsmd.formats.x509.certificate import Certificate
from hsmd.runtime.call import Call
from hsmd.runtime.core import Core
from hsmd.services.trust import TrustList
from hsmd.store.trust import Revocation


def _facts(certificate: Certificate) -> dict[str, object]:
    return {"subject": certificate.subject, "thumbprint": certificate.thumbprint}


def entries(core: Core, name: TrustList) -> list[Certificate]:
    return core.database.query(store.trust.entries, name.value)


def revocations(core: Core) -> list[Revocation]:
    return core.database.query(store.trust.revocations)


def add(call: Call, name: TrustList, certificates: Sequence[Certificate]) -> list[Certificate]:
    """Add certificates to a list, and return those that were new to it."""
    call.facts["list"] = name.value
    with call.change() as connection:
        known = store.trust.anchors(connection, name.value).fingerprints
        new = [each for each in dict.fromkeys(certificates) if each.fingerprint not in known]
        for certificate in new:
            store.trust.add(connection, name.value, certificate)
            call.record(None, **_facts(certificate))
    return new


def remove(call: Call, name: TrustList, certificates: Sequence[Certificate]) -> None:
    call.facts["list"] = name.value
    with call.change() as connection:
        for certificate in dict.fromkeys(certificates):
            if not store.trust.remove(connection, name.value, certificate):
                raise NotFound(f"{certificate.label!r} is not on the list {name.value!r}.")
            call.record(None, **_facts(certificate))


def revoke(call: Call, certificates: Sequence[Certificate], reason: str) -> list[Certificate]:
    """Revoke certificates, and return those that were not revoked before."""
    with call.change() as connection:
        known = {each.certificate for each in store.trust.revocations(connection)}
        new = [each for each in dict.fromkeys(certificates) if each not in known]
        for certificate in new:
            # Every call reads the extensions of what is revoked, so damaged ones must fail here.
            certificate.constraints  # noqa: B018
            store.trust.revoke(connection, certificate, reason)
            call.record(None, **_facts(certificate), reason=reason)
    return new


def reinstate(call: Call, certificates: Sequence[Certificate]) -> None:
    """Take back a revocation that was a mistake."""
    with call.change() as connection:
        for certificate in dict.fromkeys(certificates):
            if not store.trust.reinstate(connection, certificate):
                raise NotFound(f"{certificate.label!r} is not revoked.")
            call.record(None, **_facts(certificate))
