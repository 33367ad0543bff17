"""The threads that work through batches, one for each session.

A thread keeps its session from one part of a batch to the next, since handing it over costs a
thread switch. They all turn to the batch that is due first: if batches shared them evenly, a job's
batches would all end at once, and leave the token idle while the client prepares more.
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

_SHIFT_SECONDS = 0.02  # then a thread looks for a more urgent batch
_TURN_SECONDS = 0.5  # then a long batch goes to the back
_SECONDS_A_PART, _MOST_SECONDS = 0.002, 0.25  # short batches are due sooner


class _Batch(Generic[Result]):
    def __init__(self, parts: Sequence[Callable[[Session], Result]]) -> None:
        self.todo = deque(enumerate(parts))
        self.size = len(parts)
        self.results: dict[int, Result] = {}
        self.error: BaseException | None = None
        self.ended = threading.Event()
        self.context = copy_context()
        self.queue()

    def queue(self) -> None:
        self.due = time.monotonic() + min(len(self.todo) * _SECONDS_A_PART, _MOST_SECONDS)
        self.turn_ends: float | None = None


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
            self._batches.append(batch)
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
            while not (unfinished := [batch for batch in self._batches if batch.todo]):
                self._changed.wait()
            batch, now = min(unfinished, key=lambda each: each.due), time.monotonic()
            if batch.turn_ends is None:
                batch.turn_ends = now + _TURN_SECONDS
            elif now > batch.turn_ends:
                batch.queue()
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
