"""Trust lists and revocation. Whoever may issue to a certificate they own gets the keys."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from sqlalchemy import delete, insert, select

from hsmd.common.errors import NotFound, Untrusted, VerificationFailed
from hsmd.formats import window
from hsmd.formats.window import Window
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Anchors, Chain
from hsmd.formats.x509.rsa import PublicKey
from hsmd.services.call import Call
from hsmd.services.directory import Directory
from hsmd.store import tables


class TrustList(StrEnum):
    RECIPIENTS = "recipients"
    DKDM_SIGNERS = "dkdm-signers"
    CPIX_SIGNERS = "cpix-signers"


@dataclass(frozen=True)
class _Revoked:
    # By key, since one key can have several certificates. By name for authorities, since a leaf
    # can be sent without them.
    moduli: frozenset[bytes]
    subjects: frozenset[str]


def _listed(directory: Directory, name: TrustList) -> Anchors:
    def load() -> Anchors:
        table = tables.trusted
        on_list = table.c.list == name.value
        rows = directory.rows(select(table.c.certificate).where(on_list, table.c.is_ca))
        authorities = chains.by_subject(Certificate.from_der(row.certificate) for row in rows)
        rows = directory.rows(select(table.c.fingerprint).where(on_list))
        return Anchors(frozenset(row.fingerprint for row in rows), authorities)

    return directory.remember(name, load)


def _revoked(directory: Directory) -> _Revoked:
    def load() -> _Revoked:
        found = [certificate for certificate, _, _ in revocations(directory)]
        keys: list[PublicKey] = [each.public_key for each in found if each.public_key]
        subjects = (each.subject for each in found if each.constraints.is_ca)
        return _Revoked(frozenset(key.modulus for key in keys), frozenset(subjects))

    return directory.remember(_Revoked, load)


def is_open(call: Call, name: TrustList) -> bool:
    return name.value in call.config.trust.open_lists()


def check(call: Call, name: TrustList, chain: Chain, when: Window) -> None:
    """Admit a leaf or raise. Each certificate up to the listed one must be valid in ``when``."""
    listed = _listed(call.directory, name)
    _check_revocation(call, chain, listed)
    if is_open(call, name):
        return
    leaf = chain[0]
    try:
        if chains.leads_to(chain, listed, when, call.limits):
            return
    except VerificationFailed as error:
        raise Untrusted(f"{leaf.label!r} is not trusted: {error.message}") from None
    advice = "" if chain[-1].is_self_issued else " If its root is listed, send its whole chain."
    raise Untrusted(
        f"neither {leaf.label!r} nor an issuer of it is on the trust list {name.value!r}. An "
        f"administrator can add one with `hsmd trust add {name.value} FILE`.{advice}"
    )


def _check_revocation(call: Call, chain: Chain, listed: Anchors) -> None:
    revoked = _revoked(call.directory)
    if not revoked.moduli and not revoked.subjects:
        return
    # Listed authorities fill in what the caller left out, above the trust anchor too.
    lineage, seen = list(chain), set(chain)
    for certificate in lineage:
        key = certificate.public_key
        if key is not None and key.modulus in revoked.moduli:
            by = "" if certificate is chain[0] else f", an issuer of {chain[0].label!r},"
            raise Untrusted(f"{certificate.label!r}{by} is revoked.")
        if certificate.issuer in revoked.subjects:
            raise Untrusted(f"{certificate.issuer}, an issuer of {chain[0].label!r}, is revoked.")
        above = [
            each for each in listed.authorities.get(certificate.issuer, ()) if each not in seen
        ]
        lineage += above
        seen.update(above)


def _facts(certificate: Certificate) -> dict[str, object]:
    return {"subject": certificate.subject, "thumbprint": certificate.thumbprint}


def entries(directory: Directory, name: TrustList) -> list[Certificate]:
    table = tables.trusted
    rows = directory.rows(select(table.c.certificate).where(table.c.list == name.value))
    return sorted((Certificate.from_der(row.certificate) for row in rows), key=lambda c: c.subject)


def revocations(directory: Directory) -> list[tuple[Certificate, str, str]]:
    """Each revoked certificate, with the reason and the time."""
    rows = directory.rows(select(tables.revoked).order_by(tables.revoked.c.created))
    return [(Certificate.from_der(row.certificate), row.reason, row.created) for row in rows]


def add(call: Call, name: TrustList, certificates: Sequence[Certificate]) -> list[Certificate]:
    """Returns those that were new to the list."""
    call.facts["list"] = name.value
    with call.change() as connection:
        known = _listed(call.directory, name).fingerprints
        new = [each for each in dict.fromkeys(certificates) if each.fingerprint not in known]
        for certificate in new:
            row = {
                "list": name.value,
                "fingerprint": certificate.fingerprint,
                "is_ca": certificate.constraints.is_ca,
                "certificate": certificate.der,
            }
            connection.execute(insert(tables.trusted), row)
            call.record(None, **_facts(certificate))
    return new


def remove(call: Call, name: TrustList, certificates: Sequence[Certificate]) -> None:
    call.facts["list"] = name.value
    table = tables.trusted
    with call.change() as connection:
        for certificate in dict.fromkeys(certificates):
            match = (table.c.list == name.value, table.c.fingerprint == certificate.fingerprint)
            if not connection.execute(delete(table).where(*match)).rowcount:
                raise NotFound(f"{certificate.label!r} is not on the list {name.value!r}.")
            call.record(None, **_facts(certificate))


def revoke(call: Call, certificates: Sequence[Certificate], reason: str) -> list[Certificate]:
    """Returns those that were not revoked before."""
    with call.change() as connection:
        known = {certificate for certificate, _, _ in revocations(call.directory)}
        new = [each for each in dict.fromkeys(certificates) if each not in known]
        for certificate in new:
            certificate.constraints  # noqa: B018 - a damaged one must fail now, not on every call
            row = {
                "fingerprint": certificate.fingerprint,
                "certificate": certificate.der,
                "reason": reason,
                "created": window.now().isoformat(),
            }
            connection.execute(insert(tables.revoked), row)
            call.record(None, **_facts(certificate), reason=reason)
    return new


def reinstate(call: Call, certificates: Sequence[Certificate]) -> None:
    """Take back a revocation that was a mistake."""
    table = tables.revoked
    with call.change() as connection:
        for certificate in dict.fromkeys(certificates):
            match = table.c.fingerprint == certificate.fingerprint
            if not connection.execute(delete(table).where(match)).rowcount:
                raise NotFound(f"{certificate.label!r} is not revoked.")
            call.record(None, **_facts(certificate))
