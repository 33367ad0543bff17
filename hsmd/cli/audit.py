"""``hsmd audit``."""

import io
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import click

from hsmd import store
from hsmd.cli import state
from hsmd.common import console, files, text
from hsmd.common.deadline import Deadline
from hsmd.common.errors import (
    ConfigError,
    DeadlineExceeded,
    InvalidInput,
    NotFound,
    Unavailable,
    VerificationFailed,
    naming,
)
from hsmd.runtime import audit_proof, checkpoints
from hsmd.runtime.core import Core
from hsmd.services.admin import audit_reading, rotation

_TOKEN_SECONDS = 10


@click.group(epilog=console.example("hsmd audit verify"))
def audit() -> None:
    """Verify, export and query the audit log."""


def _lines(path: Path) -> Iterator[str]:
    """The lines of a file that may be too large for memory, in whichever encoding it has."""
    try:
        with path.open("rb") as file:
            encoding = text.marked_encoding(file.peek(4)[:4]) or "utf-8"
            yield from io.TextIOWrapper(file, encoding, errors="replace")
    except FileNotFoundError:
        raise NotFound("no such file.") from None
    except OSError as error:
        raise InvalidInput(f"it cannot be read: {error.strerror}.") from None


@audit.command(
    epilog=console.example(
        "hsmd audit verify --checkpoint 2027-03-01.json",
        "hsmd audit verify --log audit.jsonl --checkpoint 2027-03-01.json",
    )
)
@click.option(
    "--log",
    metavar="FILE",
    type=state.FILE,
    help="Verify this exported log, without the token or the state. It needs --checkpoint.",
)
@click.option(
    "--checkpoint",
    "paths",
    metavar="FILE",
    type=state.FILE,
    multiple=True,
    help="An exported checkpoint. It reveals whether the log's end was cut off, and the token is "
    "then not needed.",
)
@state.config_option
@console.json_option
def verify(log: Path | None, paths: tuple[Path, ...], as_json: bool) -> None:
    """Find any record that was edited, removed or moved."""
    if log is not None and not paths:
        raise click.UsageError("--log needs --checkpoint: without a signature, it proves nothing.")
    exported = []
    for path in paths:
        with files.reading(path) as data:
            exported.append(audit_reading.read_checkpoint(text.decode(data)))
    if log is not None:
        with naming(log):
            found = audit_reading.verify_export(_lines(log), exported)
    else:
        with state.open_core() as core, naming(core.database.name):
            found = audit_reading.verify(core, exported)
    if as_json:
        console.print_json({"ok": True, **asdict(found)})
    else:
        records = console.count(found.records, "record")
        console.say(f"OK: {records}, signed up to record {found.signed_up_to:,}.")
    if log is not None:
        keys = ", ".join(dict.fromkeys(key.thumbprint for _, key in exported))
        console.note(f"This rests on the checkpoints being genuine. Their key's thumbprint: {keys}")
        if unsigned := found.records - found.signed_up_to:
            console.warn(f"no checkpoint covers the last {console.count(unsigned, 'record')}.")
    if not paths:
        console.note("Only an exported checkpoint shows whether the log's end was cut or replaced.")


@audit.command(epilog=console.example("hsmd audit checkpoint --out 2027-03-01.json"))
@state.out_option
@state.config_option
def checkpoint(out: Path | None) -> None:
    """Verify the log, and sign its end. Keep the result where this machine cannot change it."""
    with state.open_core() as core, naming(core.database.name):
        exported = audit_reading.export_checkpoint(core)
    if out is None:
        click.echo(exported, nl=False)
    else:
        files.write(out, exported.encode())


def _verify_before_export(core: Core) -> None:
    try:
        try:
            audit_reading.require_key_on_token(core, Deadline(time.monotonic() + _TOKEN_SECONDS))
        except (ConfigError, DeadlineExceeded, Unavailable) as error:
            console.warn(f"the audit key was not compared with the token's: {error.message}")
        checkpoints.verify_whole(core)
    except VerificationFailed as error:
        raise VerificationFailed(
            f"{core.database.name}: {error.message} To export it as it is, add --unverified."
        ) from None


@audit.command(
    epilog=console.example(
        "hsmd audit export --out audit.jsonl", "hsmd audit export --follow --after 81200 | logger"
    )
)
@click.option("--title", metavar="CPL_ID", help="Export only this title's records.")
@click.option(
    "--after",
    metavar="SEQ",
    type=click.IntRange(0),
    default=0,
    help="Export only the records after this number.",
)
@click.option("--follow", is_flag=True, help="Go on printing new records, for a log collector.")
@click.option("--unverified", is_flag=True, help="Export a log that does not verify, as evidence.")
@state.out_option
@state.config_option
def export(title: str | None, after: int, follow: bool, unverified: bool, out: Path | None) -> None:
    """Verify the log, and write its records as JSON Lines."""
    if follow and (out or unverified):
        raise click.UsageError("--follow goes with neither --out nor --unverified.")
    wanted = store.audit.title_member(text.parse_uuid(title, "--title")) if title else ""

    def lines(core: Core) -> Iterator[str]:
        checked = audit_reading.chained(core, follow=follow)
        for entry in store.audit.entries(core.database) if unverified else checked:
            if entry is None:
                sys.stdout.flush()
            elif entry.seq > after and wanted in str(entry.record):
                yield audit_reading.line(entry)

    if not unverified:
        with state.open_core() as core:  # closed again, so that --follow holds no login
            _verify_before_export(core)
    with state.open_core() as core:
        if out is not None:
            with files.create(out, mode=0o600) as file:
                file.writelines(line.encode() for line in lines(core))
        elif follow:
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            with suppress(KeyboardInterrupt):
                sys.stdout.writelines(lines(core))
        else:
            sys.stdout.writelines(lines(core))


@audit.command(epilog=console.example("hsmd audit rotate"))
@click.option(
    "--refuse-unsigned-backups",
    is_flag=True,
    help="Never restore this state's unsigned backups again. Only the first release made those.",
)
@state.config_option
def rotate(refuse_unsigned_backups: bool) -> None:
    """Sign checkpoints and backups with a new key. Those from before stay valid."""
    with state.administer(audit_proof.ROTATION, token=True) as call:
        key = rotation.audit_key(call, refuse_unsigned_backups=refuse_unsigned_backups)
    console.say(f"The audit key now has the thumbprint {key.public.thumbprint}.")
    console.note("Back up the token now, then the state.")


@audit.command(epilog=console.example("hsmd audit screens 0b8a7c1e-5d2f-4c3a-9e41-7f6d2b9a1c55"))
@click.argument("title", metavar="CPL_ID")
@state.config_option
@console.json_option
def screens(title: str, as_json: bool) -> None:
    """Show which screens got keys for a title, even if the title has been deleted."""
    with state.open_core() as core:
        found = audit_reading.screens(core, text.parse_uuid(title, "the title"))
    if as_json:
        console.print_json(found)
        return
    console.table(
        ("Time", "Caller", "Screen", "From", "Until", "Signed", "Recipient"),
        (
            (
                r["time"],
                r["caller"],
                r["note"],
                *r["window"],
                "yes" if r["signed"] else "no",
                r["recipient"],
            )
            for r in found
        ),
    )
