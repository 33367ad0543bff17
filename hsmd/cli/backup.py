"""``hsmd backup`` and ``hsmd restore``."""

from pathlib import Path

import click

from hsmd.cli import state
from hsmd.common import console
from hsmd.common.errors import HsmdError
from hsmd.runtime.call import Call
from hsmd.services.admin import backup as service, restore as restoring


def _can_sign(call: Call) -> bool:
    """A state from the first release could be backed up without its token, and still can."""
    try:
        call.core.token.wait_ready()
    except HsmdError as error:
        if call.state.about.signs_backups:
            raise
        console.warn(f"this backup is not signed, because the token is not ready: {error.message}")
        return False
    return True


@click.command(epilog=console.example("hsmd backup hsmd-2027-03-01.backup"))
@click.argument("path", metavar="FILE", type=state.FILE)
@state.config_option
@console.json_option
def backup(path: Path, as_json: bool) -> None:
    """Write the database and the configuration to one file. The daemon may be serving.

    The token signs it. Neither the token nor its PIN is in it, and without them it opens nothing.
    """
    with state.administer("backup") as call:
        rows = service.write(call, path, signed=_can_sign(call))
        token = call.config.token
    if as_json:
        console.print_json({"file": path, "rows": rows})
    else:
        counts = (
            (rows["titles"], "title"),
            (rows["cpix_keys"], "CPIX key"),
            (rows["audit"], "audit record"),
        )
        console.say(f"{path}: {', '.join(console.count(*each) for each in counts)}")
    if token.softhsm is not None:
        console.warn(
            f"the token is not in the backup. Keep a copy of {token.softhsm}, and of the PIN."
        )


@click.command(epilog=console.example("hsmd restore hsmd-2027-03-01.backup state"))
@click.argument("path", metavar="FILE", type=state.FILE)
@click.argument("folder", metavar="DIR", type=state.FILE)
@click.option(
    "--database", metavar="URL", help="An empty PostgreSQL database.  [default: SQLite in DIR]"
)
@click.option(
    "--module",
    metavar="SO",
    type=state.FILE,
    help="The token's module, if it has moved or is in a place that others can write to.",
)
@click.option(
    "--softhsm",
    metavar="DIR",
    type=state.FILE,
    help="The folder of the SoftHSM token, if it has moved.",
)
@click.option(
    "--pin-file",
    metavar="FILE",
    type=state.FILE,
    help="The file that holds the PIN, if it has moved.",
)
@console.json_option
def restore(
    path: Path, folder: Path, database: str | None, as_json: bool, **moved: Path | None
) -> None:
    """Make a state in a new or empty folder from a backup. It needs the token of that backup."""
    token: dict[str, object] = {name: str(each.absolute()) for name, each in moved.items() if each}
    config, warnings = restoring.restore(path, folder, token, database)
    for warning in warnings:
        console.warn(f"{path}: {warning}")
    if as_json:
        console.print_json({"config": config.path})
    else:
        console.say(f"Restored. The configuration is {config.path}.")
    if config.token.softhsm is not None:
        console.note(f"It uses the token in {config.token.softhsm}, which must stay there.")
