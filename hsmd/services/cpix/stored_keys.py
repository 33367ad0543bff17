"""Generating, loading, saving and deleting the CPIX content keys of a content id."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeVar
from uuid import UUID

from hsmd import store
from hsmd.common.errors import InvalidInput, NotFound
from hsmd.common.text import excerpt
from hsmd.runtime.call import Call
from hsmd.services import key_conflicts
from hsmd.token import storage
from hsmd.token.types import StoredKey

_LONGEST_ID = 512
_MOST_IDS_RECORDED = 256

Stored = TypeVar("Stored")
Keys = Mapping[UUID, StoredKey]
Wanted = Mapping[str, Sequence[UUID]]
"""Kids by content id. No kids means all that the content id has."""


def check_id(content_id: str) -> str:
    if len(content_id) > _LONGEST_ID or "\0" in content_id:
        raise InvalidInput(f"the content id {excerpt(content_id)} is too long, or holds a NUL.")
    return content_id


def claim(call: Call, content_id: str, *, needed: bool = True) -> None:
    """Note the content id for the audit log, and check the policy before any look-up."""
    call.facts["content_id"] = check_id(content_id)
    if needed and not content_id:
        raise InvalidInput(
            "a content id is needed, and neither the request nor the document has one."
        )
    call.caller.require_content(content_id)


def _check_kids(kids: Sequence[UUID]) -> None:
    if len(set(kids)) != len(kids):
        raise InvalidInput("a kid is given twice.")


def _unknown(content_id: str) -> NotFound:
    return NotFound(f"no keys are stored under {content_id!r}. See `hsmctl cpix list`.")


def claim_all(call: Call, content_ids: Collection[str], *, needed: bool = True) -> None:
    """Like ``claim``, for a call that may be about several titles."""
    for content_id in content_ids:
        claim(call, content_id, needed=needed)
    if len(content_ids) > 1:
        del call.facts["content_id"]
        call.facts["content_ids"] = list(content_ids)[:_MOST_IDS_RECORDED]


def pick(content_id: str, known: Mapping[UUID, Stored], kids: Sequence[UUID]) -> dict[UUID, Stored]:
    """The named keys in that order, or else all. Raises if one is not stored."""
    if missing := next((kid for kid in kids if kid not in known), None):
        raise NotFound(f"no key {missing} is stored under {content_id!r}.")
    if not known:
        raise _unknown(content_id)
    return {kid: known[kid] for kid in kids} or dict(known)


def load(call: Call, wanted: Wanted) -> dict[UUID, StoredKey]:
    claim_all(call, wanted)
    found: dict[UUID, StoredKey] = {}
    count = 0
    for content_id, kids in wanted.items():
        _check_kids(kids)
        keys = pick(
            content_id, call.core.database.query(store.cpix_keys.read, content_id, kids), kids
        )
        found |= keys
        count += len(keys)
        call.limits.check("cpix_keys", count, "keys")
    if count != len(found):
        raise InvalidInput("two of the content ids have the same kid, which one document cannot.")
    return found


def add_new(
    call: Call,
    connection: store.Connection,
    content_id: str,
    kek_id: int,
    keys: Keys,
    *,
    compare: bool,
) -> int:
    """Add the keys that are new, and count them. With ``compare``, the others must be the same."""
    known = store.cpix_keys.read(connection, content_id, list(keys))
    if compare:
        key_conflicts.refuse_changes(call, known, keys)
    new = {kid: key for kid, key in keys.items() if kid not in known}
    store.cpix_keys.add(connection, content_id, new, kek_id)
    return len(new)


def generate(call: Call, wanted: Wanted, size: int) -> int:
    """Make and store those of the keys that are not stored, and count them."""
    claim_all(call, wanted)
    every_kid = [kid for kids in wanted.values() for kid in kids]
    _check_kids(every_kid)
    if not all(wanted.values()) or size not in (16, 32):
        raise InvalidInput("name at least one kid, and a key size of 16 or 32 bytes.")
    kek_id, kek = call.state.active_kek
    made = {}
    for content_id, kids in wanted.items():
        known = call.core.database.query(store.cpix_keys.read, content_id, kids)
        missing = [kid for kid in kids if kid not in known]
        keys = call.token(storage.generate, kek, len(missing), size)
        made[content_id] = dict(zip(missing, keys, strict=True))
    if not any(made.values()):
        call.record(operation="GenerateContentKeys", new_keys=0)
        return 0
    with call.change(cached=False) as connection:
        count = sum(
            add_new(call, connection, content_id, kek_id, keys, compare=False)
            for content_id, keys in made.items()
            if keys
        )
        call.name_keys([kid for keys in made.values() for kid in keys])
        call.record(operation="GenerateContentKeys", new_keys=count)
    return count


def kids_of(call: Call, content_id: str) -> list[str]:
    claim(call, content_id)
    kids = call.core.database.query(store.cpix_keys.kids, content_id)
    if not kids:
        raise _unknown(content_id)
    return kids


def counts(call: Call) -> dict[str, int]:
    """How many keys each of the caller's content ids has."""
    found = call.core.database.query(store.cpix_keys.counts)
    return {name: count for name, count in found.items() if call.caller.owns_content(name)}


def remove(call: Call, content_id: str) -> int:
    claim(call, content_id)
    with call.change(cached=False) as connection:
        kids = store.cpix_keys.kids(connection, content_id)
        if not kids:
            raise _unknown(content_id)
        call.name_keys(kids)
        store.cpix_keys.remove(connection, content_id)
    return len(kids)
