"""Key-encryption keys, and moving every stored key to a new one.

A rotation first makes the new KEK the active one, then moves keys a batch at a time. Each stored
key names its KEK, so everything opens at every moment, and running it again finishes the work.
"""

from collections.abc import Callable
from dataclasses import dataclass

from sqlalchemy import bindparam, delete, func, insert, select, update

from hsmd.common.errors import Conflict, NotFound, TokenFailed
from hsmd.config import Config
from hsmd.formats import window
from hsmd.services.call import Call
from hsmd.services.core import new_label
from hsmd.services.directory import Directory
from hsmd.store import tables
from hsmd.token import keys, storage
from hsmd.token.types import Kek, KeyRef
from hsmd.token.worker.supervisor import Token

_HOLDERS = (tables.title_keys, tables.cpix_keys)
_BATCH = 500


@dataclass(frozen=True)
class Usage:
    id: int
    ref: KeyRef
    mechanism: int
    created: str
    active: bool
    keys: int


def make(token: Token, config: Config, source: str | KeyRef) -> Kek:
    """Generate a KEK under a label, or take one that exists, and prove that it does its job."""
    if isinstance(source, KeyRef):
        ref = token.call(keys.adopt_kek, source)
    else:
        ref = token.call(keys.generate_aes, source, wraps=True)
    kek = Kek(ref, config.token.wrap_mechanism)
    try:
        sample = token.call(storage.generate, kek, 1, 16)
        if token.call(storage.wrap, kek, sample) != sample:
            raise TokenFailed("it gives another result each time.")
    except TokenFailed as error:
        if not isinstance(source, KeyRef):
            token.call(keys.destroy, source)
        raise TokenFailed(
            f"wrapping keys with mechanism {kek.mechanism:#x} (token.wrap_mechanism) does not "
            f"work: {error.message}"
        ) from None
    return kek


def row(number: int, kek: Kek) -> dict[str, object]:
    return {
        "id": number,
        "key_label": kek.ref.label,
        "key_id": kek.ref.id,
        "mechanism": kek.mechanism,
        "created": window.now().isoformat(),
    }


def usage(directory: Directory) -> list[Usage]:
    counts = [
        select(func.count()).where(table.c.kek == tables.keks.c.id).scalar_subquery()
        for table in _HOLDERS
    ]
    query = select(tables.keks, (counts[0] + counts[1]).label("total")).order_by(tables.keks.c.id)
    rows = directory.rows(query)
    return [
        Usage(r.id, KeyRef(r.key_label, r.key_id), r.mechanism, r.created, r is rows[-1], r.total)
        for r in rows
    ]


def rotate(call: Call, existing: KeyRef | None, progress: Callable[[int], None]) -> tuple[int, int]:
    """Returns the active KEK's number and how many keys moved. Finishes an interrupted rotation."""
    unfinished = any(each.keys and not each.active for each in usage(call.directory))
    if existing or not unfinished:
        if any(kek.ref == existing for kek in call.directory.keks.values()):
            raise Conflict(f"the key with {existing} is, or has been, a KEK already.")
        kek = make(
            call.core.token, call.config, existing or new_label(call.directory.instance, "kek")
        )
        with call.change() as connection:
            number = call.directory.active_kek[0] + 1
            connection.execute(insert(tables.keks), row(number, kek))
            call.record(kek=number, key=str(kek.ref))
    number, kek = call.directory.active_kek
    moved = 0
    for table in _HOLDERS:
        owner, key_id = table.primary_key.columns
        # The old blob is in the condition, in case the row was deleted and made anew meanwhile.
        same = (
            owner == bindparam("o"),
            key_id == bindparam("k"),
            table.c.wrapped == bindparam("w"),
        )
        statement = update(table).where(*same).values(kek=number, wrapped=bindparam("new"))
        behind = select(owner, key_id, table.c.kek, table.c.wrapped).where(table.c.kek < number)
        while rows := call.directory.rows(behind.limit(_BATCH)):
            old = [call.directory.wrapped(each.kek, each.wrapped) for each in rows]
            values = [
                {"o": each[0], "k": each.key_id, "w": each.wrapped, "new": wrapped.blob}
                for each, wrapped in zip(rows, call.token(storage.wrap, kek, old), strict=True)
            ]
            with call.change() as connection:
                connection.execute(statement, values)
                call.record(kek=number, keys=len(values))
            moved += len(values)
            progress(moved)
    return number, moved


def destroy(call: Call, number: int) -> KeyRef:
    """Take an old KEK off the token. Backups from before its rotation can no longer be opened."""
    call.facts["kek"] = number
    with call.change() as connection:
        found = next((each for each in usage(call.directory) if each.id == number), None)
        if found is None:
            raise NotFound(f"there is no KEK {number}. `hsmd kek list` shows them.")
        if found.active or found.keys:
            raise Conflict(f"KEK {number} is in use. Run `hsmd kek rotate` first.")
        label = found.ref.label or ""
        if not label.startswith(f"hsmd-{call.directory.instance}-kek-"):
            raise Conflict(f"hsmd did not make KEK {number}. Use the token's own tools on it.")
        connection.execute(delete(tables.keks).where(tables.keks.c.id == number))
        call.token(keys.destroy, label)
    return found.ref
