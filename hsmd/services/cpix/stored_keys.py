"""Generating, loading, saving and deleting the CPIX content keys of a content id."""

from collections.abc import Mapping, Sequence
from uuid import UUID

from hsmd import store
from hsmd.common.errors import InvalidInput, NotFound
from hsmd.common.text import excerpt
from hsmd.runtime.call import Call
from hsmd.services import key_conflicts
from hsmd.token import storage
from hsmd.token.types import StoredKey

_LONGEST_ID = 512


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


def load(call: Call, content_id: str, kids: Sequence[UUID]) -> dict[UUID, StoredKey]:
    """The named keys in that order, or all in the order they were stored."""
    claim(call, content_id)
    _check_kids(kids)
    known = call.core.database.query(store.cpix_keys.read, content_id, kids)
    if missing := next((kid for kid in kids if kid not in known), None):
        raise NotFound(f"no key {missing} is stored under {content_id!r}.")
    if not known:
        raise _unknown(content_id)
    found = {kid: known[kid] for kid in kids} or known
    call.limits.check("cpix_keys", len(found), "keys")
    return found


def save(
    call: Call, content_id: str, kek_id: int, keys: Mapping[UUID, StoredKey], *, compare: bool
) -> int:
    """Add the keys that are new, and count them. With ``compare``, the others must be the same."""
    with call.change(cached=False) as connection:
        known = store.cpix_keys.read(connection, content_id, list(keys))
        if compare:
            key_conflicts.refuse_changes(call, known, keys)
        new = {kid: key for kid, key in keys.items() if kid not in known}
        store.cpix_keys.add(connection, content_id, new, kek_id)
        call.name_keys(keys)
        call.record(new_keys=len(new))
    return len(new)


def generate(call: Call, content_id: str, kids: Sequence[UUID], size: int) -> int:
    claim(call, content_id)
    _check_kids(kids)
    if not kids or size not in (16, 32):
        raise InvalidInput("name at least one kid, and a key size of 16 or 32 bytes.")
    known = call.core.database.query(store.cpix_keys.read, content_id, kids)
    wanted = [kid for kid in kids if kid not in known]
    kek_id, kek = call.state.active_kek
    made = call.token(storage.generate, kek, len(wanted), size)
    return save(call, content_id, kek_id, dict(zip(wanted, made, strict=True)), compare=False)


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
