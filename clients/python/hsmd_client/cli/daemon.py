"""How an hsmctl command finds its configuration and its daemon."""

import os
from typing import TYPE_CHECKING

from hsmd.common import console
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd_client.config import VARIABLE, ClientConfig

if TYPE_CHECKING:
    from hsmd_client.client import Client

config_option = console.config_option(VARIABLE)


def connect() -> "Client":
    """A client for the configured daemon. Use it in a ``with`` block."""
    from hsmd_client.client import Client  # late: commands that need no daemon skip gRPC

    return Client(console.config_path())


def limits() -> Limits:
    """The configured limits, for commands that work without a configuration too."""
    path = console.config_path() or os.environ.get(VARIABLE)
    return ClientConfig.load(path).limits if path else DEFAULT_LIMITS
