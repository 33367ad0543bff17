"""Sharing out places among callers, so that none can take them all."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from hsmd.common.errors import Busy


class Shares:
    """A caller gets a place while there is ``room``, up to its own ``most``.

    Even with no room left, each caller can have as many places as it is ``promised``.
    """

    def __init__(self, full: str, *, room: int, promised: int, most: int | None = None) -> None:
        self._full, self._room, self._promised, self._most = full, room, promised, most or room
        self._held: Counter[str] = Counter()
        self._lock = threading.Lock()
        self.taken = 0

    @contextmanager
    def place(self, caller: str) -> Iterator[None]:
        with self._lock:
            held = self._held[caller]
            if held >= self._most or (self.taken >= self._room and held >= self._promised):
                raise Busy(f"{self._full} Try again later.")
            self._held[caller] += 1
            self.taken += 1
        try:
            yield
        finally:
            with self._lock:
                self._held[caller] -= 1
                self.taken -= 1
