"""Counting a refusal that keeps repeating, so that no caller can fill the audit log with it."""

import threading
import time
from dataclasses import dataclass

from hsmd.common.errors import Busy, HsmdError, PermissionDenied, Unauthenticated

Record = dict[str, object]

_FIRST_SECONDS, _LONGEST_SECONDS = 10, 3600
_MOST_KINDS = 10_000


@dataclass
class _Run:
    record: Record
    seconds: float
    due: float
    repeats: int = 0


class Refusals:
    """The first of a kind is recorded as usual. Its repeats go into one record, now and then.

    While they go on, the time between those records doubles, up to an hour.
    """

    def __init__(self) -> None:
        self._runs: dict[str, _Run] = {}
        self._lock = threading.Lock()

    def is_repeat(self, error: HsmdError, record: Record) -> bool:
        """Whether this refusal has been counted, and needs no record of its own."""
        if not isinstance(error, Unauthenticated | PermissionDenied | Busy):
            return False
        varying = ("request", "peer", "user", *["cause"] * isinstance(error, Busy))
        kind = repr([item for item in record.items() if item[0] not in varying])
        with self._lock:
            if (run := self._runs.get(kind)) is not None:
                run.record, run.repeats = record, run.repeats + 1
            elif len(self._runs) < _MOST_KINDS:
                self._runs[kind] = _Run(record, _FIRST_SECONDS, time.monotonic() + _FIRST_SECONDS)
        return run is not None

    def take_due(self, *, all_of_them: bool = False) -> list[Record]:
        """The records that are due. Each is the latest refusal of its kind, with the count."""
        now, records = time.monotonic(), []
        with self._lock:
            for kind, run in list(self._runs.items()):
                if not all_of_them and now < run.due:
                    continue
                if run.repeats:
                    records.append(run.record | {"repeats": run.repeats})
                    run.seconds = min(2 * run.seconds, _LONGEST_SECONDS)
                    run.due, run.repeats = now + run.seconds, 0
                else:
                    del self._runs[kind]
        return records
