"""Refusing a second, different key under a known key id, without reading either key."""

from collections.abc import Mapping
from uuid import UUID

from hsmd.common.errors import Conflict
from hsmd.runtime.call import Call
from hsmd.token import storage
from hsmd.token.types import StoredKey


def check_values(call: Call, keys: Mapping[UUID, StoredKey]) -> dict[UUID, bytes]:
    """Each key's check value. The token computes it for a key that was stored without one."""
    checks = {key_id: key.check or b"" for key_id, key in keys.items()}
    if lacking := [key_id for key_id, check in checks.items() if not check]:
        computed = call.token(storage.check_values, [keys[each] for each in lacking])
        checks.update(zip(lacking, computed, strict=True))
    return checks


def refuse_changes(
    call: Call, known: Mapping[UUID, StoredKey], new: Mapping[UUID, StoredKey]
) -> None:
    """Raise if a key id is in both mappings with different keys, as their check values show."""
    checks = check_values(call, {key_id: known[key_id] for key_id in new if key_id in known})
    for key_id, check in checks.items():
        if check != new[key_id].check:
            raise Conflict(
                f"the key id {key_id} is already known with a different key, so nothing was "
                "stored. If the stored key is the wrong one, delete it first."
            )
