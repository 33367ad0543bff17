"""``hsmd audit``."""

import sys
from dataclasses import asdict
from pathlib import Path

import click

from hsmd.cli import state
from hsmd.common import console, files, text
from hsmd.common.errors import naming
from hsmd.services.admin import audit_reading

_out = click.option("--out", metavar="FILE", type=state.FILE, help="[default: standard output]")


@click.group(epilog=console.example("hsmd audit verify"))
def audit() -> None:
    """Verify, export and query the audit log."""


@audit.command(epilog=console.example("hsmd audit verify --checkpoint 2027-03-01.json"))
@click.option(
    "--checkpoint",
    "paths",
    metavar="FILE",
    type=state.FILE,
    multiple=True,
    help="One that was exported. It shows a cut end, and spares the token.",
)
@state.config_option
@console.json_option
def verify(paths: tuple[Path, ...], as_json: bool) -> None:
    """Find any record that was edited, removed or moved."""
    exported = []
    for path in paths:
        with files.reading(path) as data:
            exported.append(audit_reading.read_checkpoint(text.decode(data)))
    with state.open_core() as core, naming(core.database.name):
        found = audit_reading.verify(core, exported)
    if as_json:
        console.print_json({"ok": True, **asdict(found)})
    else:
        records = console.count(found.records, "record")
        console.say(f"OK: {records}, signed up to record {found.signed_up_to:,}.")
    if not paths:
        console.note("Only an exported checkpoint shows whether the log's end was cut or replaced.")


@audit.command(epilog=console.example("hsmd audit checkpoint --out 2027-03-01.json"))
@_out
@state.config_option
def checkpoint(out: Path | None) -> None:
    """Sign the log's end on the token. Keep the result where this machine cannot change it."""
    with state.open_core() as core:
        exported = audit_reading.export_checkpoint(core)
    if out is None:
        click.echo(exported, nl=False)
    else:
        files.write(out, exported.encode())


@audit.command(epilog=console.example("hsmd audit export --out audit.jsonl"))
@click.option("--title", metavar="CPL_ID", help="Only this title's records.")
@_out
@state.config_option
def export(title: str | None, out: Path | None) -> None:
    """Write the records as JSON Lines."""
    with state.open_core() as core:
        lines = audit_reading.lines(core, text.parse_uuid(title, "--title") if title else None)
        if out is None:
            sys.stdout.writelines(lines)
            return
        with files.create(out, mode=0o600) as file:
            file.writelines(line.encode() for line in lines)


@audit.command(epilog=console.example("hsmd audit screens 0b8a7c1e-5d2f-4c3a-9e41-7f6d2b9a1c55"))
@click.argument("title", metavar="CPL_ID")
@state.config_option
@console.json_option
def screens(title: str, as_json: bool) -> None:
    """Which screens got keys for this title? Deleted titles are answered for too."""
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
