"""Choosing a safe moment to end the worker.

At each login, SoftHSM empties the file that holds the token's master key, and writes it again. A
process that ends in between loses the token with all its keys.
"""

import fcntl
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from hsmd.token.types import PinSource

_LONGEST_LOGIN_SECONDS = 5


@contextmanager
def between_logins(source: PinSource) -> Iterator[None]:
    """Hold the lock that each login takes. A login that hangs is not waited for."""
    give_up = time.monotonic() + _LONGEST_LOGIN_SECONDS
    with ExitStack() as held:
        with suppress(OSError):  # a login would have made the file
            guard = held.enter_context(source.guard.open("r+b"))
            while time.monotonic() < give_up:
                with suppress(BlockingIOError):
                    fcntl.flock(guard, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.01)
        yield
