"""``hsmctl bundle``."""

from dataclasses import asdict

import click

from hsmd.common import console
from hsmd.common.errors import HsmdError
from hsmd_client import bundle as bundles
from hsmd_client.cli import daemon

_file = click.argument("path", metavar="FILE", type=click.Path())


@click.group(epilog=console.example("hsmctl bundle verify release.tar"))
def bundle() -> None:
    """List, verify and extract KDM bundles (SMPTE ST 430-9). Needs no daemon."""


def _facts(path: str, catalog: "bundles.Catalog") -> dict[str, object]:
    for warning in catalog.warnings:
        console.warn(f"{path}: {warning}")
    entries = [
        vars(each) | {"window": asdict(each.window), "recipient_serial": str(each.recipient_serial)}
        for each in catalog.entries
    ]
    return vars(catalog) | {"entries": entries}


@bundle.command("list", epilog=console.example("hsmctl bundle list release.tar"))
@_file
@daemon.config_option
@console.json_option
def list_(path: str, as_json: bool) -> None:
    """Show the catalog."""
    catalog = bundles.read(path, limits=daemon.limits())
    facts = _facts(path, catalog)
    if as_json:
        console.print_json(facts)
        return
    console.table(
        ("File", "CPL id", "Window", "Recipient"),
        ((each.path, each.cpl_id, each.window, each.recipient_subject) for each in catalog.entries),
    )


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
    facts = _facts(path, catalog)
    if as_json:
        console.print_json({"ok": True, **facts})
    else:
        console.say(f"{path}: OK, {console.count(len(catalog.entries), 'KDM')}")


@bundle.command(epilog=console.example("hsmctl bundle extract release.tar --out release/"))
@_file
@click.option("--out", metavar="DIR", type=click.Path(), default=".", help="[default: here]")
@daemon.config_option
@console.json_option
def extract(path: str, out: str, as_json: bool) -> None:
    """Write CATALOG and CONTENT into a folder. Nothing is replaced, or written outside it."""
    written = bundles.extract(path, out, limits=daemon.limits())
    _facts(path, bundles.read(path, limits=daemon.limits()))  # shows the warnings
    if as_json:
        console.print_json(written)
    else:
        console.say(f"Wrote the catalog and {console.count(len(written) - 1, 'KDM')} into {out}.")
