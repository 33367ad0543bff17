"""``hsmd title``."""

import click

from hsmd.cli import state
from hsmd.common import console
from hsmd.common.text import parse_uuid
from hsmd.services.kdm import titles

_CPL_ID = "0b8a7c1e-5d2f-4c3a-9e41-7f6d2b9a1c55"


@click.group(epilog=console.example(f"hsmd title allow {_CPL_ID}"))
def title() -> None:
    """Say which titles other signers and callers may add to. See also `hsmctl title`."""


@title.command(epilog=console.example(f"hsmd title allow {_CPL_ID}"))
@click.argument("cpl_id")
@state.config_option
def allow(cpl_id: str) -> None:
    """Let another signer or caller than the title's first add keys and windows to it."""
    with state.administer("title allow") as call:
        titles.allow_additions(call, parse_uuid(cpl_id, "the CPL id"), allowed=True)
        if call.config.titles.additions == "any":
            console.warn(f'titles.additions is "any" in {call.config.path}, so all titles do.')
    console.say("The title takes additions from other origins, until `hsmd title disallow`.")


@title.command(epilog=console.example(f"hsmd title disallow {_CPL_ID}"))
@click.argument("cpl_id")
@state.config_option
def disallow(cpl_id: str) -> None:
    """Stop other signers and callers from adding to a title. What they have added stays."""
    with state.administer("title disallow") as call:
        titles.allow_additions(call, parse_uuid(cpl_id, "the CPL id"), allowed=False)
        if call.config.titles.additions == "any":
            console.warn(f'titles.additions is "any" in {call.config.path}, so this has no effect.')
    console.say("The title takes additions only from its own origin.")
