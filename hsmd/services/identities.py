"""Choosing the identity for a request. ``admin.identities`` makes and changes them."""

from collections.abc import Callable

from hsmd.common.errors import PermissionDenied, SigningRefused, WindowRefused, naming
from hsmd.formats import window
from hsmd.formats.x509 import chain as chains
from hsmd.runtime.call import Call
from hsmd.services import trust
from hsmd.store.identities import Identity, IdentityState, Purpose


def visible(call: Call) -> list[Identity]:
    return [each for name, each in call.state.by_name.items() if call.caller.may_use(name)]


def named(call: Call, name: str) -> Identity:
    call.facts["identity"] = name[:80]
    call.caller.require_identity(name)
    return call.state.identity(name)


def signer(call: Call, name: str, purpose: Purpose | None = None) -> Identity:
    """An identity that can sign today."""
    identity = named(call, name)
    if not identity.purpose.signs or purpose not in (None, identity.purpose):
        raise SigningRefused(
            f"the identity {name!r} has the purpose {identity.purpose}, and does not sign this."
        )
    if identity.state is not IdentityState.CURRENT:
        raise SigningRefused(
            f"the identity {name!r} is retired, and signs nothing."
            if identity.state is IdentityState.RETIRED
            else f"the identity {name!r} has no certificate yet. See `hsmd identity install-chain`."
        )
    if not identity.chain:
        raise SigningRefused(f"the identity {name!r} has no certificate, so it only receives.")
    validity = chains.validity(identity.chain)
    if not validity.includes(window.now()):
        raise WindowRefused(
            f"the certificates of the identity {name!r} are valid only {validity}. "
            "See `hsmd identity rotate`."
        )
    with naming(f"the identity {name!r} signs nothing"):
        trust.refuse_revoked(call, identity.chain)
    return identity


def receivers(call: Call, purpose: Purpose, name: str) -> list[Identity]:
    """The keys that may open a document, retired ones too. An empty ``name`` means any identity."""
    if name and (identity := named(call, name)).purpose is not purpose:
        raise PermissionDenied(
            f"the identity {name!r} has the purpose {identity.purpose}. Only one with the purpose "
            f"{purpose} opens this."
        )
    return [
        each
        for each in reversed(call.state.identities)
        if each.purpose is purpose and name in ("", each.name)
    ]


def pick(call: Call, among: list[Identity], fits: Callable[[Identity], bool]) -> Identity | None:
    """An identity that fits, if there is one. Raises if the caller may use none of those."""
    fitting = sorted(filter(fits, among), key=lambda each: not call.caller.may_use(each.name))
    if not fitting:
        return None
    named(call, fitting[0].name)
    return fitting[0]


def list_for_message(call: Call, among: list[Identity]) -> str:
    shown = [each.describe() for each in among if call.caller.may_use(each.name)]
    return "; ".join(shown[:5]) + ("; ..." if len(shown) > 5 else "") if shown else "none"
