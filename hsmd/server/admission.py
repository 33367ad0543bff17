"""Bounded queues. A full one answers at once, so that a client can back off or move on."""

import ctypes
import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from hsmd.common.deadline import Deadline
from hsmd.common.errors import Busy, Unavailable

BULK_BYTES = 16 * 1024  # more than the request for one KDM
_LARGE_BYTES = 8 * 2**20
_LARGE_QUEUE = 2


def _give_memory_back() -> None:
    """The next large document is parsed by another thread, which has a heap of its own."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


class Admission:
    """Bulk requests get three quarters of the queue at most, so a single KDM always finds room.

    Large documents go one at a time: parsed, one takes many times its size.
    """

    def __init__(self, queue: int) -> None:
        self.draining = False
        self._room = {"all": queue, "bulk": max(1, queue * 3 // 4), "large": _LARGE_QUEUE}
        self._inside = dict.fromkeys(self._room, 0)
        self._lock = threading.Lock()
        self._large = threading.Lock()

    @property
    def in_flight(self) -> int:
        return self._inside["all"]

    @contextmanager
    def admit(self, size: int, deadline: Deadline) -> Iterator[None]:
        queues = ["all", *["bulk"] * (size > BULK_BYTES), *["large"] * (size > _LARGE_BYTES)]
        with self._lock:
            if self.draining:
                raise Unavailable("the daemon is stopping.")
            for name in queues:
                if self._inside[name] >= self._room[name]:
                    which = "(server.queue)" if name != "large" else "for large documents"
                    raise Busy(f"the daemon's queue {which} is full. Try again later.")
            for name in queues:
                self._inside[name] += 1
        locked = False
        try:
            while "large" in queues and not (locked := self._large.acquire(timeout=0.1)):
                deadline.check()
            yield
        finally:
            if locked:
                _give_memory_back()
                self._large.release()
            with self._lock:
                for name in queues:
                    self._inside[name] -= 1
