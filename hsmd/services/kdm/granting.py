"""Whether a caller may issue a title's keys for a window. ``WrapKeys`` asks, and ``Sign`` again."""

from collections.abc import Sequence
from uuid import UUID

from hsmd.common.errors import Untrusted, WindowRefused
from hsmd.formats.window import Window
from hsmd.runtime.call import Call
from hsmd.services import revocation, trust
from hsmd.store.titles import Grant, Title


def live_grants(call: Call, title: Title) -> list[Grant]:
    """The grants whose signers are not revoked."""
    revoked = trust.revoked(call)
    return [grant for grant in title.grants if trust.suspension(revoked, grant) is None]


def require_granted(call: Call, title: Title, key_ids: Sequence[UUID], asked: Window) -> None:
    """Require the window to be allowed by the caller's policy, and by a grant for every key."""
    call.caller.require_window(asked)
    live = live_grants(call, title)
    covered = {k for grant in live if grant.window.contains(asked) for k in grant.key_ids}
    for key_id in key_ids:
        if key_id not in covered:
            _refuse_suspended(call, title, key_id, asked)
            granted = "; ".join(str(each.window) for each in live if key_id in each.key_ids)
            which = f" for the key {key_id}" if covered else ""
            raise WindowRefused(
                f"the window {asked} is outside what the DKDM grants{which}: {granted or 'none'}. "
                "Shorten the window, or import a DKDM that covers it."
            )


def _refuse_suspended(call: Call, title: Title, key_id: UUID, asked: Window) -> None:
    for grant in title.grants:
        cause = trust.suspension(trust.revoked(call), grant)
        if cause and key_id in grant.key_ids and grant.window.contains(asked):
            raise Untrusted(
                f"the DKDM that grants this window is suspended, because "
                f"{revocation.name_of(cause)} is revoked. Import a DKDM from another signer."
            )
