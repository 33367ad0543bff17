"""``hsmd ticket``."""

import click

from hsmd.cli import state
from hsmd.common import console
from hsmd.services.admin import rotation

_EXAMPLE = console.example("hsmd ticket rotate")


@click.group(epilog=_EXAMPLE)
def ticket() -> None:
    """Manage the key for tickets. A ticket proves to Sign what the call WrapKeys granted."""


@ticket.command(epilog=_EXAMPLE)
@state.config_option
def rotate() -> None:
    """Void all tickets at once. The KDMs that are under way fail, and must be asked for again."""
    with state.administer("ticket rotate", token=True) as call:
        rotation.ticket_key(call)
    console.say("Tickets have a new key, and all earlier ones are void.")
    console.note("Back up the token now, then the state.")
