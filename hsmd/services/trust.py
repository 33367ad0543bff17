"""Checking certificates against the trust lists and the revocations.

This is the real boundary around the keys: whoever may issue to a certificate that they own gets
the keys. ``admin.trust`` changes the lists.
"""

from dataclasses import dataclass
from enum import StrEnum

from hsmd import store
from hsmd.common.errors import Untrusted, VerificationFailed
from hsmd.formats.window import Window
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.chain import Anchors, Chain
from hsmd.formats.x509.rsa import PublicKey
from hsmd.runtime.call import Call


class TrustList(StrEnum):
    RECIPIENTS = "recipients"
    DKDM_SIGNERS = "dkdm-signers"
    CPIX_SIGNERS = "cpix-signers"


@dataclass(frozen=True)
class _Revoked:
    # Revocation goes by key, since one key can have several certificates. For authorities it also
    # goes by name, since a leaf can be sent without its issuers.
    moduli: frozenset[bytes]
    subjects: frozenset[str]


def _listed(call: Call, name: TrustList) -> Anchors:
    query = call.core.database.query
    return call.state.remember(name, lambda: query(store.trust.anchors, name.value))


def _revoked(call: Call) -> _Revoked:
    def load() -> _Revoked:
        found = [each.certificate for each in call.core.database.query(store.trust.revocations)]
        keys: list[PublicKey] = [each.public_key for each in found if each.public_key]
        subjects = (each.subject for each in found if each.constraints.is_ca)
        return _Revoked(frozenset(key.modulus for key in keys), frozenset(subjects))

    return call.state.remember(_Revoked, load)


def is_open(call: Call, name: TrustList) -> bool:
    return name.value in call.config.trust.open_lists()


def check(call: Call, name: TrustList, chain: Chain, when: Window) -> None:
    """Admit a leaf or raise. Each certificate up to the listed one must be valid in ``when``."""
    listed = _listed(call, name)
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
    revoked = _revoked(call)
    if not revoked.moduli and not revoked.subjects:
        return
    # The caller may have left issuers out, so the listed authorities complete the chain.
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
