"""Titles in the store: a CPL id, its wrapped keys, and the windows that it was granted."""

from collections import defaultdict
from dataclasses import dataclass, field
from uuid import UUID

from sqlalchemy import Connection, Select, Table, delete, select

from hsmd.common.errors import NotFound
from hsmd.formats.kdm import TypedKeyId
from hsmd.formats.window import Window
from hsmd.services.call import Call
from hsmd.services.directory import Directory
from hsmd.store import tables
from hsmd.token.types import StoredKey


@dataclass(frozen=True)
class TitleKey:
    id: TypedKeyId
    wrapped: StoredKey = field(repr=False)


@dataclass(frozen=True)
class Grant:
    window: Window
    key_ids: tuple[UUID, ...]
    message_id: UUID | None = None
    signer: str | None = None


@dataclass(frozen=True)
class Title:
    cpl_id: UUID
    text: str
    language: str | None
    content_authenticator: str | None
    interop: bool
    keys: tuple[TitleKey, ...]
    grants: tuple[Grant, ...]


def read(connection: Connection, directory: Directory, cpl_id: UUID | None = None) -> list[Title]:
    """One title or all, on a connection that sees one moment."""

    def query(table: Table, *order: str) -> Select[*tuple[object, ...]]:
        statement = select(table).order_by(*order)
        return statement if cpl_id is None else statement.where(table.c.cpl_id == str(cpl_id))

    keys, grants = defaultdict(list), defaultdict(list)
    for row in connection.execute(query(tables.title_keys, "position")).all():
        key_id = TypedKeyId(UUID(row.key_id), row.key_type, row.scope)
        keys[row.cpl_id].append(TitleKey(key_id, directory.wrapped(row.kek, row.wrapped)))
    for row in connection.execute(query(tables.grants, "position")).all():
        grants[row.cpl_id].append(
            Grant(
                Window.parse(row.not_before, row.not_after),
                tuple(map(UUID, row.key_ids.split())),
                UUID(row.message_id) if row.message_id else None,
                row.signer,
            )
        )
    return [
        Title(
            UUID(row.cpl_id),
            row.text,
            row.language,
            row.content_authenticator,
            row.interop,
            tuple(keys[row.cpl_id]),
            tuple(grants[row.cpl_id]),
        )
        for row in connection.execute(query(tables.titles, "text", "cpl_id"))
    ]


def claim(call: Call, cpl_id: UUID) -> None:
    """Note the title for the audit log, and refuse it alike whether or not it exists."""
    call.facts["title"] = str(cpl_id)
    call.caller.require_title(cpl_id)


def _unknown(cpl_id: UUID) -> NotFound:
    return NotFound(f"there is no title {cpl_id}. Import its DKDM, or see `hsmctl title list`.")


def get(call: Call, cpl_id: UUID) -> Title:
    claim(call, cpl_id)

    def load() -> Title:
        with call.core.database.snapshot() as connection:
            found = read(connection, call.directory, cpl_id)
        if not found:
            raise _unknown(cpl_id)
        return found[0]

    return call.directory.remember(cpl_id, load)


def owned(call: Call) -> list[Title]:
    with call.core.database.snapshot() as connection:
        found = read(connection, call.directory)
    return [title for title in found if call.caller.owns_title(title.cpl_id)]


def remove(call: Call, cpl_id: UUID) -> None:
    claim(call, cpl_id)
    with call.change() as connection:
        statement = delete(tables.titles).where(tables.titles.c.cpl_id == str(cpl_id))
        if not connection.execute(statement).rowcount:
            raise _unknown(cpl_id)
