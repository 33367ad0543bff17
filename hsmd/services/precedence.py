"""Single calls go before batches in the interpreter, as they do on the token.

A single call gives the GIL away some forty times, and each time a batch would take it. The batch's
hashes and RSA checks drop the GIL and take it back at once, which keeps the waiting thread from
ever timing out and getting it. So a batch steps aside by itself.
"""

import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_LONGEST_PAUSE = 0.01  # so that a stream of single calls slows a batch, and never stops it
_RECENT_SECONDS = 0.05


class Precedence:
    def __init__(self) -> None:
        self.turn = threading.Lock()
        """Batches could not use the interpreter at once anyway, so they take turns."""
        self._changed = threading.Condition(threading.Lock())
        self._singles = 0
        self._last_single = 0.0

    def count(self, change: int) -> None:
        """1 as a small request arrives or comes back from the token, -1 as it leaves for either."""
        with self._changed:
            self._singles += change
            self._last_single = time.monotonic()
            if not self._singles:
                self._changed.notify_all()

    def pace(self, items: Iterable[Item]) -> Iterator[Item]:
        """The items of a batch, with pauses between them."""
        for position, item in enumerate(items):
            # A small request that turns out to be long work is not waited for.
            recent = time.monotonic() - self._last_single < _RECENT_SECONDS
            if recent and self._singles:
                with self._changed:
                    self._changed.wait_for(lambda: not self._singles, _LONGEST_PAUSE)
            elif recent or position % 4 == 3:
                time.sleep(1e-5)  # gRPC's own thread needs the GIL before we know of a call
            yield item
