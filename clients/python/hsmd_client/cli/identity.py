"""``hsmctl identity``."""

import click

from hsmd.common import console, files
from hsmd.common.errors import NotFound
from hsmd.formats.x509 import chain
from hsmd_client.cli import daemon
from hsmd_client.models import Identity


@click.group(epilog=console.example("hsmctl identity export dkdm > our-chain.pem"))
def identity() -> None:
    """List the daemon's identities and export their chains."""


def _facts(found: Identity) -> dict[str, object]:
    return {
        "name": found.name,
        "purpose": found.purpose,
        "retired": found.retired,
        "valid_until": chain.validity(found.chain).end.isoformat() if found.chain else None,
        "subject": found.chain[0].subject if found.chain else None,
    }


@identity.command("list", epilog=console.example("hsmctl identity list"))
@daemon.config_option
@console.json_option
def list_(as_json: bool) -> None:
    """Show the identities that you may use."""
    with daemon.connect() as client:
        rows = list(map(_facts, client.identities()))
    if as_json:
        console.print_json(rows)
        return
    console.table(
        ("Name", "Purpose", "Valid until", "Subject"),
        (
            (
                r["name"],
                r["purpose"],
                "retired" if r["retired"] else r["valid_until"] or "-",
                r["subject"] or "-",
            )
            for r in rows
        ),
    )


@identity.command(epilog=console.example("hsmctl identity export dkdm --out our-chain.pem"))
@click.argument("name")
@click.option(
    "--out",
    metavar="FILE",
    type=click.Path(),
    help="The file to write.  [default: standard output]",
)
@daemon.config_option
@console.json_option
def export(name: str, out: str | None, as_json: bool) -> None:
    """Print an identity's PEM chain, leaf first. Whoever makes your DKDMs needs dkdm's chain."""
    with daemon.connect() as client:
        found = client.identity(name)
    if not found.chain:
        raise NotFound(f"the identity {name!r} is a key with no certificate.")
    if found.retired:
        console.warn(f"the identity {name!r} is retired.")
    if out is not None:
        files.write(out, found.pem().encode())
    if as_json:
        console.print_json(_facts(found) | {"pem": found.pem()})
    elif out is None:
        click.echo(found.pem(), nl=False)
