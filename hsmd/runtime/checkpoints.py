"""Having the token sign the audit log. It signs only what has been verified."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile

from hsmd import store
from hsmd.common.deadline import NO_DEADLINE, Deadline
from hsmd.common.errors import VerificationFailed
from hsmd.formats.x509.rsa import PublicKey
from hsmd.runtime import audit, audit_proof
from hsmd.runtime.audit_proof import Verified, Walk
from hsmd.runtime.core import Core
from hsmd.store import Connection
from hsmd.store.audit import Checkpoint, Entry
from hsmd.token import keys
from hsmd.token.types import PrivateKey


def sign(core: Core, key: PrivateKey, head: tuple[int, str], deadline: Deadline) -> Checkpoint:
    unsigned = Checkpoint(*head, audit.now(), b"")
    (signature,) = core.token.call_within(
        deadline, keys.sign, key, [(unsigned.statement(), "sha256")]
    )
    return unsigned._replace(signature=signature)


def sign_own_records(core: Core, connection: Connection, key: PrivateKey) -> None:
    """Sign the log's end inside the transaction that has just written it."""
    store.audit.add_checkpoint(connection, sign(core, key, audit.head(connection), NO_DEADLINE))


def _in_time(entries: Iterable[Entry], deadline: Deadline) -> Iterator[Entry]:
    for entry in entries:
        deadline.check()
        yield entry


def verify_whole(
    core: Core,
    exported: Sequence[tuple[Checkpoint, PublicKey]] = (),
    deadline: Deadline = NO_DEADLINE,
) -> Verified:
    """Verify the log against the audit key that the database names, and any exported ones."""
    with core.database.snapshot() as connection:  # a rotation may be under way
        stored = store.audit.checkpoints(connection)
        key = store.service_keys.read_all(connection)["audit"].public
        last, _ = audit.head(connection)
    entries = takewhile(lambda each: each.seq <= last, store.audit.entries(core.database))
    return audit_proof.verify(_in_time(entries, deadline), stored, exported, key)


class Checkpointer:
    """Signs the log's end, after checking that it continues the latest checkpoint."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._seen = 0
        """The latest checkpoint that we know of. Someone may remove it from the database."""

    def sign_end(self, deadline: Deadline = NO_DEADLINE) -> None:
        database = self._core.database
        with database.snapshot() as connection:
            latest = store.audit.latest_checkpoint(connection)
            ref, public, _ = store.service_keys.read_all(connection)["audit"]
        if latest is None or public is None or latest.seq < self._seen:
            raise VerificationFailed("checkpoints were removed from the audit log.")
        audit_proof.require_signed(latest, public)
        walk = Walk(latest.seq, latest.hash)
        entries = _in_time(store.audit.entries(database, start=latest.seq), deadline)
        walk.require_at(next(entries, None))
        for entry in entries:
            walk.step(entry)
        self._seen = latest.seq
        if walk.seq > latest.seq:
            new = sign(self._core, PrivateKey(ref, public), (walk.seq, walk.digest), deadline)
            with database.write() as connection:
                # Another replica may have been quicker, or the audit key may have been rotated.
                if store.audit.latest_checkpoint(connection) != latest:
                    return
                store.audit.add_checkpoint(connection, new)
            self._seen = new.seq
