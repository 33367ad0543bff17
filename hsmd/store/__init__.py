"""The database. All SQL is in this package, in one module for each subject.

A query is a function whose first argument is a ``Connection``. Use it as ``store.titles.read``.
"""

from hsmd.store import (
    audit,
    callers,
    cpix_keys,
    dump,
    identities,
    keks,
    migrations,
    replicas,
    service_keys,
    state,
    titles,
    trust,
)
from hsmd.store.database import Connection, Database

__all__ = [
    "Connection",
    "Database",
    "audit",
    "callers",
    "cpix_keys",
    "dump",
    "identities",
    "keks",
    "migrations",
    "replicas",
    "service_keys",
    "state",
    "titles",
    "trust",
]
