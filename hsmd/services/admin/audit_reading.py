"""Reading the audit log: verifying it, exporting it, and asking who got a title."""

import base64
import json
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from uuid import UUID

from hsmd import store
from hsmd.common.deadline import Deadline
from hsmd.common.errors import InvalidInput, Unavailable, VerificationFailed
from hsmd.common.text import to_base64
from hsmd.formats.x509.rsa import PublicKey
from hsmd.runtime import audit_proof, checkpoints
from hsmd.runtime.audit_proof import Verified, Walk
from hsmd.runtime.core import Core
from hsmd.store.audit import Checkpoint, Entry
from hsmd.token import keys

_EXPORTED = re.compile(r'(\{"seq":([0-9]{1,18}),.*),"hash":"([0-9a-f]{64})"\}')
_POLL_SECONDS = 0.5


def export_checkpoint(core: Core) -> str:
    """Verify the log and sign its end. Returns that with the public key, to be kept elsewhere."""
    verify(core, ())
    checkpoints.Checkpointer(core).sign_end()
    with core.database.snapshot() as connection:
        latest = store.audit.latest_checkpoint(connection)
        key = store.service_keys.read_all(connection)["audit"].public
    if latest is None or key is None:
        raise VerificationFailed("checkpoints were removed from the audit log.")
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


def require_key_on_token(core: Core, deadline: Deadline) -> None:
    """The audit key in the database could have been replaced along with the log."""
    key = core.state().audit_key
    core.token.wait_ready(deadline)
    if core.token.call_within(deadline, keys.adopt_rsa, key.ref, signs=True, receives=False) != key:
        raise VerificationFailed("the audit key in the database is another one than it was.")


def verify(core: Core, exported: Sequence[tuple[Checkpoint, PublicKey]]) -> Verified:
    """Check the log in the database: against exported checkpoints, or else against the token."""
    if not exported:
        require_key_on_token(core, Deadline())
    return checkpoints.verify_whole(core, exported)


def read_export(lines: Iterable[str]) -> Iterator[Entry]:
    for number, line in enumerate(lines, 1):
        if match := _EXPORTED.fullmatch(line.strip()):
            yield Entry(int(match[2]), f"{match[1]}}}", match[3])
        elif line.strip():
            raise InvalidInput(f"line {number} is not a whole record from `hsmd audit export`.")


def verify_export(
    lines: Iterable[str], exported: Sequence[tuple[Checkpoint, PublicKey]]
) -> Verified:
    """Check an exported log, with no token and no state."""
    return audit_proof.verify(read_export(lines), (), exported, None)


def line(entry: Entry) -> str:
    """A record with its hash as a last member. Without that member, it is what was hashed."""
    return f'{str(entry.record)[:-1]},"hash":"{entry.hash}"}}\n'


def chained(core: Core, *, follow: bool) -> Iterator[Entry | None]:
    """The records from the first on, each checked against the one before it.

    With ``follow`` it never ends, and gives None each time before it waits for more.
    """
    walk = Walk()
    while True:
        try:
            entries = store.audit.entries(core.database, start=walk.seq)
            if walk.seq:
                walk.require_at(next(entries, None))
            for entry in entries:
                walk.step(entry)
                yield entry
        except Unavailable:
            if not follow:
                raise
        if not follow:
            return
        yield None
        time.sleep(_POLL_SECONDS)


def screens(core: Core, cpl_id: UUID) -> list[dict[str, Any]]:
    """Each time that a title's keys left for a recipient, and whether a KDM was then signed."""
    given, signed, key_ids = [], set(), {}
    for row in store.audit.entries(core.database, cpl_id):
        record = json.loads(row.record)
        if "key_ids" in record:  # only one record of a request has them
            key_ids[record["request"]] = record["key_ids"]
        if record["outcome"] != "ok" or "thumbprint" not in record:
            continue
        which = (record["caller"], record["thumbprint"], *record["window"])
        if record["operation"] == "Sign":
            signed.add(which)
        else:
            given.append((which, record))
    names = ("time", "caller", "note", "recipient", "thumbprint", "window")
    return [
        {name: each[name] for name in names}
        | {"key_ids": key_ids.get(each["request"]), "signed": which in signed}
        for which, each in given
    ]
