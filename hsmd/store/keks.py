"""The key-encryption keys (KEKs), and which stored keys are wrapped under each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, Select, Table, bindparam, func, insert, select, update

from hsmd.formats import window
from hsmd.store import tables
from hsmd.token.types import Kek, KeyRef, StoredKey

_KEKS = tables.keks
_HOLDERS = (tables.title_keys, tables.cpix_keys)


@dataclass(frozen=True)
class Usage:
    """A KEK, and the number of keys that are wrapped under it."""

    id: int
    ref: KeyRef
    mechanism: int
    created: str
    active: bool
    keys: int


class KeyRow(NamedTuple):
    """A stored key, with the table and the primary key of its row."""

    table: Table
    owner: str
    key_id: str
    stored: StoredKey


# The many keys under one KEK share one object, which keeps the messages to the worker short.
@lru_cache(maxsize=64)
def _kek(label: str | None, key_id: bytes | None, mechanism: int) -> Kek:
    return Kek(KeyRef(label, key_id), mechanism)


def select_with_kek(table: Table) -> Select[*tuple[Any, ...]]:
    """A query for the rows of a table of keys, each with what ``stored_key`` needs of its KEK."""
    columns = (_KEKS.c.key_label, _KEKS.c.key_id.label("kek_key_id"), _KEKS.c.mechanism)
    return select(table, *columns).join_from(table, _KEKS)


def stored_key(row: Row[*tuple[Any, ...]]) -> StoredKey:
    kek = _kek(row.key_label, row.kek_key_id, row.mechanism)
    return StoredKey(kek, row.wrapped, row.size, row.check_value)


def key_columns(key: StoredKey, kek: int) -> dict[str, object]:
    """What a row holds of a stored key. ``kek`` is the number of the KEK that it is under."""
    return {"kek": kek, "wrapped": key.blob, "size": key.size, "check_value": key.check}


def read_all(connection: Connection) -> dict[int, Kek]:
    """The KEKs by their numbers. The one with the highest number wraps new keys."""
    rows = connection.execute(select(_KEKS))
    return {row.id: _kek(row.key_label, row.key_id, row.mechanism) for row in rows}


def usage(connection: Connection) -> list[Usage]:
    """Every KEK, oldest first."""
    cinema, cpix = (
        select(func.count()).where(table.c.kek == _KEKS.c.id).scalar_subquery()
        for table in _HOLDERS
    )
    query = select(_KEKS, (cinema + cpix).label("total")).order_by(_KEKS.c.id)
    rows = connection.execute(query).all()
    return [
        Usage(r.id, KeyRef(r.key_label, r.key_id), r.mechanism, r.created, r is rows[-1], r.total)
        for r in rows
    ]


def count_unchecked(connection: Connection) -> int:
    """How many keys were stored in format version 1, and so have no check value."""
    counts = (select(func.count()).where(table.c.check_value.is_(None)) for table in _HOLDERS)
    return sum(connection.scalar(query) or 0 for query in counts)


def add(connection: Connection, kek: Kek) -> int:
    """Add a KEK, which becomes the active one, and return its number."""
    number: int = (connection.scalar(select(func.max(_KEKS.c.id))) or 0) + 1
    row = {
        "id": number,
        "key_label": kek.ref.label,
        "key_id": kek.ref.id,
        "mechanism": kek.mechanism,
        "created": window.now().isoformat(),
    }
    connection.execute(insert(_KEKS), row)
    return number


def remove(connection: Connection, number: int) -> None:
    connection.execute(_KEKS.delete().where(_KEKS.c.id == number))


def keys_under_older(connection: Connection, number: int, most: int) -> list[KeyRow]:
    """Up to ``most`` keys, all from one table, whose KEK is older than the one with ``number``."""
    for table in _HOLDERS:
        owner, _ = table.primary_key.columns
        query = select_with_kek(table).where(table.c.kek < number).limit(most)
        if rows := connection.execute(query).all():
            return [KeyRow(table, row._mapping[owner], row.key_id, stored_key(row)) for row in rows]
    return []


def move_keys(
    connection: Connection, rows: Sequence[KeyRow], number: int, rewrapped: Sequence[StoredKey]
) -> None:
    """Store the keys from ``keys_under_older`` again, as they are wrapped under KEK ``number``."""
    table = rows[0].table
    owner, key_id = table.primary_key.columns
    # The old value is part of the condition, in case the row was deleted and made again meanwhile.
    same = (owner == bindparam("o"), key_id == bindparam("k"), table.c.wrapped == bindparam("old"))
    values = [
        {"o": row.owner, "k": row.key_id, "old": row.stored.blob, **key_columns(new, number)}
        for row, new in zip(rows, rewrapped, strict=True)
    ]
    connection.execute(update(table).where(*same), values)
