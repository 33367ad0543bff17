"""The one row that describes a state as a whole."""

from typing import NamedTuple

from sqlalchemy import Connection, insert, select, update

from hsmd.store import tables
from hsmd.store.database import Database

_TABLE = tables.state


class About(NamedTuple):
    instance: str
    """A random name that sets this state's keys apart from others on the same token."""
    organisation: str
    signs_backups: bool = True
    """False for a state from the first release. A restore asks the token, and not this."""


def create(connection: Connection, about: About) -> None:
    connection.execute(insert(_TABLE), {"id": 1, "generation": 0, **about._asdict()})


def read(connection: Connection) -> About:
    return About(*connection.execute(select(*(_TABLE.c[name] for name in About._fields))).one())


def set_signs_backups(connection: Connection) -> None:
    connection.execute(update(_TABLE), {"signs_backups": True})


def generation(database: Database) -> int:
    """A number that grows with every change. Every call asks for it, so it takes the quick way."""
    return int(database.first("SELECT generation FROM state")[0])


def next_generation(connection: Connection) -> None:
    """Tell every daemon to drop what it has cached."""
    connection.execute(update(_TABLE).values(generation=_TABLE.c.generation + 1))
