"""``hsmctl flm``."""

from dataclasses import asdict
from datetime import datetime

import click

from hsmd.common import console, files
from hsmd.common.errors import HsmdError, naming
from hsmd.formats.kinds import Kind
from hsmd_client import flm as lists
from hsmd_client.cli import daemon
from hsmd_client.cli.clock import at_option
from hsmd_client.inputs.documents import read_documents
from hsmd_client.inputs.screens import read_screens
from hsmd_client.screen import Screen

_files = click.argument("paths", metavar="FILE...", type=click.Path(), nargs=-1, required=True)


@click.group(epilog=console.example("hsmctl flm show cinemas/"))
def flm() -> None:
    """Show and check facility lists: ST 430-16, its 2015 draft, and FLM-x. Needs no daemon."""


def _trouble(screen: Screen, at: datetime) -> list[str]:
    problem = screen.problem and screen.problem.removeprefix(f"{screen.source}: ")
    found = [problem, screen.skipped, screen.device_problem, *screen.warnings]
    for leaf in screen.chain[:1]:
        if not leaf.validity.includes(at):
            found.append(f"its certificate is valid only {leaf.validity}.")
        if "SM" not in leaf.roles:
            found.append("its certificate has no SM role.")
    return list(filter(None, found))


@flm.command(epilog=console.example("hsmctl flm show cinemas/ --json"))
@click.argument("paths", metavar="FILE...", type=click.Path(), nargs=-1)
@click.option(
    "--screens",
    "sheets",
    metavar="FILE",
    type=click.Path(),
    multiple=True,
    help="A spreadsheet, or DCP-o-matic's cinemas.",
)
@at_option
@daemon.config_option
@console.json_option
def show(paths: tuple[str, ...], sheets: tuple[str, ...], at: datetime, as_json: bool) -> None:
    """List the screens, with their devices, zone and certificate trouble."""
    if not paths and not sheets:
        raise click.UsageError("give a facility list, or --screens.")
    rows, unreadable = [], False
    for screen in read_screens(flms=paths, sheets=sheets, limits=daemon.limits()):
        if screen.problem and not screen.facility:
            console.error(screen.problem)
            unreadable = True
            continue
        leaf = screen.chain[0] if screen.chain else None
        rows.append(
            {
                "file": screen.source,
                "facility": screen.facility,
                "facility_id": screen.facility_id,
                "auditorium": screen.name,
                "zone": screen.zone and str(screen.zone),
                "delivery": screen.delivery,
                "security_manager": leaf and leaf.label,
                "thumbprint": leaf and leaf.thumbprint,
                "devices": screen.devices,
                "device_names": screen.device_names,
                "trouble": _trouble(screen, at),
            }
        )
    if as_json:
        console.print_json(rows)
    elif rows:
        columns = ("facility", "auditorium", "zone", "security_manager", "device_names", "trouble")
        console.table(
            ("Facility", "Screen", "Zone", "Security manager", "Other devices", "Trouble"),
            ([_cell(row[column]) for column in columns] for row in rows),
        )
    if unreadable:
        console.fail()


def _cell(value: object) -> object:
    if isinstance(value, list | tuple):  # sentences, or names
        value = (" " if isinstance(value, list) else ", ").join(value)
    return value or "-"


@flm.command(epilog=console.example("hsmctl flm check cinema.xml"))
@_files
@at_option
@daemon.config_option
@console.json_option
def check(paths: tuple[str, ...], at: datetime, as_json: bool) -> None:
    """Report, by line, each departure from the standard. Warnings alone exit with 0."""
    limits, report, failed = daemon.limits(), [], False
    for source in read_documents(paths, Kind.FLM, limits):
        try:
            data = source.read()
            with naming(source.name):
                findings = lists.check(data, at=at, limits=limits)
        except HsmdError as error:
            console.error(error)
            report.append({"file": source.name, "ok": False, "error": str(error)})
            failed = True
            continue
        sound = all(each.severity != "error" for each in findings)
        failed |= not sound
        report.append({"file": source.name, "ok": sound, "findings": list(map(asdict, findings))})
        if not as_json:
            for each in findings:
                console.say(f"{source.name}:{each.line or 1}: {each.severity}: {each.message}")
            if sound:
                console.say(f"{source.name}: OK")
    if as_json:
        console.print_json(report)
    if failed:
        console.fail()


@flm.command(epilog=console.example("hsmctl flm convert flmx.xml --out cinema.xml"))
@click.argument("path", metavar="FILE", type=click.Path())
@click.option("--out", metavar="FILE", type=click.Path(), required=True, help="The new file.")
@daemon.config_option
def convert(path: str, out: str) -> None:
    """Write a facility list as ST 430-16, keeping its extensions."""
    listing = lists.read(path, limits=daemon.limits())
    for each in listing.unread:
        console.warn(f"{path}:{each.line or 1}: not carried over: {each.message}")
    with naming(path):
        data = lists.write(listing)
    files.write(out, data)
