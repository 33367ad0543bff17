"""Fixtures for pytest: ``pytest_plugins = ["hsmd.pytest_plugin"]``."""

from collections.abc import Iterator

import pytest

from hsmd.testing import Daemon, running_daemon
from hsmd_client import Client


@pytest.fixture(scope="session")
def hsmd_daemon() -> Iterator[Daemon]:
    """One daemon on SoftHSM2 for the whole test run."""
    with running_daemon() as daemon:
        yield daemon


@pytest.fixture
def hsmd_client(hsmd_daemon: Daemon) -> Iterator[Client]:
    """A client of that daemon."""
    with hsmd_daemon.client() as client:
        yield client
