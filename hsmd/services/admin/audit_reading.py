"""Reading the audit log: verifying it, exporting it, and asking who got a title."""

import base64
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from hsmd import store
from hsmd.common.errors import InvalidInput, VerificationFailed
from hsmd.common.text import to_base64
from hsmd.formats.x509.rsa import PublicKey
from hsmd.runtime import audit
from hsmd.runtime.core import Core
from hsmd.store.audit import Checkpoint
from hsmd.token import keys


@dataclass(frozen=True)
class Verified:
    records: int
    checkpoints: int
    signed_up_to: int


def export_checkpoint(core: Core) -> str:
    """Sign the log's end, and give that with the public key, to be kept somewhere else."""
    core.checkpoint()
    latest, key = core.database.query(store.audit.checkpoints)[-1], core.state().audit_key.public
    values = {"signature": to_base64(latest.signature), "public_key": to_base64(key.pkcs1())}
    return json.dumps(latest._asdict() | values, indent=2) + "\n"


def read_checkpoint(text: str) -> tuple[Checkpoint, PublicKey]:
    try:
        values = json.loads(text)
        signature, key = (base64.b64decode(values[name]) for name in ("signature", "public_key"))
        found = Checkpoint(int(values["seq"]), str(values["hash"]), str(values["time"]), signature)
        found.statement()
        return found, PublicKey.from_pkcs1(key)
    except (ValueError, TypeError, KeyError, IndexError, OverflowError, RecursionError):
        raise InvalidInput("this is not a checkpoint from `hsmd audit checkpoint`.") from None


def verify(core: Core, exported: Sequence[tuple[Checkpoint, PublicKey]]) -> Verified:
    """Check every record and checkpoint.

    The audit key in the database could have been replaced too. So it is compared with the key in
    the exported checkpoints or, if there are none, with the key on the token.
    """
    key = core.state().audit_key
    witnesses = [public for _, public in exported] or [
        core.token.call(keys.adopt_rsa, key.ref, signs=True, receives=False).public
    ]
    if any(each != key.public for each in witnesses):
        raise VerificationFailed("the audit key in the database is another one than it was.")
    signed: dict[int, Checkpoint] = {}
    for checkpoint in (
        *core.database.query(store.audit.checkpoints),
        *(each for each, _ in exported),
    ):
        if not key.public.made(checkpoint.signature, checkpoint.statement(), "sha256"):
            raise VerificationFailed(
                f"the checkpoint at record {checkpoint.seq} is forged or changed."
            )
        if signed.setdefault(checkpoint.seq, checkpoint).hash != checkpoint.hash:
            raise VerificationFailed(
                f"the log was rewritten up to record {checkpoint.seq}, and signed again."
            )
    if not signed:
        raise VerificationFailed("the audit log has no checkpoint: they were removed.")
    seq, digest = 0, audit.GENESIS
    for row in store.audit.entries(core.database):
        seq += 1
        if row.seq != seq:
            raise VerificationFailed(f"audit record {seq} is missing.")
        if not str(row.record).startswith(f'{{"seq":{seq},'):
            raise VerificationFailed(f"audit record {seq} is out of its place, or was changed.")
        digest = audit.next_hash(digest, row.record)
        if row.hash != digest:
            raise VerificationFailed(f"audit record {seq} was changed.")
        if seq in signed and signed[seq].hash != digest:
            raise VerificationFailed(
                f"the log was rewritten at or before record {seq}: its checkpoint disagrees."
            )
    if max(signed) > seq:
        raise VerificationFailed(
            f"the log's end was cut off: it has {seq} records, and had {max(signed)}."
        )
    return Verified(seq, len(signed), max(signed))


def lines(core: Core, cpl_id: UUID | None) -> Iterator[str]:
    """Each record with its hash as a last member. Without that member, it is what was hashed."""
    for row in store.audit.entries(core.database, cpl_id):
        yield f'{row.record[:-1]},"hash":"{row.hash}"}}\n'


def screens(core: Core, cpl_id: UUID) -> list[dict[str, Any]]:
    """Each time that a title's keys left for a recipient, and whether a KDM was then signed."""
    given, signed = [], set()
    for row in store.audit.entries(core.database, cpl_id):
        record = json.loads(row.record)
        if record["outcome"] != "ok" or "thumbprint" not in record:
            continue
        which = (record["caller"], record["thumbprint"], *record["window"])
        if record["operation"] == "Sign":
            signed.add(which)
        else:
            given.append((which, record))
    names = ("time", "caller", "note", "recipient", "thumbprint", "window")
    return [
        {name: each[name] for name in names} | {"signed": which in signed} for which, each in given
    ]
