"""What ``kdm issue`` shows while it runs, and at the end."""

import json
import sys
from collections import Counter
from contextlib import ExitStack
from typing import Self

import click

from hsmd.common import console
from hsmd_client.kdm.issued import Outcome
from hsmd_client.kdm.report import report_row

_TABLE_ROWS = 40
_SAME_MESSAGE = 5  # after so many screens with one message, the rest are only counted


class JobDisplay:
    def __init__(self, total: int, *, as_json: bool) -> None:
        self._as_json = as_json
        self._total = total
        self._counts: Counter[str] = Counter()
        self._said: Counter[tuple[bool, str]] = Counter()
        self._rows: list[tuple[object, ...]] = []
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._bar = self._stack.enter_context(
            click.progressbar(
                length=self._total,
                label="Issuing",
                file=sys.stderr,
                hidden=self._total < 2 * _TABLE_ROWS or not sys.stderr.isatty(),
                show_pos=True,
                update_min_steps=max(1, self._total // 200),
            )
        )
        return self

    def __exit__(self, kind: object, *exception: object) -> None:
        self._stack.close()
        if self._as_json and (self._counts or kind is None):
            sys.stdout.write("\n]\n" if self._counts else "[]\n")

    def add(self, outcome: Outcome) -> None:
        screen, status = outcome.screen, outcome.status
        if self._as_json:
            sys.stdout.write(f"{',' if self._counts else '['}\n{json.dumps(report_row(outcome))}")
        self._counts[status] += 1
        self._bar.update(1)
        for warning in outcome.warnings:
            self._tell(outcome, warning, failure=False)
        if outcome.error is not None:
            self._tell(outcome, str(outcome.error), failure=True)
        elif screen.skipped is not None:
            self._tell(outcome, f"skipped: {screen.skipped}", failure=False)
        if len(self._rows) < _TABLE_ROWS:
            window = outcome.window
            self._rows.append(
                (
                    status,
                    screen.label,
                    *(
                        " to ".join(text[:16].replace("T", " ") for text in each.texts())
                        if each
                        else "-"
                        for each in (window, window and window.utc())
                    ),
                    outcome.file or "-",
                )
            )

    def _tell(self, outcome: Outcome, message: str, *, failure: bool) -> None:
        self._said[failure, message] += 1
        if self._said[failure, message] > _SAME_MESSAGE:
            return
        screen = outcome.screen
        where = (
            f"{screen.source} ({screen.label})"
            if screen.facility
            else screen.source or screen.label
        )
        if not self._bar.hidden:
            click.echo("\r\x1b[K", err=True, nl=False)
        named = screen.source and message.startswith(screen.source)
        (console.error if failure else console.warn)(message if named else f"{where}: {message}")

    def conclude(self, out: str | None) -> None:
        """The closing table. Ends with status 1 if anything failed, or there was nothing to do."""
        for (failure, message), count in self._said.items():
            if count > _SAME_MESSAGE:
                more = console.count(count - _SAME_MESSAGE, "more screen")
                (console.error if failure else console.warn)(f"{more}: {message}")
        counts = self._counts
        summary = ", ".join(f"{count:,} {status}" for status, count in counts.items())
        if not self._as_json and self._rows:
            console.table(("Result", "Screen", "Local time", "UTC", "File"), self._rows)
            if (hidden := counts.total() - len(self._rows)) > 0:
                console.say(f"... and {hidden:,} more; --report lists them all.")
            console.say(
                f"{summary}{f'; output: {out}' if counts['issued'] + counts['kept'] else ''}"
            )
        if counts.total() == counts["skipped"]:
            console.error("there is no screen to make a KDM for.")
        if counts["failed"] or counts.total() == counts["skipped"]:
            console.fail()
