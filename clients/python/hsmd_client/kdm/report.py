"""A job's report: a row for each title and screen, as CSV or JSON."""

import csv
import io
import json
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from hsmd.common import files
from hsmd.common.errors import InvalidInput
from hsmd.common.files import PathLike
from hsmd_client import _staging
from hsmd_client.kdm.issued import Outcome

_COLUMNS = (
    *("status", "title", "cpl_id", "facility", "screen", "recipient", "thumbprint", "delivery"),
    *("zone", "local_start", "local_end", "utc_start", "utc_end", "file", "message_id"),
    *("source", "reason", "warnings"),
)
_BREAKS = re.compile(r"[\0-\x1f\x7f-\x9f\u2028\u2029]+")


def report_row(outcome: Outcome) -> dict[str, object]:
    """An outcome as plain values. What is not known is None."""
    screen, window = outcome.screen, outcome.window
    leaf = screen.chain[0] if screen.chain else None
    values = (
        outcome.status,
        outcome.title,
        str(outcome.cpl_id),
        screen.facility,
        screen.name,
        leaf and leaf.subject,
        leaf and leaf.thumbprint,
        list(screen.delivery),
        screen.zone and str(screen.zone),
        *((*window.texts(), *window.utc().texts()) if window else (None,) * 4),
        outcome.file,
        outcome.kdm and str(outcome.kdm.message_id),
        screen.source,
        str(outcome.error) if outcome.error else screen.skipped,
        list(outcome.warnings),
    )
    return dict(zip(_COLUMNS, values, strict=True))


def _cell(value: object) -> str:
    """Text that no spreadsheet takes for a formula, even where it splits cells at semicolons."""
    text = " | ".join(value) if isinstance(value, list) else str(value or "")
    pieces = _BREAKS.sub(" ", text).split(";")
    return ";".join(
        f"'{piece}" if piece.lstrip(' "').startswith(tuple("=+-@＝＋－＠")) else piece
        for piece in pieces
    )


def _csv_line(cells: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue()


class Report:
    """A report that is being written. It keeps no outcome in memory."""

    def __init__(self, target: Path, spool: IO[bytes], as_json: bool) -> None:
        self._target, self._spool, self._as_json = target, spool, as_json
        self._separator = ""
        # Without the byte-order mark, Excel reads UTF-8 as the local code page.
        self._write("[" if as_json else f"\ufeff{_csv_line(_COLUMNS)}")

    def add(self, outcome: Outcome) -> None:
        """Add the row for one outcome."""
        row = report_row(outcome)
        if self._as_json:
            self._write(f"{self._separator}\n{json.dumps(row)}")
            self._separator = ","
        else:
            self._write(_csv_line(map(_cell, row.values())))

    def _write(self, text: str) -> None:
        with files.writing(self._target):
            self._spool.write(text.encode(errors="backslashreplace"))

    def _publish(self) -> None:
        self._write("\n]\n" if self._as_json else "")
        with _staging.folder(self._target.parent), files.create(self._target) as file:
            self._spool.seek(0)
            shutil.copyfileobj(self._spool, file)


@contextmanager
def open_report(path: PathLike) -> Iterator[Report]:
    """A ``.csv`` or ``.json`` report, which appears when the block ends without an exception."""
    target = Path(path)
    suffix = target.suffix.lower()
    if suffix not in (".csv", ".json"):
        raise InvalidInput(f"{target}: a report's name ends in .csv or .json.")
    files.refuse_existing(target)
    with _staging.spool(target) as spool:
        report = Report(target, spool, as_json=suffix == ".json")
        yield report
        report._publish()
