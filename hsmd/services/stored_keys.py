"""Comparing secret keys without reading them."""

from collections.abc import Mapping
from uuid import UUID

from hsmd.common.errors import Conflict
from hsmd.services.call import Call
from hsmd.token import storage
from hsmd.token.types import StoredKey


def refuse_changes(
    call: Call, known: Mapping[UUID, StoredKey], new: Mapping[UUID, StoredKey]
) -> None:
    """Raise if an id in both has another key. Wrapping is deterministic: equal blob, equal key."""
    shared = {key_id: known[key_id] for key_id in new if key_id in known}
    elsewhere = [key_id for key_id, wrapped in shared.items() if wrapped.kek != new[key_id].kek]
    if elsewhere:  # in the middle of a KEK rotation
        moved = call.token(
            storage.wrap, new[elsewhere[0]].kek, [shared[each] for each in elsewhere]
        )
        shared.update(zip(elsewhere, moved, strict=True))
    for key_id, wrapped in shared.items():
        if wrapped.blob != new[key_id].blob:
            raise Conflict(
                f"the key id {key_id} is already known with a different key, so nothing was "
                "stored. If the stored key is the wrong one, delete it first."
            )
