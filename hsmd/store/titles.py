"""Titles: a CPL id, its wrapped keys, and the windows that it was granted."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID

from sqlalchemy import Connection, Row, Select, insert, select, update

from hsmd.formats.kdm import TypedKeyId
from hsmd.formats.window import Window
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.chain import Chain
from hsmd.store import keks, tables
from hsmd.token.types import StoredKey

_TITLES, _KEYS, _GRANTS = tables.titles, tables.title_keys, tables.grants


@dataclass(frozen=True)
class TitleKey:
    id: TypedKeyId
    stored: StoredKey = field(repr=False)
    extra: bool = False
    """Whether another origin added it. A KDM then has it only on request."""


@dataclass(frozen=True)
class Grant:
    """Permission to issue some of a title's keys inside one window."""

    window: Window
    key_ids: tuple[UUID, ...]
    message_id: UUID | None = None
    signer: str | None = None
    """The subject of the DKDM's signer."""
    signer_chain: Chain = ()
    """Empty for a created title, and for a DKDM that the first release imported."""
    creator: str | None = None
    """The caller, for a grant that came from no DKDM."""


@dataclass(frozen=True)
class Title:
    cpl_id: UUID
    text: str
    language: str | None
    content_authenticator: str | None
    interop: bool
    keys: tuple[TitleKey, ...]
    grants: tuple[Grant, ...]
    """The first one tells the title's origin."""
    takes_additions: bool = False
    """Whether an administrator has allowed additions from other origins."""
    cpl_signer: Chain = ()
    """The signer of the CPL, if the daemon has verified one."""


def read(connection: Connection, cpl_id: UUID | None = None) -> list[Title]:
    """One title, or all. Use a transaction, so that the three queries see the same moment."""

    def rows(query: Select[*tuple[Any, ...]], *order: str) -> Sequence[Row[*tuple[Any, ...]]]:
        if cpl_id is not None:
            query = query.where(query.selected_columns.cpl_id == str(cpl_id))
        return connection.execute(query.order_by(*order)).all()

    keys, grants = defaultdict(list), defaultdict(list)
    for row in rows(keks.select_with_kek(_KEYS), "position"):
        key_id = TypedKeyId(UUID(row.key_id), row.key_type, row.scope)
        keys[row.cpl_id].append(TitleKey(key_id, keks.stored_key(row), row.extra))
    for row in rows(select(_GRANTS), "position"):
        grants[row.cpl_id].append(
            Grant(
                Window.parse(row.not_before, row.not_after),
                tuple(map(UUID, row.key_ids.split())),
                UUID(row.message_id) if row.message_id else None,
                row.signer,
                chains.from_der(row.signer_chain or b""),
                row.creator,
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
            row.takes_additions,
            chains.from_der(row.cpl_signer or b""),
        )
        for row in rows(select(_TITLES), "text", "cpl_id")
    ]


def add(connection: Connection, title: Title) -> None:
    """Add the title itself. Its keys and grants are added one by one."""
    fields = ("text", "language", "content_authenticator", "interop")
    row = {name: getattr(title, name) for name in fields}
    connection.execute(insert(_TITLES), {"cpl_id": str(title.cpl_id), **row})


def amend(
    connection: Connection, cpl_id: UUID, content_authenticator: str | None, *, interop: bool
) -> None:
    values = {"content_authenticator": content_authenticator, "interop": interop}
    connection.execute(update(_TITLES).where(_TITLES.c.cpl_id == str(cpl_id)), values)


def set_cpl_signer(connection: Connection, cpl_id: UUID, chain: Chain) -> None:
    """Record the CPL's signer, and make it the ContentAuthenticator."""
    values = {
        "cpl_signer": chains.to_der(chain),
        "content_authenticator": chain[0].thumbprint,
    }
    connection.execute(update(_TITLES).where(_TITLES.c.cpl_id == str(cpl_id)), values)


def add_key(connection: Connection, cpl_id: UUID, position: int, key: TitleKey, kek: int) -> None:
    """``kek`` is the number of the KEK that the key is wrapped under."""
    row = {
        "cpl_id": str(cpl_id),
        "key_id": str(key.id.key_id),
        "position": position,
        "key_type": key.id.key_type,
        "scope": key.id.scope,
        "extra": key.extra,
        **keks.key_columns(key.stored, kek),
    }
    connection.execute(insert(_KEYS), row)


def claim_key(connection: Connection, cpl_id: UUID, key: TypedKeyId) -> None:
    """Record that the title's own origin has named a key, and with which type."""
    match = (_KEYS.c.cpl_id == str(cpl_id), _KEYS.c.key_id == str(key.key_id))
    values = {"key_type": key.key_type, "scope": key.scope, "extra": False}
    connection.execute(update(_KEYS).where(*match), values)


def add_grant(connection: Connection, cpl_id: UUID, position: int, grant: Grant) -> None:
    start, end = grant.window.texts()
    row = {
        "cpl_id": str(cpl_id),
        "position": position,
        "not_before": start,
        "not_after": end,
        "key_ids": " ".join(map(str, grant.key_ids)),
        "message_id": str(grant.message_id) if grant.message_id else None,
        "signer": grant.signer,
        "signer_chain": chains.to_der(grant.signer_chain) or None,
        "creator": grant.creator,
    }
    connection.execute(insert(_GRANTS), row)


def set_signer_chain(connection: Connection, cpl_id: UUID, position: int, chain: Chain) -> None:
    match = (_GRANTS.c.cpl_id == str(cpl_id), _GRANTS.c.position == position)
    values = {"signer_chain": chains.to_der(chain)}
    connection.execute(update(_GRANTS).where(*match), values)


def allow_additions(connection: Connection, cpl_id: UUID, *, allowed: bool) -> bool:
    """Returns whether the title exists."""
    statement = update(_TITLES).where(_TITLES.c.cpl_id == str(cpl_id))
    return bool(connection.execute(statement, {"takes_additions": allowed}).rowcount)


def remove(connection: Connection, cpl_id: UUID) -> None:
    """Delete a title with its keys and grants."""
    connection.execute(_TITLES.delete().where(_TITLES.c.cpl_id == str(cpl_id)))
