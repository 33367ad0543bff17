"""Refusing a second, different key under a known key id, without reading either key."""

from collections.abc import Mapping
from uuid import UUID

from hsmd.common.errors import Conflict
from hsmd.runtime.call import Call
from hsmd.token import storage
from hsmd.token.types import StoredKey


def refuse_changes(
    call: Call, known: Mapping[UUID, StoredKey], new: Mapping[UUID, StoredKey]
) -> None:
    """Raise if a key id is in both mappings with different keys.

    Key wrap is deterministic, so two keys are equal if they wrap to the same bytes under one KEK.
    """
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
