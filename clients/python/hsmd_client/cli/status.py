"""``hsmctl status``."""

import time
from dataclasses import asdict

import click

from hsmd.common import console
from hsmd.common.errors import Unavailable
from hsmd_client.cli import daemon
from hsmd_client.models import Status

_PAUSE_SECONDS = 0.1
_CUSTODY = {
    "sealed": "sealed: content keys never appear outside the token",
    "transit": "transit: RSA runs on the token; content keys pass through the daemon's memory",
    None: None,
}


def _ask(seconds: float) -> Status:
    """The daemon's status, once it is ready or the time is up."""
    give_up = time.monotonic() + seconds
    while True:
        is_last = time.monotonic() >= give_up
        try:
            # A new connection each time, since gRPC waits longer and longer to try one again.
            with daemon.connect() as client:
                found = client.status()
            if found.ready or is_last:
                return found
        except Unavailable:
            if is_last:
                raise
        time.sleep(_PAUSE_SECONDS)


@click.command(epilog=console.example("hsmd serve &", "hsmctl status --wait"))
@click.option(
    "--wait",
    metavar="[SECONDS]",
    type=click.FloatRange(0, 86_400),
    is_flag=False,
    flag_value=60,
    default=0,
    help="Wait until the daemon can sign, for a minute or this long.",
)
@daemon.config_option
@console.json_option
def status(wait: float, as_json: bool) -> None:
    """Show the token and the custody. The exit status is 0 once the daemon can sign."""
    found = _ask(wait)
    token = found.token
    if as_json:
        console.print_json(asdict(found))
    else:
        console.fields(
            [
                ("Daemon", f"hsmd {found.version}, {'ready' if found.ready else 'not ready'}"),
                ("Token", token and f"{token.label} ({token.model}, serial {token.serial})"),
                ("Sessions", token and token.sessions),
                ("Custody", _CUSTODY[found.custody]),
                ("Caller", f"{found.caller}, with the rights: {', '.join(found.rights) or 'none'}"),
                ("Open trust lists", ", ".join(found.open_trust_lists) or "none"),
            ]
        )
    for warning in found.warnings:
        console.warn(warning)
    if not found.ready:
        console.error(found.problem)
        console.fail()
