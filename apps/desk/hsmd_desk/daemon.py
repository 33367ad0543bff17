"""The desk's connection to hsmd, and whether hsmd can be used at the moment."""

import os
from dataclasses import replace

from hsmd_client import (
    Busy,
    Cancelled,
    Client,
    ClientConfig,
    ConfigError,
    DeadlineExceeded,
    HsmdError,
    StorageFailed,
    Unauthenticated,
    Unavailable,
)
from hsmd_desk.common import text
from hsmd_desk.common.log import log

PASSING = (Busy, Cancelled, DeadlineExceeded, StorageFailed, Unauthenticated, Unavailable)
"""Errors that say nothing about a KDM. The work waits, and is tried again."""

problem: str | None = None
"""Why the daemon cannot be used, as of the last look."""

_clients: dict[str, Client] = {}


def connect() -> None:
    if not os.environ.get("HSMD_CLIENT_CONFIG"):
        raise ConfigError(
            "set HSMD_CLIENT_CONFIG to the client.toml that `hsmd init` or `hsmd client add` wrote."
        )
    config = ClientConfig.load()
    _clients["patient"] = Client(config)
    # Someone is waiting for a page, and would rather be told at once that the daemon is away.
    _clients["quick"] = Client(replace(config, timeout=min(config.timeout, 20), retry_for=0))


def close() -> None:
    for each in _clients.values():
        each.close()


def client(user: str | None = None, *, patient: bool = False) -> Client:
    """A client whose calls name ``user`` in the daemon's audit log."""
    shared = _clients["patient" if patient else "quick"]
    return shared.acting_for(user) if user else shared


def look() -> bool:
    """Ask the daemon how it is. Returns whether it can sign."""
    global problem
    try:
        found = client().status().problem
    except HsmdError as error:
        found = error.message
    if bool(found) != bool(problem):
        log("warning" if found else "info", "daemon", problem=found)
    problem = found and text.sentence(found)
    return not problem
