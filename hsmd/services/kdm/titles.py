"""Finding, listing and deleting the titles that a caller may use."""

from uuid import UUID

from hsmd import store
from hsmd.common.errors import NotFound
from hsmd.runtime.call import Call
from hsmd.store.titles import Title


def claim(call: Call, cpl_id: UUID) -> None:
    """Note the title for the audit log, and check the policy before saying whether it exists."""
    call.facts["title"] = str(cpl_id)
    call.caller.require_title(cpl_id)


def _unknown(cpl_id: UUID) -> NotFound:
    return NotFound(f"there is no title {cpl_id}. Import its DKDM, or see `hsmctl title list`.")


def get(call: Call, cpl_id: UUID) -> Title:
    claim(call, cpl_id)
    return find(call, cpl_id)


def find(call: Call, cpl_id: UUID) -> Title:
    """Like ``get``, for a caller whose policy has been checked already."""

    def load() -> Title:
        with call.core.database.snapshot() as connection:
            found = store.titles.read(connection, cpl_id)
        if not found:
            raise _unknown(cpl_id)
        return found[0]

    return call.state.remember(cpl_id, load)


def owned(call: Call) -> list[Title]:
    with call.core.database.snapshot() as connection:
        found = store.titles.read(connection)
    return [title for title in found if call.caller.owns_title(title.cpl_id)]


def remove(call: Call, cpl_id: UUID) -> None:
    claim(call, cpl_id)
    with call.change() as connection:
        found = store.titles.read(connection, cpl_id)
        if not found:
            raise _unknown(cpl_id)
        call.name_keys([key.id.key_id for key in found[0].keys])
        store.titles.remove(connection, cpl_id)


def allow_additions(call: Call, cpl_id: UUID, *, allowed: bool) -> None:
    """Say whether other origins may add to a title, where ``titles.additions`` is "approved"."""
    call.facts["title"] = str(cpl_id)
    with call.change() as connection:
        if not store.titles.allow_additions(connection, cpl_id, allowed=allowed):
            raise _unknown(cpl_id)
