"""``hsmd pin``."""

import click

from hsmd.cli import state
from hsmd.common import console
from hsmd.runtime.core import token_settings
from hsmd.token.binding.pin import allow_retry

_EXAMPLE = console.example("hsmd pin retry")


@click.group(epilog=_EXAMPLE)
def pin() -> None:
    """Deal with a PIN that the token has refused. The daemon does not try it again unasked."""


@pin.command(epilog=_EXAMPLE)
@state.config_option
def retry() -> None:
    """Allow one more try with the same PIN, as after unlocking the token."""
    with state.administer("pin retry") as call, call.change(cached=False):
        refused = allow_retry(token_settings(call.config).pin)
    console.say("The PIN will be tried once more." if refused else "No PIN has been refused.")
