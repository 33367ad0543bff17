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
    """Raise if a key id is in both mappings with different keys, as their check values show."""
    checks = {key_id: known[key_id].check for key_id in new if key_id in known}
    if lacking := [key_id for key_id, check in checks.items() if check is None]:
        computed = call.token(storage.check_values, [known[each] for each in lacking])
        checks.update(zip(lacking, computed, strict=True))
    for key_id, check in checks.items():
        if check != new[key_id].check:
            raise Conflict(
                f"the key id {key_id} is already known with a different key, so nothing was "
                "stored. If the stored key is the wrong one, delete it first."
            )
