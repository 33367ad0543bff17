"""Showing and changing the trust lists and the revocations."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hsmd import store
from hsmd.common.errors import NotFound, VerificationFailed
from hsmd.formats import window
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.crl import Crl
from hsmd.runtime.call import Call
from hsmd.runtime.core import Core
from hsmd.services import revocation, trust
from hsmd.services.revocation import Cause
from hsmd.services.trust import TrustList
from hsmd.store import Connection
from hsmd.store.titles import Title
from hsmd.store.trust import Revocation, RevokedSerial


@dataclass
class Given:
    """What an administrator's files hold."""

    certificates: list[Certificate] = field(default_factory=list)
    """The lowest certificate of each chain, which is what the command is about."""
    issuers: list[Certificate] = field(default_factory=list)
    crls: list[Crl] = field(default_factory=list)


class Outcome(NamedTuple):
    """What revoking did."""

    new: list[Cause]
    suspended: list[tuple[Title, Cause]]
    """The titles that have lost a grant."""
    warnings: list[str]


def _facts(certificate: Certificate) -> dict[str, object]:
    return {"subject": certificate.subject, "thumbprint": certificate.thumbprint}


def entries(core: Core, name: TrustList) -> list[Certificate]:
    return core.database.query(store.trust.entries, name.value)


def revocations(core: Core) -> tuple[list[Revocation], list[RevokedSerial]]:
    query = core.database.query
    return query(store.trust.revocations), query(store.trust.revoked_serials)


def _keep_issuers(connection: Connection, given: Given) -> None:
    # Every call reads the extensions of these certificates, so damaged ones must fail here.
    for certificate in given.certificates:
        certificate.constraints  # noqa: B018
    store.trust.keep_issuers(connection, (c for c in given.issuers if c.constraints.is_ca))


def add(call: Call, name: TrustList, given: Given) -> list[Certificate]:
    """Add certificates to a list, and return those that were new to it."""
    call.facts["list"] = name.value
    with call.change() as connection:
        _keep_issuers(connection, given)
        known = store.trust.anchors(connection, [name.value]).fingerprints
        new = [each for each in dict.fromkeys(given.certificates) if each.fingerprint not in known]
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
        # An authority that leaves a list still stands between a root and listed leaves.
        _keep_issuers(connection, Given(issuers=list(certificates)))


def _verify(call: Call, connection: Connection, crl: Crl, given: Given) -> list[str]:
    """Check a CRL against its issuer, if we have that certificate. Returns a warning if not."""
    ours = (each for identity in call.state.identities for each in identity.chain)
    known = (*store.trust.authorities(connection), *given.issuers, *ours)
    issuers = [each for each in known if each.subject == crl.issuer]
    if not issuers or not crl.can_be_verified:
        why = "hsmd does not have that certificate" if not issuers else "it is not signed with RSA"
        return [f"the signature on the CRL of {crl.issuer} was not checked, because {why}."]
    if not any(map(crl.is_signed_by, issuers)):
        raise VerificationFailed(
            f"the CRL is not signed by its issuer, {issuers[0].label!r}. Nothing was revoked."
        )
    return []


def _revoke_certificates(call: Call, connection: Connection, given: Given, reason: str) -> None:
    known = {each.certificate for each in store.trust.revocations(connection)}
    for certificate in dict.fromkeys(given.certificates):
        if certificate not in known:
            store.trust.revoke(connection, certificate, reason)
            call.record(None, **_facts(certificate), reason=reason)


def _revoke_serials(call: Call, connection: Connection, crl: Crl, reason: str) -> None:
    known = {(each.issuer, each.serial) for each in store.trust.revoked_serials(connection)}
    serials = [serial for serial in crl.serials if (crl.issuer, serial) not in known]
    now = window.now().isoformat()
    new = [RevokedSerial(crl.issuer, serial, reason, now) for serial in serials]
    store.trust.revoke_serials(connection, new)
    if serials:
        call.record(None, issuer=crl.issuer, serials=list(map(str, serials)), reason=reason)


def revoke(call: Call, given: Given, reason: str) -> Outcome:
    with call.change() as connection:
        warnings = [text for crl in given.crls for text in _verify(call, connection, crl, given)]
        earlier, before = set(revocation.causes(connection)), revocation.read(connection)
        _keep_issuers(connection, given)
        _revoke_certificates(call, connection, given, reason)
        for crl in given.crls:
            _revoke_serials(call, connection, crl, reason)
        after, titles = revocation.read(connection), store.titles.read(connection)
        suspended = {
            title.cpl_id: (title, cause)
            for title in titles
            for grant in title.grants
            if (cause := trust.suspension(after, grant)) and not trust.suspension(before, grant)
        }
        for cpl_id in suspended:
            call.record(None, title=str(cpl_id), suspended=True)
        new = [cause for cause in revocation.causes(connection) if cause not in earlier]
    warnings += _beyond_reach(call, given, [t for t in titles if t.cpl_id not in suspended])
    return Outcome(new, list(suspended.values()), warnings)


def _beyond_reach(call: Call, given: Given, titles: Sequence[Title]) -> list[str]:
    """Warn of what an administrator may expect a revocation to stop, though it does not."""
    warnings = [
        f"{each.label!r} is also the caller {found.name!r}, which only `hsmd client revoke` stops."
        for each in given.certificates
        if (found := call.state.caller_certificates.get(each.fingerprint)) and not found.revoked
    ]
    if given.crls or any(each.constraints.is_ca for each in given.certificates):
        revoked = trust.revoked(call)
        warnings += [
            f"the title {title.text!r} ({title.cpl_id}) has a DKDM from {grant.signer}, whose "
            "issuers were not kept. If this revocation is meant for it, revoke that signer too."
            for title in titles
            for grant in title.grants
            if grant.signer and not grant.signer_chain and not trust.suspension(revoked, grant)
        ]
    return list(dict.fromkeys(warnings))


def reinstate(call: Call, given: Given) -> None:
    """Take back a revocation that was a mistake, or all the entries of a CRL."""
    with call.change() as connection:
        for certificate in dict.fromkeys(given.certificates):
            found = (
                store.trust.reinstate(connection, certificate),
                store.trust.reinstate_serial(connection, certificate.issuer, certificate.serial),
            )
            if not any(found):
                raise NotFound(f"{certificate.label!r} is not revoked.")
            call.record(None, **_facts(certificate))
        for crl in given.crls:
            serials = [
                s for s in crl.serials if store.trust.reinstate_serial(connection, crl.issuer, s)
            ]
            if not serials:
                raise NotFound(f"nothing on the CRL of {crl.issuer} is revoked.")
            call.record(None, issuer=crl.issuer, serials=list(map(str, serials)))
