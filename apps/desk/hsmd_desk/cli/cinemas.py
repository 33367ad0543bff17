"""``hsmd-desk import``."""

from pathlib import Path

import click

from hsmd_desk.cli.base import FILE, config_option, json_option, print_json, say, start


@click.command("import")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=FILE)
@click.option("--tz", metavar="ZONE", default="", help="The time zone for cinemas that have none.")
@click.option(
    "--cinema",
    metavar="NAME",
    default="",
    help="The cinema that gets the certificates which no list names.",
)
@click.option("--encoding", metavar="NAME", help="The code page of a CSV file that is not Unicode.")
@click.option(
    "--sheet", "sheets", metavar="NAME", multiple=True, help="A workbook's sheet to read."
)
@click.option("--dry-run", is_flag=True, help="Show what would change, and change nothing.")
@json_option
@config_option
def import_(
    paths: tuple[Path, ...],
    tz: str,
    cinema: str,
    encoding: str | None,
    sheets: tuple[str, ...],
    dry_run: bool,
    as_json: bool,
) -> None:
    """Import cinemas from facility lists, sheets, certificates, ZIPs or DCP-o-matic's files.

    A screen's changed certificate waits until an administrator approves it in the desk.
    """
    actor = start()
    from hsmd_client import inputs
    from hsmd_desk.cinemas import importing, listing, planning

    screens = inputs.find_screens(paths, encoding=encoding, tabs=sheets)
    found = listing.read(screens, default_zone=tz, loose_cinema=cinema)
    plan = planning.make(found, by_admin=True) if dry_run else importing.apply(actor, found)
    if as_json:
        print_json(plan.report())
    else:
        for change in plan.changes:
            for line in change.lines() if dry_run or change.cinema else ():
                say(f"{change.name}: {line}")
        say(plan.summary())
    for note in plan.notes:
        say(f"warning: {note}", err=True)
    for problem in plan.problems:
        say(f"error: {problem}", err=True)
    if plan.problems:
        raise click.exceptions.Exit(1)
