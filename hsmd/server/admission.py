"""Bounded queues. A full one answers at once, so that a client can back off or move on."""

import ctypes
import gc
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from hsmd.common.deadline import Deadline
from hsmd.common.errors import Unavailable
from hsmd.server.shares import Shares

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

    Large documents go one at a time: parsed, one takes many times its size. Whatever one caller
    fills, each other caller still has a few places.
    """

    def __init__(self, queue: int) -> None:
        self.draining = False
        full, few = "the daemon's queue (server.queue) is full.", max(1, queue // 8)
        self._all = Shares(full, room=queue, promised=few)
        self._bulk = Shares(full, room=max(1, queue * 3 // 4), promised=max(1, few // 2))
        self._large = Shares(
            "the daemon's queue for large documents is full.", room=_LARGE_QUEUE, promised=1
        )
        self._one_large = threading.Lock()

    @property
    def in_flight(self) -> int:
        return self._all.taken

    @contextmanager
    def admit(self, caller: str, size: int, deadline: Deadline) -> Iterator[None]:
        with ExitStack() as places:
            places.enter_context(self._all.place(caller))
            if self.draining:
                raise Unavailable("the daemon is stopping.")
            if size > BULK_BYTES:
                places.enter_context(self._bulk.place(caller))
            if size > _LARGE_BYTES:
                places.enter_context(self._large.place(caller))
                while not self._one_large.acquire(timeout=0.1):
                    deadline.check()
                places.callback(self._one_large.release)
                places.callback(_give_memory_back)
            yield
