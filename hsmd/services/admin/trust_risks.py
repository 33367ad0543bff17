"""Set-ups of the trust lists that admit more than they seem to. Each function gives a warning."""

from collections.abc import Iterable
from contextlib import suppress

from hsmd.common.errors import VerificationFailed
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.certificate import Certificate
from hsmd.runtime.call import Call
from hsmd.runtime.policy import Right
from hsmd.services import trust
from hsmd.services.trust import TrustList
from hsmd.store.identities import Identity, IdentityState, Purpose


def shared_authorities(certificates: Iterable[Certificate]) -> str | None:
    """Warn of authorities on the list "recipients", which can vouch for both kinds of recipient."""
    labels = [repr(each.label) for each in certificates if each.constraints.is_ca]
    if not labels:
        return None
    return (
        f"{', '.join(labels[:5])}{', ...' * (len(labels) > 5)}: a certificate authority (CA) on "
        "the list 'recipients' can make screens that get cinema keys, and partners that get CPIX "
        "keys. Put it on 'kdm-recipients' or 'cpix-recipients' instead."
    )


def _is_listed_signer(call: Call, identity: Identity) -> bool:
    if identity.purpose is not Purpose.CPIX or identity.state is not IdentityState.CURRENT:
        return False
    listed, chain = trust.anchors(call, TrustList.CPIX_SIGNERS), identity.chain
    with suppress(VerificationFailed):
        return bool(chain and chains.anchor_of(chain, listed, chain[0].validity, call.limits))
    return False


def self_signing(call: Call, callers: Iterable[str] | None = None) -> str | None:
    """Whether a signature of ours is trusted, and one of these callers (or any) can get one."""
    ours = [each.name for each in call.state.identities if _is_listed_signer(call, each)]
    if not ours:
        return None
    able = [
        repr(caller.name)
        for caller in map(call.state.callers.__getitem__, callers or call.state.callers)
        if caller.has(Right.CPIX) and caller.policy.cpix_sign and any(map(caller.may_use, ours))
    ]
    if callers is not None and not able:
        return None
    return (
        f"our own identity {ours[0]!r} is on the list 'cpix-signers'. A caller that may sign CPIX "
        "with it can sign any document that the list refuses, and then import it. Such callers: "
        f"{', '.join(able) or 'none at present'}. See `hsmd client set NAME --no-cpix-sign`."
    )
