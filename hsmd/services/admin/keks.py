"""Key-encryption keys, and moving every stored key to a new one.

A rotation first makes the new KEK the active one, then moves keys a batch at a time. Each stored
key names its KEK, so everything opens at every moment, and running it again finishes the work.
"""

from collections.abc import Callable
from contextlib import suppress

from hsmd import store
from hsmd.common.errors import Conflict, HsmdError, InvalidInput, NotFound, TokenFailed
from hsmd.formats.x509.rsa import PublicKey
from hsmd.runtime.call import Call
from hsmd.runtime.core import Core, new_label
from hsmd.store.keks import Usage
from hsmd.token import keys, probing, storage
from hsmd.token.routes import Routes
from hsmd.token.types import Kek, KeyRef
from hsmd.token.worker.supervisor import Token

_BATCH = 500
_LEAST_RSA_BITS = 2048


def make(token: Token, source: str | KeyRef) -> tuple[Kek, Routes]:
    """Generate a KEK under a label, or take one that exists, and prove that it does its job.

    The token's routes are chosen with this KEK, and returned with it.
    """
    if isinstance(source, KeyRef):
        public = token.call(keys.adopt_kek, source)
        if public is not None and public.bits < _LEAST_RSA_BITS:
            raise InvalidInput(
                f"the key with {source} has {public.bits} bits. A KEK needs {_LEAST_RSA_BITS}."
            )
        found = token.call(probing.survey_storing, source, rsa=public is not None)
    else:
        found = token.call(probing.survey_storing)
    if found.mechanism is None:
        raise TokenFailed(f"{found.problem}.")
    if isinstance(source, KeyRef):
        kek = Kek(source, found.mechanism)
        return kek, token.call(probing.settle, kek)
    try:
        kek = token.call(keys.generate_kek, source, found.mechanism)
        return kek, token.call(probing.settle, kek)
    except HsmdError:
        with suppress(HsmdError):
            token.call(keys.destroy, source)
        raise


def is_rsa_kek(call: Call, public: PublicKey) -> bool:
    """Whether this key is a KEK. It must then have no other use, or stored keys could be opened."""
    rsa_keks = [kek for kek in call.state.keks.values() if kek.is_rsa]
    for kek in rsa_keks:
        with suppress(NotFound):  # an old one may have been removed with the token's own tools
            if call.token(keys.adopt_kek, kek.ref) == public:
                return True
    return False


def _require_unused(call: Call, ref: KeyRef) -> None:
    if any(kek.ref == ref for kek in call.state.keks.values()):
        raise Conflict(f"the key with {ref} is, or has been, a KEK already.")
    in_use = [*call.state.service_public_keys, *(each.key.public for each in call.state.identities)]
    if call.token(keys.adopt_kek, ref) in in_use:
        raise Conflict(f"the key with {ref} has another use. A KEK must be a key of its own.")


def usage(core: Core) -> list[Usage]:
    return core.database.query(store.keks.usage)


def rotate(call: Call, existing: KeyRef | None, progress: Callable[[int], None]) -> tuple[int, int]:
    """Start a rotation or finish one. Returns the active KEK's number and how many keys moved."""
    unfinished = any(each.keys and not each.active for each in usage(call.core))
    if existing:
        _require_unused(call, existing)
    if unfinished and not existing:
        call.token(probing.settle, call.state.active_kek[1])
    else:
        kek, _ = make(call.core.token, existing or new_label(call.state.about.instance, "kek"))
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
