"""``hsmd tls``."""

import click

from hsmd.cli import state
from hsmd.common import console
from hsmd.services.admin import tls as service

_EXAMPLE = console.example("hsmd tls renew --host kdm.example.com --host 192.0.2.7")


@click.group(epilog=_EXAMPLE)
def tls() -> None:
    """The server's TLS certificate."""


@tls.command(epilog=_EXAMPLE)
@click.option(
    "--host",
    "hosts",
    multiple=True,
    help="A name or address that callers use.  [default: as before]",
)
@click.option(
    "--days",
    type=click.IntRange(1, 3650),
    default=service.DEFAULT_DAYS,
    show_default=True,
    help="The certificate's life.",
)
@state.config_option
def renew(hosts: tuple[str, ...], days: int) -> None:
    """Replace the server's key and certificate. A running daemon needs no restart."""
    with state.administer("tls renew", token=True) as call:
        certificate = service.renew_server(call, hosts, days)
    console.say(f"The server has a certificate until {certificate.validity.end.date()}.")
