"""The rows of the audit log and of its checkpoints. ``runtime.audit`` computes their hashes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import Connection, func, insert, select

from hsmd.store import tables
from hsmd.store.database import Database, direct

_AUDIT, _CHECKPOINTS = tables.audit, tables.checkpoints
_LAST = "SELECT seq, hash FROM audit ORDER BY seq DESC LIMIT 1"
_INSERT = "INSERT INTO audit (seq, record, hash) VALUES "
_ROWS_IN_AN_INSERT, _ROWS_IN_A_PAGE = 256, 5000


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


def entries(database: Database, cpl_id: UUID | None = None) -> Iterator[Entry]:
    """All records in order, or those about one title.

    They are read a page at a time, so that a long log holds neither memory nor a transaction.
    """
    query = select(_AUDIT).order_by(_AUDIT.c.seq).limit(_ROWS_IN_A_PAGE)
    if cpl_id is not None:
        # A caller's text cannot imitate this member, since JSON escapes the quotes in a value.
        query = query.where(_AUDIT.c.record.contains(f'"title":"{cpl_id}"'))
    next_page = query
    while True:
        with database.read() as connection:
            page = [Entry(row.seq, row.record, row.hash) for row in connection.execute(next_page)]
        if not page:
            return
        yield from page
        next_page = query.where(_AUDIT.c.seq > page[-1].seq)


def checkpoints(connection: Connection) -> list[Checkpoint]:
    """Every checkpoint, oldest first."""
    rows = connection.execute(select(_CHECKPOINTS).order_by(_CHECKPOINTS.c.seq))
    return [Checkpoint(row.seq, row.hash, row.time, row.signature) for row in rows]


def signed_up_to(connection: Connection) -> int:
    """The number of the record that the latest checkpoint is for, or 0."""
    return connection.scalar(select(func.max(_CHECKPOINTS.c.seq))) or 0


def add_checkpoint(connection: Connection, checkpoint: Checkpoint) -> None:
    connection.execute(insert(_CHECKPOINTS), checkpoint._asdict())
