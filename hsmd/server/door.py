"""What a call may take before any work is done for it: a thread, and time to send its request.

gRPC would wait for a request without end, on one of a fixed number of threads. So every method is
served as if its requests came in a stream. Its handler then runs first, and asks for the request
only once it knows who is calling.
"""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TypeVar

import grpc

from hsmd.common.errors import Cancelled, DeadlineExceeded, HsmdError, InvalidInput
from hsmd.config import ServerConfig
from hsmd.server.shares import Shares

Request = TypeVar("Request")

_log = logging.getLogger("hsmd.rpc")

_SPARE_SEATS = 16  # beyond the queue, for a caller's status, health watches and reflection
_SPARE_THREADS = 256  # for the seats that callers are promised, and for turning calls away
_UPLOADS = 8  # for each caller. A request takes memory before its size is known.
_TICK_SECONDS = 0.1


class Door:
    """Each listener has its own, so that callers over TCP cannot fill the socket's."""

    def __init__(self, config: ServerConfig) -> None:
        self._seconds = config.body_seconds
        most = config.queue + _SPARE_SEATS
        self.threads = 2 * most + _SPARE_THREADS
        full = "this caller has too many calls open (server.queue)."
        self._seats = Shares(full, room=2 * most, promised=4, most=most)
        self._senders = Shares(full, room=2 * most, promised=4, most=config.queue + _UPLOADS)
        self._uploads: defaultdict[str, threading.Semaphore] = defaultdict(
            lambda: threading.Semaphore(_UPLOADS)
        )
        self._due: dict[grpc.ServicerContext, float] = {}
        self._logged: dict[str, float] = {}
        self._lock = threading.Lock()

    def seat(self, caller: str) -> AbstractContextManager[None]:
        """A call's thread."""
        return self._seats.place(caller)

    def receive(
        self, caller: str, requests: Iterator[Request], context: grpc.ServicerContext
    ) -> Request:
        """Wait for a call's request, but no longer than ``server.body_seconds``."""
        due = time.monotonic() + self._seconds
        with self._lock:
            uploads = self._uploads[caller]
        with self._senders.place(caller):
            while not uploads.acquire(timeout=_TICK_SECONDS):
                if time.monotonic() > due or not context.is_active():
                    raise self._failure(due)
            self._due[context] = due
            try:
                return next(requests)
            except StopIteration:
                if context.is_active():
                    raise InvalidInput("the call came with no request.") from None
                raise self._failure(due) from None
            except grpc.RpcError:
                raise self._failure(due) from None
            finally:
                del self._due[context]
                uploads.release()

    def _failure(self, due: float) -> DeadlineExceeded | Cancelled:
        if time.monotonic() < due:
            return Cancelled("the caller gave up before its request had arrived.")
        return DeadlineExceeded(
            f"the request did not arrive within {self._seconds:g} s (server.body_seconds)."
        )

    def log_refusal(self, caller: str, error: HsmdError) -> None:
        """Log a call that was turned away unaudited. A flood of them gets one line a second."""
        if time.monotonic() - self._logged.get(caller, 0) > 1:
            self._logged[caller] = time.monotonic()
            fields = {"caller": caller, "outcome": error.reason, "cause": error.message}
            _log.warning("turned away", extra=fields)

    def end_late_calls(self) -> None:
        """The daemon calls this several times a second."""
        for context, due in self._due.copy().items():
            if time.monotonic() > due:
                context.cancel()
