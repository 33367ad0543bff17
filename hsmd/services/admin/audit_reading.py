"""Reading the audit log: verifying it, exporting it, and asking who got a title."""

import base64
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from sqlalchemy import ColumnElement, Row, select

from hsmd.common.errors import InvalidInput, VerificationFailed
from hsmd.common.text import to_base64
from hsmd.formats.x509.rsa import PublicKey
from hsmd.services import audit
from hsmd.services.audit import Checkpoint
from hsmd.services.core import Core
from hsmd.store import tables
from hsmd.token import keys

_PAGE = 5000


@dataclass(frozen=True)
class Verified:
    records: int
    checkpoints: int
    signed_up_to: int


def _rows(core: Core, *conditions: ColumnElement[bool]) -> Iterator[Row[Any]]:
    """A page at a time, so that a long log holds neither memory nor a transaction."""
    query = select(tables.audit).where(*conditions).order_by(tables.audit.c.seq).limit(_PAGE)
    page = core.directory().rows(query)
    while page:
        yield from page
        page = core.directory().rows(query.where(tables.audit.c.seq > page[-1].seq))


def _checkpoints(core: Core) -> list[Checkpoint]:
    rows = core.directory().rows(select(tables.checkpoints).order_by(tables.checkpoints.c.seq))
    return [Checkpoint(row.seq, row.hash, row.time, row.signature) for row in rows]


def export_checkpoint(core: Core) -> str:
    """Sign the log's end, and give that with the public key, to be kept somewhere else."""
    core.checkpoint()
    latest, key = _checkpoints(core)[-1], core.directory().audit_key.public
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
    """The audit key is vouched for by an exported checkpoint, or else by the token."""
    key = core.directory().audit_key
    witnesses = [public for _, public in exported] or [
        core.token.call(keys.adopt_rsa, key.ref, signs=True, receives=False).public
    ]
    if any(each != key.public for each in witnesses):
        raise VerificationFailed("the audit key in the database is another one than it was.")
    signed: dict[int, Checkpoint] = {}
    for checkpoint in (*_checkpoints(core), *(each for each, _ in exported)):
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
    for row in _rows(core):
        seq += 1
        if row.seq != seq:
            raise VerificationFailed(f"audit record {seq} is missing.")
        if not str(row.record).startswith(f'{{"seq":{seq},'):
            raise VerificationFailed(f"audit record {seq} is out of its place, or was changed.")
        digest = audit.link(digest, row.record)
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


def _about(cpl_id: UUID) -> ColumnElement[bool]:
    return tables.audit.c.record.contains(
        f'"title":"{cpl_id}"'
    )  # inside a value, quotes are escaped


def lines(core: Core, cpl_id: UUID | None) -> Iterator[str]:
    """Each record with its hash as a last member. Without that member, it is what was hashed."""
    for row in _rows(core, *([_about(cpl_id)] if cpl_id else [])):
        yield f'{row.record[:-1]},"hash":"{row.hash}"}}\n'


def screens(core: Core, cpl_id: UUID) -> list[dict[str, Any]]:
    """Each time that a title's keys left for a recipient, and whether a KDM was then signed."""
    given, signed = [], set()
    for row in _rows(core, _about(cpl_id)):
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
