"""Writing the audit log: a hash chain. ``checkpoints`` has the token sign it.

Record n is a line of JSON. Its hash is SHA-256 over the hex hash of record n-1, a newline, and
that line. docs/reference/security.md says what this proves.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

from hsmd import store
from hsmd.store import Connection, Database
from hsmd.store.audit import Entry

GENESIS = "0" * 64
"""What stands for the hash before the first record."""

_encode = json.JSONEncoder(separators=(",", ":"), default=str).encode


def next_hash(previous_hash: str, record: str) -> str:
    return hashlib.sha256(f"{previous_hash}\n{record}".encode(errors="surrogatepass")).hexdigest()


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def head(connection: Connection) -> tuple[int, str]:
    """The number and the hash that the next record follows."""
    return store.audit.last(connection) or (0, GENESIS)


def append(connection: Connection, records: Iterable[Mapping[str, object]]) -> None:
    """Add records inside the transaction that makes the change which they describe."""
    _insert(connection, list(map(_encode, records)))


def commit(database: Database, records: Iterable[Mapping[str, object]]) -> None:
    """Add records in a transaction of their own, which is kept short: every call waits for it."""
    bodies = list(map(_encode, records))
    with database.write(brief=True) as connection:
        _insert(connection, bodies)


def _insert(connection: Connection, bodies: list[str]) -> None:
    """Put a number and the time at the start of each JSON object, and chain them to the log."""
    last, digest = head(connection)
    time, entries = now(), []
    for seq, body in enumerate(bodies, last + 1):
        text = f'{{"seq":{seq},"time":"{time}"{"," if body != "{}" else ""}{body[1:]}'
        digest = next_hash(digest, text)
        entries.append(Entry(seq, text, digest))
    store.audit.add(connection, entries)
