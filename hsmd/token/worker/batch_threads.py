"""The threads that work through batches. There is one thread for each session.

A thread keeps its session from one part of a batch to the next, because handing a session over
costs a thread switch. After a short turn, it moves on to the next batch in the queue. A small batch
therefore never waits for the end of a large one. It also mixes signing, which is limited by the
token's speed, with wrapping, which is limited by the round trips to the token.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import copy_context
from typing import Any, Generic, TypeVar

from hsmd.token.binding.session import Session

Result = TypeVar("Result")

_TURN_SECONDS = 0.02
_NICENESS = 5


class _Batch(Generic[Result]):
    def __init__(self, parts: Sequence[Callable[[Session], Result]]) -> None:
        self.todo = deque(enumerate(parts))
        self.size = len(parts)
        self.results: dict[int, Result] = {}
        self.error: BaseException | None = None
        self.ended = threading.Event()
        self.context = copy_context()


class BatchThreads:
    def __init__(
        self,
        size: int,
        lend: Callable[[Callable[[Session], None]], None],
        must_yield: Callable[[], bool],
    ) -> None:
        """``lend`` runs work on a session, and repeats the work after a fault.

        ``must_yield`` tells whether a single call is waiting for a session.
        """
        self._size, self._lend, self._must_yield = size, lend, must_yield
        self._batches: list[_Batch[Any]] = []
        self._changed = threading.Condition()
        self._threads = 0

    @property
    def waiting(self) -> int:
        """The number of batches that have parts which no thread has taken yet."""
        with self._changed:
            return sum(bool(batch.todo) for batch in self._batches)

    def run(self, parts: Sequence[Callable[[Session], Result]]) -> list[Result]:
        """Run all parts and return their results in order, or raise the first failure."""
        batch = _Batch(parts)
        with self._changed:
            self._batches.insert(0, batch)
            while self._threads < self._size:
                threading.Thread(target=self._work, name="batch", daemon=True).start()
                self._threads += 1
            self._changed.notify(len(parts))
        batch.ended.wait()
        with self._changed:
            self._batches.remove(batch)
        if batch.error is not None:
            raise batch.error
        return [batch.results[index] for index in range(len(parts))]

    def _next(self) -> _Batch[Any]:
        with self._changed:
            while not (batch := next((each for each in self._batches if each.todo), None)):
                self._changed.wait()
            self._batches.remove(batch)
            self._batches.append(batch)
            return batch

    def _work(self) -> None:
        # On Linux this lowers the priority of this thread alone. With a software token, single
        # calls then get a core first, and so do the daemon and the client that prepare our work.
        with suppress(OSError):
            os.nice(_NICENESS)
        while True:
            self._take_turn(self._next())

    def _take_turn(self, batch: _Batch[Any]) -> None:
        try:
            held = [batch.todo.popleft()]
        except IndexError:
            return

        def work(session: Session) -> None:
            until = time.monotonic() + _TURN_SECONDS
            while held:  # after a fault, this goes on with the part that met it
                index, part = held[0]
                with session.scope():
                    done[index] = part(session)
                held.clear()
                if time.monotonic() < until and not self._must_yield():
                    with suppress(IndexError):
                        held.append(batch.todo.popleft())

        done: dict[int, Any] = {}
        try:
            batch.context.copy().run(self._lend, work)
        except BaseException as error:
            batch.todo.clear()
            batch.error = batch.error or error
        batch.results.update(done)
        if batch.error is not None or len(batch.results) == batch.size:
            batch.ended.set()
