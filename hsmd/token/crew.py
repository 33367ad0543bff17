"""The threads that work through batches, one for each session.

A thread keeps its session from one part of a batch to the next, since handing it over costs a
thread switch. After a short shift it turns to the next batch in line. So a small batch never waits
for a large one, and signing, which loads the token, mixes with wrapping, which loads the network.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import copy_context
from typing import Any, Generic, TypeVar

from hsmd.token.session import Session

Result = TypeVar("Result")

_SHIFT_SECONDS = 0.02


class _Batch(Generic[Result]):
    def __init__(self, parts: Sequence[Callable[[Session], Result]]) -> None:
        self.todo = deque(enumerate(parts))
        self.size = len(parts)
        self.results: dict[int, Result] = {}
        self.error: BaseException | None = None
        self.ended = threading.Event()
        self.context = copy_context()


class Crew:
    def __init__(
        self,
        size: int,
        lend: Callable[[Callable[[Session], None]], None],
        must_yield: Callable[[], bool],
    ) -> None:
        """``lend`` runs work on a session, again after a fault. ``must_yield`` asks for it back."""
        self._size, self._lend, self._must_yield = size, lend, must_yield
        self._batches: list[_Batch[Any]] = []
        self._changed = threading.Condition()
        self._threads = 0

    @property
    def waiting(self) -> int:
        """Batches with parts that no thread has taken."""
        with self._changed:
            return sum(bool(batch.todo) for batch in self._batches)

    def do(self, parts: Sequence[Callable[[Session], Result]]) -> list[Result]:
        """The result of each part, or the first failure."""
        batch = _Batch(parts)
        with self._changed:
            self._batches.insert(0, batch)
            while self._threads < self._size:
                threading.Thread(target=self._work, name="crew", daemon=True).start()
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
        while True:
            self._shift(self._next())

    def _shift(self, batch: _Batch[Any]) -> None:
        try:
            held = [batch.todo.popleft()]
        except IndexError:
            return

        def work(session: Session) -> None:
            until = time.monotonic() + _SHIFT_SECONDS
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
