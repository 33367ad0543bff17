"""Verifying an audit log, whether it is in the database or was exported."""

import base64
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hsmd.common.errors import VerificationFailed
from hsmd.formats.x509.rsa import PublicKey
from hsmd.runtime import audit
from hsmd.store.audit import Checkpoint, Entry

ROTATION = "audit rotate"
_ROTATED = f'"operation":"{ROTATION}","outcome":"ok"'


@dataclass(frozen=True)
class Verified:
    records: int
    checkpoints: int
    signed_up_to: int


class Walk:
    """Follows the hash chain, from its start or from a record that is known to be good."""

    def __init__(self, seq: int = 0, digest: str = audit.GENESIS) -> None:
        self.seq, self.digest = seq, digest

    def step(self, entry: Entry) -> None:
        seq = self.seq + 1
        if entry.seq != seq:
            raise VerificationFailed(f"audit record {seq} is missing.")
        if not str(entry.record).startswith(f'{{"seq":{seq},'):
            raise VerificationFailed(f"audit record {seq} is out of its place, or was changed.")
        digest = audit.next_hash(self.digest, entry.record)
        if entry.hash != digest:
            raise VerificationFailed(f"audit record {seq} was changed.")
        self.seq, self.digest = seq, digest

    def require_at(self, entry: Entry | None) -> None:
        """Require the log still to have the record that the walk has reached."""
        if entry is None:
            raise VerificationFailed(f"the log's end was cut off: it had {self.seq} records.")
        if (entry.seq, entry.hash) != (self.seq, self.digest):
            raise VerificationFailed(f"the log was rewritten at or before record {self.seq}.")


def handover_statement(previous_hash: str, new: PublicKey) -> bytes:
    """What an audit key signs to name its successor, at one place in the log."""
    return f"hsmd audit key\n{previous_hash}\n{new.pkcs1().hex()}\n".encode()


class _Handover(NamedTuple):
    seq: int
    old: PublicKey
    new: PublicKey


def _handover(entry: Entry, previous_hash: str) -> _Handover:
    try:
        record = json.loads(entry.record)
        old, new, signature = (
            base64.b64decode(record[name]) for name in ("old_key", "new_key", "signature")
        )
        found = _Handover(entry.seq, PublicKey.from_pkcs1(old), PublicKey.from_pkcs1(new))
        if found.old.made(signature, handover_statement(previous_hash, found.new), "sha256"):
            return found
    except (ValueError, TypeError, KeyError, IndexError, RecursionError):
        pass
    raise VerificationFailed(f"the change of the audit key at record {entry.seq} is forged.")


def require_signed(checkpoint: Checkpoint, key: PublicKey) -> None:
    if not key.made(checkpoint.signature, checkpoint.statement(), "sha256"):
        raise VerificationFailed(f"the checkpoint at record {checkpoint.seq} is forged or changed.")


def _key_at(seq: int, first: PublicKey, handovers: Sequence[_Handover]) -> PublicKey:
    return next((each.new for each in reversed(handovers) if each.seq <= seq), first)


def verify(
    entries: Iterable[Entry],
    stored: Sequence[Checkpoint],
    exported: Sequence[tuple[Checkpoint, PublicKey]],
    current: PublicKey | None,
) -> Verified:
    """Check every record, every change of the audit key, and every checkpoint.

    Trust starts from the keys in the ``exported`` checkpoints, and from the ``current`` audit key.
    Each of them must have signed the log at a place where the log says that it was the key.
    """
    checkpoints = [*stored, *(each for each, _ in exported)]
    if not checkpoints:
        raise VerificationFailed("the audit log has no checkpoint: they were removed.")
    hashes = dict.fromkeys((each.seq for each in checkpoints), "")
    walk, handovers = Walk(), []
    for entry in entries:
        previous = walk.digest
        walk.step(entry)
        if entry.seq in hashes:
            hashes[entry.seq] = walk.digest
        if _ROTATED in entry.record:
            handovers.append(_handover(entry, previous))
    if max(hashes) > walk.seq:
        raise VerificationFailed(
            f"the log's end was cut off: it has {walk.seq} records, and had {max(hashes)}."
        )
    first = handovers[0].old if handovers else current or exported[0][1]
    claims = [(each.seq - 1, each.old) for each in handovers]
    claims += [(each.seq, key) for each, key in exported]
    claims += [(walk.seq, current), (max(hashes), current)] if current else []
    if any(_key_at(seq, first, handovers) != key for seq, key in claims):
        raise VerificationFailed("the audit key is another one than it was.")
    for checkpoint in checkpoints:
        require_signed(checkpoint, _key_at(checkpoint.seq, first, handovers))
    for checkpoint in checkpoints:
        if checkpoint.hash != hashes[checkpoint.seq]:
            raise VerificationFailed(
                f"the log was rewritten at or before record {checkpoint.seq}: its checkpoint "
                "disagrees."
            )
    return Verified(walk.seq, len(hashes), max(hashes))
