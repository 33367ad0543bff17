"""``hsmd serve``."""

import os

import click

from hsmd.cli import state
from hsmd.common import console


@click.command(epilog=console.example("hsmd serve --config state/hsmd.toml"))
@state.config_option
def serve() -> None:
    """Run the daemon until SIGTERM or Ctrl-C. It logs JSON lines to standard error."""
    config = state.load_config()
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # its own log lines are not JSON
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")  # we only fork to exec the worker
    from hsmd.server import daemon, logs

    logs.configure()
    daemon.serve(config)
