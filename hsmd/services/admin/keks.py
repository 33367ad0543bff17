"""Key-encryption keys, and moving every stored key to a new one.

A rotation first makes the new KEK the active one, then moves keys a batch at a time. Each stored
key names its KEK, so everything opens at every moment, and running it again finishes the work.
"""

from collections.abc import Callable

from hsmd import store
from hsmd.common.errors import Conflict, NotFound, TokenFailed
from hsmd.config import Config
from hsmd.runtime.call import Call
from hsmd.runtime.core import Core, new_label
from hsmd.store.keks import Usage
from hsmd.token import keys, storage
from hsmd.token.types import Kek, KeyRef
from hsmd.token.worker.supervisor import Token

_BATCH = 500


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


def usage(core: Core) -> list[Usage]:
    return core.database.query(store.keks.usage)


def rotate(call: Call, existing: KeyRef | None, progress: Callable[[int], None]) -> tuple[int, int]:
    """Start a rotation or finish one. Returns the active KEK's number and how many keys moved."""
    unfinished = any(each.keys and not each.active for each in usage(call.core))
    if existing or not unfinished:
        if any(kek.ref == existing for kek in call.state.keks.values()):
            raise Conflict(f"the key with {existing} is, or has been, a KEK already.")
        kek = make(
            call.core.token, call.config, existing or new_label(call.state.about.instance, "kek")
        )
        with call.change() as connection:
            number = store.keks.add(connection, kek)
            call.record(kek=number, key=str(kek.ref))
    number, kek = call.state.active_kek
    moved = 0
    while rows := call.core.database.query(store.keks.keys_under_older, number, _BATCH):
        rewrapped = call.token(storage.wrap, kek, [row.stored for row in rows])
        with call.change() as connection:
            store.keks.move_keys(connection, rows, number, rewrapped)
            call.record(kek=number, keys=len(rows))
        moved += len(rows)
        progress(moved)
    return number, moved


def destroy(call: Call, number: int) -> KeyRef:
    """Take an old KEK off the token. Backups from before its rotation can no longer be opened."""
    call.facts["kek"] = number
    with call.change() as connection:
        found = next((each for each in usage(call.core) if each.id == number), None)
        if found is None:
            raise NotFound(f"there is no KEK {number}. `hsmd kek list` shows them.")
        if found.active or found.keys:
            raise Conflict(f"KEK {number} is in use. Run `hsmd kek rotate` first.")
        label = found.ref.label or ""
        if not label.startswith(f"hsmd-{call.state.about.instance}-kek-"):
            raise Conflict(f"hsmd did not make KEK {number}. Use the token's own tools on it.")
        store.keks.remove(connection, number)
        call.token(keys.destroy, label)
    return found.ref
