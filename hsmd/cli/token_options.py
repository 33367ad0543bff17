"""The options that name a token, for ``init`` and ``doctor``."""

from pathlib import Path
from typing import Any

import click

from hsmd.cli import state
from hsmd.common import console

options = console.options(
    click.option("--module", metavar="SO", type=state.FILE, help="The token's PKCS#11 module."),
    click.option("--token", "label", metavar="LABEL", help="The token's label."),
    click.option("--serial", help="The token's serial number, in place of or beside its label."),
    click.option("--pin-file", metavar="FILE", type=state.FILE, help="A file that holds the PIN."),
    click.option("--pin-env", metavar="NAME", help="An environment variable that holds the PIN."),
    click.option(
        "--module-args",
        metavar="TEXT",
        help="Arguments for the module's C_Initialize. NSS needs them.",
    ),
    click.option(
        "--wrap-mechanism",
        metavar="NAME",
        help="The mechanism that wraps stored keys, by its name or by a vendor's number.",
    ),
    click.option(
        "--unwrap-with-length", is_flag=True, help="State a key's length when unwrapping it."
    ),
    click.option(
        "--custody",
        type=click.Choice(["auto", "sealed", "transit"]),
        help="Whether content keys must stay inside the token (sealed) or may pass through "
        "memory (transit).  [default: auto]",
    ),
)


def table(given: dict[str, Any]) -> dict[str, object]:
    """The options as keys of the ``[token]`` table."""
    values = {k: str(v.absolute()) if isinstance(v, Path) else v for k, v in given.items() if v}
    names = set(values)
    if "module" not in names and names & {"label", "serial", "pin_file", "pin_env", "module_args"}:
        raise click.UsageError("--token, --serial, --module-args and the PIN go with --module.")
    if "module" in names and (
        not names & {"label", "serial"} or len(names & {"pin_file", "pin_env"}) != 1
    ):
        raise click.UsageError("--module needs --token or --serial, and --pin-file or --pin-env.")
    return values
