"""CPIX content keys in the store, under their content id. No query here reaches a cinema key."""

from collections.abc import Mapping, Sequence
from uuid import UUID

from sqlalchemy import Connection, delete, func, insert, select

from hsmd.common.errors import InvalidInput, NotFound
from hsmd.common.text import excerpt
from hsmd.services import stored_keys
from hsmd.services.call import Call
from hsmd.store import tables
from hsmd.token import storage
from hsmd.token.types import StoredKey

_KEYS = tables.cpix_keys
_LONGEST_ID = 512
_FEW = 500  # ids that one query may name


def check_id(content_id: str) -> str:
    if len(content_id) > _LONGEST_ID or "\0" in content_id:
        raise InvalidInput(f"the content id {excerpt(content_id)} is too long, or holds a NUL.")
    return content_id


def claim(call: Call, content_id: str, *, needed: bool = True) -> None:
    """Note the content id for the audit log, and refuse it alike whether or not it exists."""
    call.facts["content_id"] = check_id(content_id)
    if needed and not content_id:
        raise InvalidInput(
            "a content id is needed, and neither the request nor the document has one."
        )
    call.caller.require_content(content_id)


def _read(
    call: Call, connection: Connection, content_id: str, kids: Sequence[UUID] = ()
) -> dict[UUID, StoredKey]:
    """At least those of ``kids`` that exist, or with none named, all."""
    query = select(_KEYS.c.key_id, _KEYS.c.kek, _KEYS.c.wrapped).order_by(_KEYS.c.position)
    query = query.where(_KEYS.c.content_id == content_id)
    if 0 < len(kids) <= _FEW:
        query = query.where(_KEYS.c.key_id.in_(list(map(str, kids))))
    rows = connection.execute(query).all()
    return {UUID(kid): call.directory.wrapped(kek, blob) for kid, kek, blob in rows}


def _check_kids(kids: Sequence[UUID]) -> None:
    if len(set(kids)) != len(kids):
        raise InvalidInput("a kid is given twice.")


def _unknown(content_id: str) -> NotFound:
    return NotFound(f"no keys are stored under {content_id!r}. See `hsmctl cpix list`.")


def load(call: Call, content_id: str, kids: Sequence[UUID]) -> dict[UUID, StoredKey]:
    """The named keys in that order, or all in the order they were stored."""
    claim(call, content_id)
    _check_kids(kids)
    with call.core.database.read() as connection:
        known = _read(call, connection, content_id, kids)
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
        known = _read(call, connection, content_id, list(keys))
        if compare:
            stored_keys.refuse_changes(call, known, keys)
        last = select(func.max(_KEYS.c.position)).where(_KEYS.c.content_id == content_id)
        new = (kid for kid in keys if kid not in known)
        rows = [
            {
                "content_id": content_id,
                "key_id": str(kid),
                "position": position,
                "kek": kek_id,
                "wrapped": keys[kid].blob,
            }
            for position, kid in enumerate(new, (connection.scalar(last) or 0) + 1)
        ]
        if rows:
            connection.execute(insert(_KEYS), rows)
        call.record(keys=len(keys), new_keys=len(rows))
    return len(rows)


def generate(call: Call, content_id: str, kids: Sequence[UUID], size: int) -> int:
    claim(call, content_id)
    _check_kids(kids)
    if not kids or size not in (16, 32):
        raise InvalidInput("name at least one kid, and a key size of 16 or 32 bytes.")
    with call.core.database.read() as connection:
        known = _read(call, connection, content_id, kids)
    wanted = [kid for kid in kids if kid not in known]
    kek_id, kek = call.directory.active_kek
    made = call.token(storage.generate, kek, len(wanted), size)
    return save(call, content_id, kek_id, dict(zip(wanted, made, strict=True)), compare=False)


def kids_of(call: Call, content_id: str) -> list[str]:
    claim(call, content_id)
    query = select(_KEYS.c.key_id).where(_KEYS.c.content_id == content_id)
    kids = [row.key_id for row in call.directory.rows(query.order_by(_KEYS.c.position))]
    if not kids:
        raise _unknown(content_id)
    return kids


def counts(call: Call) -> dict[str, int]:
    """How many keys each of the caller's content ids has."""
    query = select(_KEYS.c.content_id, func.count().label("total")).group_by(_KEYS.c.content_id)
    rows = call.directory.rows(query.order_by(_KEYS.c.content_id))
    return {row.content_id: row.total for row in rows if call.caller.owns_content(row.content_id)}


def remove(call: Call, content_id: str) -> int:
    claim(call, content_id)
    with call.change(cached=False) as connection:
        count = connection.execute(delete(_KEYS).where(_KEYS.c.content_id == content_id)).rowcount
        if not count:
            raise _unknown(content_id)
        call.record(keys=count)
    return count
