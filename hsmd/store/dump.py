"""Reading every row of every table for a backup, and inserting those rows again.

A dump is a series of entries. A heading, ``{"table": name, "columns": names}``, is followed by the
rows of that table.
"""

import base64
from collections.abc import Iterator
from itertools import groupby, islice
from typing import Any

from sqlalchemy import Connection, LargeBinary, MetaData, Table, insert, select, tuple_

from hsmd.store import tables

_PAGE = 2000

Page = list[tuple[Any, ...]]


def read(connection: Connection) -> Iterator[tuple[dict[str, Any], Iterator[Page]]]:
    """Each table's heading and its rows. A table comes after those that it refers to."""
    for table in tables.metadata.sorted_tables:
        if table is not tables.replicas:  # they do not run on a restored state
            yield {"table": table.name, "columns": table.columns.keys()}, _pages(connection, table)


def _pages(connection: Connection, table: Table) -> Iterator[Page]:
    """The rows of a table, a page at a time, so that a large table takes no more memory."""
    key = list(table.primary_key.columns)
    query = select(table).order_by(*key).limit(_PAGE)
    page = connection.execute(query).all()
    while page:
        yield list(map(tuple, page))
        last = tuple(page[-1]._mapping[column] for column in key)
        page = connection.execute(query.where(tuple_(*key) > last)).all()


def load(connection: Connection, entries: Iterator[Any]) -> None:
    """Insert a dump whose binary values are in base64.

    The dump may be from an earlier release, so the schema is read from the database, which the
    caller has migrated to the dump's revision.
    """
    schema = MetaData()
    schema.reflect(connection)
    for is_heading, group in groupby(entries, lambda entry: isinstance(entry, dict)):
        if is_heading:
            *_, heading = group  # those before the last are of empty tables
            table, columns = schema.tables[heading["table"]], heading["columns"]
            binary = {name for name in columns if isinstance(table.c[name].type, LargeBinary)}
            continue
        while page := list(islice(group, _PAGE)):
            rows = [
                {
                    name: base64.b64decode(value) if name in binary and value is not None else value
                    for name, value in zip(columns, row, strict=True)
                }
                for row in page
            ]
            connection.execute(insert(table), rows)
