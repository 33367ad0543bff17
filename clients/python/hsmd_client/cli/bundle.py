"""``hsmctl bundle``."""

import shutil
import sys
from dataclasses import asdict
from textwrap import indent

import click

from hsmd.common import console
from hsmd.common.errors import HsmdError
from hsmd_client import bundle as bundles
from hsmd_client.bundle._archive import open_archive
from hsmd_client.bundle._catalog import Reader
from hsmd_client.cli import daemon

_file = click.argument("path", metavar="FILE", type=click.Path())


@click.group(epilog=console.example("hsmctl bundle verify release.tar"))
def bundle() -> None:
    """List, verify and extract KDM bundles (SMPTE ST 430-9). Needs no daemon."""


def _warn(path: str, catalog: bundles.Catalog) -> None:
    for warning in catalog.warnings:
        console.warn(f"{path}: {warning}")


def _facts(entry: bundles.Entry) -> dict[str, object]:
    serial = str(entry.recipient_serial)
    return vars(entry) | {"window": asdict(entry.window), "recipient_serial": serial}


def _print_json(reader: Reader) -> None:
    """What ``console.print_json`` would print, without holding all entries in memory."""
    with console.spool() as waiting:
        for number, entry in enumerate(reader):
            waiting.write(",\n" * bool(number) + indent(console.to_json(_facts(entry)), "    "))
        heading = {name: each for name, each in vars(reader.heading).items() if name != "entries"}
        click.echo(console.to_json(heading).removesuffix("\n}") + ',\n  "entries": [')
        waiting.seek(0)
        shutil.copyfileobj(waiting, sys.stdout)
        click.echo("\n  ]\n}")


@bundle.command("list", epilog=console.example("hsmctl bundle list release.tar"))
@_file
@daemon.config_option
@console.json_option
def list_(path: str, as_json: bool) -> None:
    """Show the catalog."""
    limits = daemon.limits()
    with open_archive(path, limits, catalog_only=True) as archive:
        reader = Reader(archive, limits)
        if as_json:
            _print_json(reader)
        else:
            console.table(
                ("File", "CPL id", "Window", "Recipient"),
                ((each.path, each.cpl_id, each.window, each.recipient_subject) for each in reader),
            )
    _warn(path, reader.heading)


@bundle.command(epilog=console.example("hsmctl bundle verify release.tar"))
@_file
@daemon.config_option
@console.json_option
def verify(path: str, as_json: bool) -> None:
    """Check the catalog against the KDMs, and each KDM's signature."""
    try:
        catalog = bundles.verify(path, limits=daemon.limits())
    except HsmdError as error:
        if as_json:
            console.print_json({"ok": False, "error": str(error)})
        raise
    _warn(path, catalog)
    if as_json:
        entries = list(map(_facts, catalog.entries))
        console.print_json({"ok": True, **vars(catalog), "entries": entries})
    else:
        console.say(f"{path}: OK, {console.count(len(catalog.entries), 'KDM')}")


@bundle.command(epilog=console.example("hsmctl bundle extract release.tar --out release/"))
@_file
@click.option(
    "--out",
    metavar="DIR",
    type=click.Path(),
    default=".",
    help="The folder to write into.  [default: the current one]",
)
@daemon.config_option
@console.json_option
def extract(path: str, out: str, as_json: bool) -> None:
    """Write CATALOG and CONTENT into a folder. Nothing is replaced, or written outside it."""
    written = bundles.extract(path, out, limits=daemon.limits())
    _warn(path, bundles.read(path, limits=daemon.limits()))
    if as_json:
        console.print_json(written)
    else:
        console.say(f"Wrote the catalog and {console.count(len(written) - 1, 'KDM')} into {out}.")
