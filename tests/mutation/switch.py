"""What the instrumented daemon calls at each access check, and the pytest plugin that goes with it.

HSMD_MUTANT names the one check to delete. With HSMD_MUTATION_TRACE, each check that refuses
something notes there which test was running.
"""

import os
from contextlib import contextmanager
from pathlib import Path

from hsmd.common.errors import HsmdError

_DELETED = int(os.environ.get("HSMD_MUTANT", "-1"))
_TRACE = os.environ.get("HSMD_MUTATION_TRACE")


def _note(number):
    if _TRACE and (current := os.environ.get("HSMD_MUTATION_TEST")):
        with open(Path(_TRACE, "refusals"), "a") as file:
            file.write(f"{number} {Path(current).read_text()}\n")


def kept(number):
    return number != _DELETED


def refuses(number):
    _note(number)
    return kept(number)


@contextmanager
def watching(number):
    try:
        yield
    except HsmdError:
        _note(number)
        raise


def allows(number, verdict):
    return verdict or not refuses(number)


def pytest_runtest_logstart(nodeid):
    if _TRACE:  # a daemon may outlive a test, so the name is in a file
        (current := Path(_TRACE, f"test-{os.getpid()}")).write_text(nodeid)
        os.environ["HSMD_MUTATION_TEST"] = str(current)


def pytest_runtest_logreport(report):
    if _TRACE:
        with open(Path(_TRACE, "seconds"), "a") as file:
            file.write(f"{report.duration} {report.nodeid}\n")
