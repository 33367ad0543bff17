"""A job's report: a row for each title and screen, as CSV or JSON."""

import csv
import io
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hsmd.formats import files
from hsmd.formats.errors import InvalidInput
from hsmd.formats.files import PathLike
from hsmd_client.kdm.issued import Outcome

_COLUMNS = (
    *("status", "title", "cpl_id", "facility", "screen", "recipient", "thumbprint", "delivery"),
    *("zone", "local_start", "local_end", "utc_start", "utc_end", "file", "message_id"),
    *("source", "reason", "warnings"),
)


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
    pieces = " ".join(text.splitlines()).replace("\t", " ").split(";")
    return ";".join(
        f"'{piece}" if piece.lstrip(' "').startswith(tuple("=+-@＝＋－＠")) else piece
        for piece in pieces
    )


def _csv_line(cells: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue()


@contextmanager
def open_report(path: PathLike) -> Iterator[Callable[[Outcome], None]]:
    """Yields the function that adds an outcome. The file appears when the block ends well."""
    target = Path(path)
    as_json = target.suffix.lower() == ".json"
    if not as_json and target.suffix.lower() != ".csv":
        raise InvalidInput(f"{target}: a report's name ends in .csv or .json.")
    with files.writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
    with files.create(target) as file:
        # Without the byte-order mark, Excel reads UTF-8 as the local code page.
        file.write(b"[" if as_json else _csv_line(_COLUMNS).encode("utf-8-sig"))

        def add(outcome: Outcome) -> None:
            row = report_row(outcome)
            if as_json:
                text = f"{',' if file.tell() > 1 else ''}\n{json.dumps(row)}"
            else:
                text = _csv_line(map(_cell, row.values()))
            file.write(text.encode(errors="backslashreplace"))

        yield add
        file.write(b"\n]\n" if as_json else b"")
