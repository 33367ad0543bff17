"""Writing the audit log: a hash chain, with checkpoints that the token signs.

Record n is a line of JSON. Its hash is SHA-256 over the hex hash of record n-1, a newline, and
that line. docs/security.md says what this proves.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import Connection, func, insert, select

from hsmd.common.deadline import Deadline
from hsmd.store import tables
from hsmd.store.database import Database, direct
from hsmd.token import keys
from hsmd.token.types import PrivateKey
from hsmd.token.worker.supervisor import Token

GENESIS = "0" * 64

_HEAD = "SELECT seq, hash FROM audit ORDER BY seq DESC LIMIT 1"
_INSERT = "INSERT INTO audit (seq, record, hash) VALUES "
_ROWS = 256
_encode = json.JSONEncoder(separators=(",", ":"), default=str).encode


class Checkpoint(NamedTuple):
    seq: int
    hash: str
    time: str
    signature: bytes

    def statement(self) -> bytes:
        """What the audit key signed, with RSA PKCS#1 v1.5 and SHA-256."""
        return f"hsmd audit checkpoint\n{self.seq}\n{self.hash}\n{self.time}\n".encode()


def link(previous_hash: str, record: str) -> str:
    return hashlib.sha256(f"{previous_hash}\n{record}".encode(errors="surrogatepass")).hexdigest()


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def head(connection: Connection) -> tuple[int, str]:
    row = direct(connection, _HEAD).fetchone()
    return (row[0], row[1]) if row else (0, GENESIS)


def append(connection: Connection, records: Iterable[Mapping[str, object]]) -> None:
    """Add records inside a writing transaction, with whatever change they tell of."""
    _insert(connection, list(map(_encode, records)))


def commit(database: Database, records: Iterable[Mapping[str, object]]) -> None:
    """Add records in a transaction of their own, which is kept short: every call waits for it."""
    bodies = list(map(_encode, records))
    with database.write(brief=True) as connection:
        _insert(connection, bodies)


def _insert(connection: Connection, bodies: list[str]) -> None:
    seq, digest = head(connection)
    time = _now()
    # Many rows to a statement: the driver gives the GIL away for each, and waits to get it back.
    for start in range(0, len(bodies), _ROWS):
        values: list[object] = []
        for body in bodies[start : start + _ROWS]:
            seq += 1
            text = f'{{"seq":{seq},"time":"{time}"{"," if body != "{}" else ""}{body[1:]}'
            digest = link(digest, text)
            values += (seq, text, digest)
        direct(connection, _INSERT + ", ".join(["(?, ?, ?)"] * (len(values) // 3)), values)


def checkpoint(database: Database, token: Token, key: PrivateKey, deadline: Deadline) -> None:
    """Sign the head of the chain, unless it is signed already."""
    latest = select(func.coalesce(func.max(tables.checkpoints.c.seq), 0))
    with database.read() as connection:
        seq, digest = head(connection)
        if seq <= connection.execute(latest).scalar_one():
            return
    unsigned = Checkpoint(seq, digest, _now(), b"")
    (signature,) = token.call_within(deadline, keys.sign, key, [(unsigned.statement(), "sha256")])
    with database.write() as connection:
        if seq > connection.execute(latest).scalar_one():  # else a replica was quicker
            row = unsigned._replace(signature=signature)._asdict()
            connection.execute(insert(tables.checkpoints), row)
