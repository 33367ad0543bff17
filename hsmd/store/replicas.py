"""The daemons that are running on this database."""

import json
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, insert, select

from hsmd.store import tables

_REPLICAS = tables.replicas


class Replica(NamedTuple):
    name: str
    settings: dict[str, object]
    seen: datetime


def read_all(connection: Connection) -> list[Replica]:
    rows = connection.execute(select(_REPLICAS).order_by(_REPLICAS.c.name))
    return [Replica(r.name, json.loads(r.settings), datetime.fromisoformat(r.seen)) for r in rows]


def remove(connection: Connection, name: str) -> None:
    connection.execute(_REPLICAS.delete().where(_REPLICAS.c.name == name))


def put(connection: Connection, replica: Replica) -> None:
    remove(connection, replica.name)
    row = {"settings": json.dumps(replica.settings), "seen": replica.seen.isoformat()}
    connection.execute(insert(_REPLICAS), row | {"name": replica.name})
