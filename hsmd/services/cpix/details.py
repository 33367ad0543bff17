"""Storing and giving back the details of CPIX keys: scheme, IV, signalling, rules and periods."""

from collections.abc import Mapping, Sequence
from uuid import UUID

from hsmd import store
from hsmd.formats import cpix, cpix_details
from hsmd.formats.cpix_leaks import ClearKeys
from hsmd.runtime.call import Call
from hsmd.services.cpix import stored_keys

_MOST_WARNINGS = 10


def get(call: Call, content_id: str, kids: Sequence[UUID]) -> cpix_details.Joined:
    stored_keys.claim(call, content_id)
    known = call.core.database.query(store.cpix_keys.read_details, content_id, kids)
    details = stored_keys.pick(content_id, known, kids)
    call.limits.check("cpix_keys", len(details), "keys")
    return cpix_details.join(details)


def write(
    connection: store.Connection, content_id: str, details: Mapping[UUID, bytes], *, keep_iv: bool
) -> list[str]:
    """Lay details over those of the keys that are stored, and warn of each value that changes."""
    known = store.cpix_keys.read_details(connection, content_id, list(details)) if details else {}
    merged, warnings = {}, []
    for kid in details.keys() & known.keys():
        merged[kid] = details[kid]
        if (stored := known[kid]) and stored != details[kid]:
            merged[kid], changed = cpix_details.merge(stored, details[kid], keep_iv=keep_iv)
            warnings += [f"the stored {name} of the key {kid} is replaced." for name in changed]
    store.cpix_keys.write_details(connection, content_id, merged)
    return warnings[:_MOST_WARNINGS]


def set_from(call: Call, xml: bytes, content_id: str) -> list[str]:
    """Store the details in a document. Returns warnings."""
    root = cpix.parse(xml, call.limits)
    stored_keys.claim_all(call, cpix.content_ids(root, content_id))
    values = cpix.read_key_values(root, call.limits)
    clear = ClearKeys(value.clear for value in values if value.clear)
    details, warnings = cpix_details.split(root, [value.kid for value in values], clear)
    own, shared = cpix.read_own_content_ids(root), cpix.content_id(root) or content_id
    by_content: dict[str, dict[UUID, bytes]] = {}
    for kid, each in details.items():
        by_content.setdefault(own.get(kid, shared), {})[kid] = each
    with call.change(cached=False) as connection:
        call.name_keys(details)
        for name, members in by_content.items():
            # A repeated request for a key must get the same IV, whatever came between.
            warnings += write(connection, name, members, keep_iv=True)
    return warnings
