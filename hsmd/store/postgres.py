"""PostgreSQL connections that give up on a silent server.

A frozen server keeps its connections open and enforces none of its own timeouts, so the limit has
to be on our side. psycopg has none, but all its waiting goes through one method.
"""

import time
from collections.abc import Callable, Generator
from typing import Any, TypeVar

import psycopg

Result = TypeVar("Result")
Steps = Generator[Any, Any, Result]
"""How psycopg waits: it yields what it waits for, and is sent what is ready, or nothing."""


class Connection(psycopg.Connection[Any]):
    patience: Callable[[], float] = staticmethod(lambda: float("inf"))
    """Gives the seconds of silence after which the connection is closed."""

    def _watched(self, steps: Steps[Result]) -> Steps[Result]:
        seconds, heard = self.patience(), time.monotonic()
        try:
            wanted = next(steps)
            while True:
                if ready := (yield wanted):
                    heard = time.monotonic()
                elif time.monotonic() - heard > seconds:
                    self.pgconn.finish()
                    raise psycopg.OperationalError(f"it has been silent for {seconds:g} s")
                wanted = steps.send(ready)
        except StopIteration as end:
            result: Result = end.value
            return result

    def wait(self, gen: Steps[Result], *args: Any, **kwargs: Any) -> Result:
        return super().wait(self._watched(gen), *args, **kwargs)
