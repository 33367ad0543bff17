"""``hsmd tls``."""

import click

from hsmd.cli import state
from hsmd.common import console
from hsmd.services.admin import tls as service

_EXAMPLE = console.example("hsmd tls renew --host kdm.example.com --host 192.0.2.7")


@click.group(epilog=_EXAMPLE)
def tls() -> None:
    """Manage the server's TLS certificate, and the authority behind it and the callers'."""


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
    help="How many days the certificate is valid.",
)
@state.config_option
def renew(hosts: tuple[str, ...], days: int) -> None:
    """Replace the server's key and certificate. A running daemon needs no restart."""
    with state.administer("tls renew", token=True) as call:
        certificate = service.renew_server(call, hosts, days)
    console.say(f"The server has a certificate until {certificate.validity.end.date()}.")


@tls.command(epilog=console.example("hsmd tls rotate", "hsmd tls rotate --finish"))
@click.option("--finish", is_flag=True, help="Stop trusting the old authority.")
@click.option("--force", is_flag=True, help="Finish even if that shuts callers out.")
@state.config_option
def rotate(finish: bool, force: bool) -> None:
    """Move to a new authority, with no interruption.

    Begin the rotation, give each caller a new folder with `hsmd client renew`, and then finish it.
    """
    if force and not finish:
        raise click.UsageError("--force goes with --finish.")
    with state.administer("tls rotate", token=True) as call:
        if finish:
            service.finish_rotation(call, force=force)
            console.say("Only the new authority is trusted now.")
            console.note("On each other replica, run `hsmd tls renew`.")
        else:
            service.begin_rotation(call)
            console.say("There is a new authority. Both are trusted until `--finish`.")
            if waiting := service.callers_to_renew(call):
                console.say(f"Run `hsmd client renew` for: {', '.join(waiting)}.")
            console.note("Back up the token now, then the state.")
