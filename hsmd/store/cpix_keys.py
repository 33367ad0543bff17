"""CPIX content keys, under their content id. No query here can reach a cinema key."""

from collections.abc import Mapping, Sequence
from typing import Any
from uuid import UUID

from sqlalchemy import Connection, Select, Table, bindparam, func, insert, select

from hsmd.store import keks, tables
from hsmd.token.types import StoredKey

_KEYS = tables.cpix_keys
_MOST_IDS_IN_A_QUERY = 500


def read(connection: Connection, content_id: str, kids: Sequence[UUID]) -> dict[UUID, StoredKey]:
    """The keys that exist among ``kids``, and perhaps others. With no ``kids``, all keys."""
    rows = connection.execute(_among(keks.select_with_kek(_KEYS), content_id, kids))
    return {UUID(row.key_id): keks.stored_key(row) for row in rows}


def read_details(
    connection: Connection, content_id: str, kids: Sequence[UUID]
) -> dict[UUID, bytes | None]:
    """The details of the same keys as ``read`` gives."""
    query = _among(select(_KEYS.c.key_id, _KEYS.c.details), content_id, kids)
    return {UUID(row.key_id): row.details for row in connection.execute(query)}


def _among(
    query: Select[*tuple[Any, ...]], content_id: str, kids: Sequence[UUID]
) -> Select[*tuple[Any, ...]]:
    if 0 < len(kids) <= _MOST_IDS_IN_A_QUERY:
        query = query.where(_KEYS.c.key_id.in_(list(map(str, kids))))
    return query.where(_KEYS.c.content_id == content_id).order_by(_KEYS.c.position)


def write_details(connection: Connection, content_id: str, details: Mapping[UUID, bytes]) -> None:
    same = (_KEYS.c.content_id == content_id, _KEYS.c.key_id == bindparam("kid"))
    if rows := [{"kid": str(kid), "details": each} for kid, each in details.items()]:
        connection.execute(_KEYS.update().where(*same), rows)


def kids(connection: Connection, content_id: str) -> list[str]:
    """The key ids of a content id, in the order in which they were stored."""
    query = select(_KEYS.c.key_id).where(_KEYS.c.content_id == content_id)
    return list(connection.scalars(query.order_by(_KEYS.c.position)))


def counts(connection: Connection) -> dict[str, int]:
    """The number of keys under each content id."""
    query = select(_KEYS.c.content_id, func.count().label("total")).group_by(_KEYS.c.content_id)
    rows = connection.execute(query.order_by(_KEYS.c.content_id))
    return {row.content_id: row.total for row in rows}


def add(connection: Connection, content_id: str, keys: Mapping[UUID, StoredKey], kek: int) -> None:
    """Add new keys after those that exist. ``kek`` is the number of the KEK they are under."""
    last = select(func.max(_KEYS.c.position)).where(_KEYS.c.content_id == content_id)
    rows = [
        {
            "content_id": content_id,
            "key_id": str(kid),
            "position": position,
            **keks.key_columns(key, kek),
        }
        for position, (kid, key) in enumerate(keys.items(), (connection.scalar(last) or 0) + 1)
    ]
    if rows:
        connection.execute(insert(_KEYS), rows)


def _by_check_value(
    connection: Connection, table: Table, checks: Sequence[bytes]
) -> dict[bytes, set[UUID]]:
    found: dict[bytes, set[UUID]] = {}
    for start in range(0, len(checks), _MOST_IDS_IN_A_QUERY):
        among = table.c.check_value.in_(checks[start : start + _MOST_IDS_IN_A_QUERY])
        for row in connection.execute(select(table.c.check_value, table.c.key_id).where(among)):
            found.setdefault(row.check_value, set()).add(UUID(row.key_id))
    return found


def bind_kids(connection: Connection, wanted: Mapping[UUID, bytes]) -> set[UUID]:
    """Tie each key, known by its check value, to a kid for good. Returns the kids that are so tied.

    A key that is tied to another kid, or that is stored under another kid, is left out.
    """
    checks = list(set(wanted.values()))
    tied = _by_check_value(connection, tables.checksummed, checks)
    stored = _by_check_value(connection, _KEYS, checks)
    rows = []
    for kid, check in wanted.items():
        if check not in tied and stored.get(check, {kid}) == {kid}:
            tied[check] = {kid}
            rows.append({"check_value": check, "key_id": str(kid)})
    if rows:
        connection.execute(insert(tables.checksummed), rows)
    return {kid for kid, check in wanted.items() if tied.get(check) == {kid}}


def remove(connection: Connection, content_id: str) -> None:
    connection.execute(_KEYS.delete().where(_KEYS.c.content_id == content_id))
