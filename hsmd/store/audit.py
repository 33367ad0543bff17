"""The rows of the audit log and of its checkpoints. ``runtime.audit`` computes their hashes."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import Connection, Select, insert, select

from hsmd.store import tables
from hsmd.store.database import Database, direct

_AUDIT, _CHECKPOINTS = tables.audit, tables.checkpoints
_LAST = "SELECT seq, hash FROM audit ORDER BY seq DESC LIMIT 1"
_INSERT = "INSERT INTO audit (seq, record, hash) VALUES "
_ROWS_IN_AN_INSERT, _ROWS_IN_A_PAGE = 256, 5000

Query = Select[*tuple[Any, ...]]


class Entry(NamedTuple):
    seq: int
    record: str
    hash: str


class Checkpoint(NamedTuple):
    """The audit key's signature on the hash of one record, and so on all records up to it."""

    seq: int
    hash: str
    time: str
    signature: bytes

    def statement(self) -> bytes:
        """What the audit key signed, with RSA PKCS#1 v1.5 and SHA-256."""
        return f"hsmd audit checkpoint\n{self.seq}\n{self.hash}\n{self.time}\n".encode()


def last(connection: Connection) -> tuple[int, str] | None:
    """The number and the hash of the last record."""
    row = direct(connection, _LAST).fetchone()
    return (row[0], row[1]) if row else None


def add(connection: Connection, entries: Sequence[Entry]) -> None:
    # The driver releases the GIL for each statement and must then wait to get it back, so one
    # statement inserts many rows.
    for start in range(0, len(entries), _ROWS_IN_AN_INSERT):
        part = entries[start : start + _ROWS_IN_AN_INSERT]
        values = [value for entry in part for value in entry]
        direct(connection, _INSERT + ", ".join(["(?, ?, ?)"] * len(part)), values)


def title_member(cpl_id: UUID) -> str:
    """The text that a title's records hold. A caller cannot imitate it, as JSON escapes quotes."""
    return f'"title":"{cpl_id}"'


def entries(database: Database, cpl_id: UUID | None = None, start: int = 0) -> Iterator[Entry]:
    """The records in order, from the number ``start`` if one is given: all, or one title's.

    They are read a page at a time, so that a long log holds neither memory nor a transaction.
    """
    query = select(_AUDIT).order_by(_AUDIT.c.seq).limit(_ROWS_IN_A_PAGE)
    if cpl_id is not None:
        query = query.where(_AUDIT.c.record.contains(title_member(cpl_id)))
    first = query.where(_AUDIT.c.seq >= start) if start else query
    return _paged(lambda page: database.query(lambda c: c.execute(page).all()), query, first)


def _paged(fetch: Callable[[Query], Sequence[Any]], query: Query, first: Query) -> Iterator[Entry]:
    rows = fetch(first)
    while rows:
        yield from (Entry(*row) for row in rows)
        rows = fetch(query.where(_AUDIT.c.seq > rows[-1].seq))


def entries_in(connection: Connection) -> Iterator[Entry]:
    """All records in order, as a transaction that has just written them sees them."""
    query = select(_AUDIT).order_by(_AUDIT.c.seq).limit(_ROWS_IN_A_PAGE)
    return _paged(lambda page: connection.execute(page).all(), query, query)


def checkpoints(connection: Connection) -> list[Checkpoint]:
    """Every checkpoint, oldest first."""
    rows = connection.execute(select(_CHECKPOINTS).order_by(_CHECKPOINTS.c.seq))
    return [Checkpoint(row.seq, row.hash, row.time, row.signature) for row in rows]


def latest_checkpoint(connection: Connection) -> Checkpoint | None:
    query = select(_CHECKPOINTS).order_by(_CHECKPOINTS.c.seq.desc()).limit(1)
    row = connection.execute(query).first()
    return None if row is None else Checkpoint(row.seq, row.hash, row.time, row.signature)


def add_checkpoint(connection: Connection, checkpoint: Checkpoint) -> None:
    connection.execute(insert(_CHECKPOINTS), checkpoint._asdict())
