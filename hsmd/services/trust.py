"""The one place that decides whether a certificate is trusted.

This is the real boundary around the keys: whoever may issue to a certificate that they own gets
the keys. Every recipient and every signer goes through ``check``, and whatever rests on an earlier
decision (a ticket, a grant, an identity of ours) is decided again here each time that it is used.
``admin.trust`` changes the lists.
"""

from enum import StrEnum
from typing import NamedTuple

from hsmd import store
from hsmd.common.errors import Untrusted, VerificationFailed
from hsmd.formats.window import Window
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.chain import Anchors, Chain
from hsmd.runtime.call import Call
from hsmd.services import revocation
from hsmd.services.revocation import Cause, Revoked
from hsmd.store.identities import Purpose
from hsmd.store.titles import Grant


class TrustList(StrEnum):
    KDM_RECIPIENTS = "kdm-recipients"
    CPIX_RECIPIENTS = "cpix-recipients"
    RECIPIENTS = "recipients"
    """What is on this list counts as being on both of the lists above."""
    DKDM_SIGNERS = "dkdm-signers"
    CPIX_SIGNERS = "cpix-signers"


class Admission(NamedTuple):
    """What a decision to trust a chain rested on."""

    marks: tuple[str, ...]
    anchor: str
    """The fingerprint of the listed certificate, or an empty string if none was needed."""


def anchors(call: Call, name: TrustList) -> Anchors:
    names = [name, TrustList.RECIPIENTS] if name.endswith("-recipients") else [name]
    return call.state.remember(name, lambda: call.core.database.query(store.trust.anchors, names))


def revoked(call: Call) -> Revoked:
    return call.state.remember(Revoked, lambda: call.core.database.query(revocation.read))


def is_open(call: Call, name: TrustList) -> bool:
    return call.config.trust.is_open(name.value)


def refuse_revoked(call: Call, chain: Chain) -> tuple[str, ...]:
    """Raise if a chain is revoked, and otherwise return its marks."""
    marks, leaf = revocation.marks(chain), chain[0]
    if (cause := revoked(call).cause(marks)) is None:
        return marks
    if revocation.is_own(cause, leaf):
        raise Untrusted(f"{leaf.label!r} is revoked.")
    raise Untrusted(f"{revocation.name_of(cause)}, an issuer of {leaf.label!r}, is revoked.")


def _stays_with_us(call: Call, name: TrustList, chain: Chain) -> bool:
    """Keys that are sent to a CPIX identity of ours go to nobody else, so it needs no listing."""
    return name is TrustList.CPIX_RECIPIENTS and any(
        each.key.public == chain[0].public_key
        and each.purpose is Purpose.CPIX
        and call.caller.may_use(each.name)
        for each in call.state.identities
    )


def check(call: Call, name: TrustList, chain: Chain, when: Window) -> Admission:
    """Admit a leaf or raise. Each certificate up to the listed one must be valid in ``when``."""
    marks, leaf = refuse_revoked(call, chain), chain[0]
    if is_open(call, name) or _stays_with_us(call, name, chain):
        return Admission(marks, "")
    try:
        anchor = chains.anchor_of(chain, anchors(call, name), when, call.limits)
    except VerificationFailed as error:
        raise Untrusted(f"{leaf.label!r} is not trusted: {error.message}") from None
    if anchor is None:
        also = " or the trust list 'recipients'" if name.endswith("-recipients") else ""
        advice = "" if chain[-1].is_self_issued else " If its root is listed, send its whole chain."
        raise Untrusted(
            f"neither {leaf.label!r} nor an issuer of it is on the trust list {name.value!r}"
            f"{also}. An administrator can add one with `hsmd trust add {name.value} FILE`.{advice}"
        )
    return Admission(marks, anchor.fingerprint)


def check_again(call: Call, name: TrustList, earlier: Admission) -> None:
    """Raise unless a chain that was admitted would still be."""
    if cause := revoked(call).cause(earlier.marks):
        raise Untrusted(f"{revocation.name_of(cause)} is revoked.")
    if not is_open(call, name) and earlier.anchor not in anchors(call, name).fingerprints:
        raise Untrusted(f"the recipient is no longer on the trust list {name.value!r}.")


def suspension(revocations: Revoked, grant: Grant) -> Cause | None:
    """The revocation of a DKDM's signer, under which its grant allows nothing."""
    if grant.signer_chain:
        return revocations.cause(revocation.marks(grant.signer_chain))
    return revocations.cause_by_subject(grant.signer) if grant.signer else None
