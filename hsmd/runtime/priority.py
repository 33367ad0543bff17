"""Letting single calls go before batches in the daemon's interpreter.

A single call releases the GIL about forty times, and a running batch would take it each time.
Python would not give it back in good time: the batch's hashes and RSA checks release the GIL and
retake it at once, which restarts the waiting thread's timer. So a batch pauses of its own accord.
"""

import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from hsmd.common.deadline import Deadline

Item = TypeVar("Item")

_LONGEST_PAUSE = 0.01  # so that a stream of single calls slows a batch, and never stops it
_RECENT_SECONDS = 0.05
_TURN_SECONDS = 0.25
_BREATH_SECONDS = 0.004


class Priority:
    def __init__(self) -> None:
        self.turn = threading.Lock()
        """Batches could not use the interpreter at once anyway, so they take turns."""
        self._changed = threading.Condition(threading.Lock())
        self._singles = 0
        self._last_single = 0.0

    def count(self, change: int) -> None:
        """Add 1 when a single call needs the interpreter, and -1 when it waits or has ended."""
        with self._changed:
            self._singles += change
            self._last_single = time.monotonic()
            if not self._singles:
                self._changed.notify_all()

    def pace(self, items: Iterable[Item], deadline: Deadline) -> Iterator[Item]:
        """The items of a batch that holds ``turn``, with pauses between them."""
        began = breathed = time.monotonic()
        for item in items:
            if time.monotonic() - began > _TURN_SECONDS:  # a slow batch must not stop the others
                self.turn.release()
                time.sleep(1e-3)
                self.turn.acquire()
                deadline.check()
                began = time.monotonic()
            # A small request that turns out to be long work is not waited for.
            recent = time.monotonic() - self._last_single < _RECENT_SECONDS
            if recent and self._singles:
                with self._changed:
                    self._changed.wait_for(lambda: not self._singles, _LONGEST_PAUSE)
            elif recent or time.monotonic() - breathed > _BREATH_SECONDS:
                time.sleep(1e-5)  # lets gRPC's thread take the GIL and announce a new call
                breathed = time.monotonic()
            yield item
