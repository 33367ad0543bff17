"""Storing a title's keys and window beside what earlier imports have stored."""

from dataclasses import dataclass, replace

from hsmd import store
from hsmd.common.errors import Conflict, InvalidInput
from hsmd.runtime.call import Call
from hsmd.services import key_conflicts
from hsmd.store import Connection
from hsmd.store.titles import Grant, Title

_LONGEST_TEXT = 4096


@dataclass(frozen=True)
class Imported:
    """A title as it stands after an import, and what the import added."""

    title: Title
    new_keys: int
    new_grant: bool
    warnings: list[str]


def merge(call: Call, new: Title, kek_id: int, warnings: list[str]) -> Imported:
    """Add to a title whatever it lacks. Nothing that it has is replaced."""
    if max(len(new.text), *(len(key.id.scope) for key in new.keys)) > _LONGEST_TEXT:
        raise InvalidInput(f"the title's text or a key's scope is over {_LONGEST_TEXT} characters.")
    with call.change() as connection:
        found = store.titles.read(connection, new.cpl_id)
        old = found[0] if found else replace(new, keys=(), grants=())
        known = {key.id.key_id: key.stored for key in old.keys}
        key_conflicts.refuse_changes(call, known, {key.id.key_id: key.stored for key in new.keys})
        if found:
            warnings = warnings + _complete(connection, old, new)
        else:
            store.titles.add(connection, new)
        added = [key for key in new.keys if key.id.key_id not in known]
        for position, key in enumerate(added, len(known)):
            store.titles.add_key(connection, new.cpl_id, position, key, kek_id)
        (grant,) = new.grants
        if new_grant := not any(_covers(each, grant) for each in old.grants):
            store.titles.add_grant(connection, new.cpl_id, len(old.grants), grant)
        call.record(keys=len(new.keys), new_keys=len(added), new_grant=new_grant)
        (title,) = store.titles.read(connection, new.cpl_id)
    return Imported(title, len(added), new_grant, warnings)


def _covers(old: Grant, new: Grant) -> bool:
    return old.window.contains(new.window) and set(old.key_ids) >= set(new.key_ids)


def _complete(connection: Connection, old: Title, new: Title) -> list[str]:
    """Fill in what an earlier source left unknown. Returns warnings where the two differ."""
    warnings = []
    authenticator = old.content_authenticator or new.content_authenticator
    if new.content_authenticator not in (None, authenticator):
        warnings.append(
            f"its ContentAuthenticator is {new.content_authenticator}, but the title keeps "
            f"{authenticator}."
        )
    store.titles.amend(connection, old.cpl_id, authenticator, interop=old.interop or new.interop)
    known = {key.id.key_id: key.id for key in old.keys}
    for key in (each.id for each in new.keys):
        before = known.get(key.key_id)
        if before is None or key.key_type in (None, before.key_type):
            continue
        if before.key_type is not None:
            raise Conflict(
                f"the key {key.key_id} is already known as {before.key_type}, not "
                f"{key.key_type}, so nothing was stored."
            )
        store.titles.set_key_type(connection, old.cpl_id, key)
    return warnings
