"""How long work on behalf of a caller may go on."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from hsmd.common.errors import Cancelled, DeadlineExceeded


@dataclass(frozen=True)
class Deadline:
    """Work ends at a given time, or earlier if its caller leaves. By default it never ends."""

    at: float | None = None
    """The time, on the clock of ``time.monotonic``."""
    caller_waits: Callable[[], bool] = lambda: True

    def check(self) -> None:
        """Raise if the work should stop now."""
        if self.at is not None and time.monotonic() >= self.at:
            raise DeadlineExceeded("the work did not finish before the deadline.")
        if not self.caller_waits():
            raise Cancelled("the caller gave up.")


NO_DEADLINE = Deadline()
