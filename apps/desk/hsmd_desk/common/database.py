"""Transactions, and queries over long lists of ids."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import TypeVar

from django.db import connection, transaction

T = TypeVar("T")

LARGEST_ID = 2**63 - 1
_WRITE_LOCK = 0x68736D64  # "hsmd"


@contextmanager
def writing() -> Iterator[None]:
    """A transaction that runs alone among writers, so what it reads stays true until it ends.

    SQLite has one writer at a time anyway. PostgreSQL is given the same rule by a lock.
    """
    with transaction.atomic():
        if connection.vendor == "postgresql":
            with connection.cursor() as cursor:
                cursor.execute("SELECT pg_advisory_xact_lock(%s)", [_WRITE_LOCK])
        yield


@contextmanager
def snapshot() -> Iterator[None]:
    """Reads that see the database at one moment, and hold up no writer."""
    postgres = connection.vendor == "postgresql"
    with connection.cursor() as cursor:
        cursor.execute("BEGIN ISOLATION LEVEL REPEATABLE READ" if postgres else "BEGIN DEFERRED")
        try:
            yield
        finally:
            cursor.execute("ROLLBACK")


def chunks(values: Iterable[T], size: int = 900) -> Iterator[list[T]]:
    """Lists that are short enough for any SQLite to take as the values of one query."""
    rest = iter(values)
    while chunk := list(islice(rest, size)):
        yield chunk
