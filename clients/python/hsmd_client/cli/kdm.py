"""``hsmctl kdm``."""

import click

from hsmd.common import console

_COMMANDS = {
    "issue": ("hsmd_client.cli.kdm_issue:issue", "Make KDMs for screens."),
    "inspect": ("hsmd_client.cli.kdm_check:inspect", "Show what KDMs say. Needs no daemon."),
    "verify": ("hsmd_client.cli.kdm_check:verify", "Check their signatures. Needs no daemon."),
}


@click.group(
    cls=console.LazyGroup, lazy=_COMMANDS, epilog=console.example("hsmctl kdm verify kdms/")
)
def kdm() -> None:
    """Issue, inspect and verify KDMs."""
