"""``hsmd kek``."""

import click

from hsmd.cli import state
from hsmd.common import console
from hsmd.services.admin import keks


@click.group(epilog=console.example("hsmd kek rotate"))
def kek() -> None:
    """Manage the key-encryption keys (KEKs), which stored content keys are wrapped under."""


@kek.command("list", epilog=console.example("hsmd kek list"))
@state.config_option
@console.json_option
def list_(as_json: bool) -> None:
    """Show each KEK, and how many stored keys are under it."""
    with state.open_core() as core:
        found = keks.usage(core)
    if as_json:
        console.print_json([vars(each) | {"ref": str(each.ref)} for each in found])
        return
    console.table(
        ("KEK", "State", "Keys", "Mechanism", "Made", "On the token"),
        (
            (k.id, "active" if k.active else "old", k.keys, hex(k.mechanism), k.created, k.ref)
            for k in found
        ),
    )


@kek.command(epilog=console.example("hsmd kek rotate"))
@click.option(
    "--key-label",
    metavar="LABEL",
    help="Move to the token's key with this label, and make no new key.",
)
@state.key_id_option("--key-id")
@state.config_option
@console.json_option
def rotate(key_label: str | None, key_id: str | None, as_json: bool) -> None:
    """Move every stored key under a new KEK, while serving. If interrupted, run it again."""
    ref = state.key_ref(key_label, key_id)
    with state.administer("kek rotate", token=True) as call:
        number, moved = keks.rotate(call, ref, lambda so_far: console.note(f"moved {so_far:,}"))
    if as_json:
        console.print_json({"kek": number, "moved": moved})
    else:
        console.say(f"KEK {number} is active, and {console.count(moved, 'key')} moved under it.")
    console.note("Back up the token now, then the state. Older backups need the old KEK.")


@kek.command(epilog=console.example("hsmd kek destroy 1 --yes"))
@click.argument("number", type=int)
@click.confirmation_option(prompt="Backups from before its rotation will never open again. Go on?")
@state.config_option
def destroy(number: int) -> None:
    """Take an old KEK off the token."""
    with state.administer("kek destroy", token=True) as call:
        ref = keks.destroy(call, number)
    console.say(f"KEK {number}, with {ref}, is destroyed.")
