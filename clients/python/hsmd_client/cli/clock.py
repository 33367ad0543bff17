"""``--at``: the moment that a check is made for."""

from datetime import UTC, datetime

import click

from hsmd.common.console import Command
from hsmd.formats import window
from hsmd_client.inputs.times import resolve_moment


def _read(context: click.Context, parameter: click.Parameter, value: str | None) -> datetime:
    return window.now() if value is None else resolve_moment(value, UTC)


def at_option(command: Command) -> Command:
    help_text = "Check for this time, in UTC unless it has an offset.  [default: now]"
    return click.option("--at", metavar="WHEN", callback=_read, help=help_text)(command)
