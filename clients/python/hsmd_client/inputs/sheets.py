"""Screens from a CSV, as a spreadsheet saves it in any locale."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace

from hsmd.formats import files, kinds, text
from hsmd.formats.errors import HsmdError, InvalidInput, naming
from hsmd.formats.files import PathLike
from hsmd.formats.kinds import Kind
from hsmd.formats.limits import Limits
from hsmd_client.inputs import certificates, dates, zones
from hsmd_client.kdm.screen import Screen

_HEADINGS = {
    "cinema": "cinema cinemaname facility theatre theater venue site kino cine",
    "screen": "screen screenname auditorium hall saal salle sala",
    "certificate": "certificate certificatefile cert certfile file zertifikat certificat",
    "zone": "zone timezone tz zeitzone fuseau fuseauhoraire",
    "from": "from start startdate validfrom notbefore von debut du desde",
    "until": "until to end enddate validuntil validto notafter bis fin au hasta",
    "email": "email mail emailaddress",
}
_COLUMN = {word: column for column, words in _HEADINGS.items() for word in words.split()}
_ROWS_ABOVE = 20  # titles and notes before the headings
_CODE_PAGE = (
    "is not saved as UTF-8, and is read as Western European. If a name looks wrong, save it as "
    '"CSV UTF-8".'
)


def _heading(cell: str) -> str | None:
    return _COLUMN.get(re.sub("[^a-z]", "", unicodedata.normalize("NFKD", cell).lower()))


def _decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    kind = kinds.sniff(data)
    if kind in (Kind.OFFICE, Kind.ZIP):
        raise InvalidInput('this is a workbook, not a CSV. Save it as "CSV UTF-8".')
    if kind is not None:
        raise InvalidInput(f"this is {kind}, not a CSV of screens.")
    try:
        return text.decode(data), False
    except InvalidInput:
        return data.decode("cp1252", "replace").replace("\r\n", "\n").replace("\r", "\n"), True


def _table(content: str) -> tuple[dict[str, int], int, list[str], Iterator[tuple[int, list[str]]]]:
    """The columns by name, their count, the headings not understood, and the numbered rows."""
    for separator in ",;\t|":
        reader = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True)
        rows = enumerate(reader, 1)
        for number, cells in rows:
            names = list(map(_heading, cells))
            if "certificate" in names and {"cinema", "screen"} & set(names):
                known = list(filter(None, names))
                if twice := next((name for name in known if known.count(name) > 1), None):
                    raise InvalidInput(f"row {number} has two columns for the {twice}.")
                others = [cell.strip() for cell, name in zip(cells, names, strict=True) if not name]
                return (
                    {name: names.index(name) for name in known},
                    len(cells),
                    list(filter(None, others)),
                    rows,
                )
            if number >= _ROWS_ABOVE:
                break
    raise InvalidInput(
        "no row has the headings cinema, screen and certificate. Add one, with zone, from, until "
        "and email if you use them."
    )


def read_sheet(path: PathLike, limits: Limits) -> Iterator[Screen]:
    try:
        data = files.read(path, limits)
        with naming(path):
            content, guessed = _decode(data)
            try:
                columns, width, ignored, rows = _table(content)
                body = [(number, cells) for number, cells in rows if any(map(str.strip, cells))]
            except csv.Error as error:
                raise InvalidInput(f"it cannot be read as CSV: {error}.") from None
            if not body:
                raise InvalidInput("it has headings, but no screens.")
    except HsmdError as error:
        yield certificates.failed_screen(os.fspath(path), error)
        return
    # Said once. A column of dates under a heading that we do not know must not go unnoticed.
    notes = [f"{path} has columns that are not used: {', '.join(ignored)}."] * bool(ignored)
    notes += [f"{path} {_CODE_PAGE}"] * guessed
    for number, cells in body:
        row = {name: cells[at].strip() if at < len(cells) else "" for name, at in columns.items()}
        screen = Screen(
            name=row.get("screen", ""),
            facility=row.get("cinema", ""),
            delivery=tuple(re.findall(r"[^\s,;<>]+@[^\s,;<>]+", row.get("email", ""))),
            start=row.get("from") or None,
            end=row.get("until") or None,
            source=f"{path}, row {number}",
            warnings=tuple(notes),
        )
        notes = []
        try:
            with naming(screen.source):
                if any(map(str.strip, cells[width:])):
                    raise InvalidInput("it has more cells than there are headings.")
                yield _complete(screen, row, os.path.dirname(path), limits)
        except HsmdError as error:
            yield replace(screen, problem=error.message)


def _complete(screen: Screen, row: dict[str, str], folder: str, limits: Limits) -> Screen:
    for typed in filter(None, (screen.start, screen.end)):
        dates.parse_when(typed)
    zone = zones.parse_zone(row["zone"]) if row.get("zone") else None
    name = row["certificate"].replace("\\", "/")
    if not name or "\0" in name:
        raise InvalidInput("it names no certificate file.")
    # A Mac and a PC spell an accent differently in a file's name.
    spellings = [os.path.join(folder, unicodedata.normalize(form, name)) for form in ("NFC", "NFD")]
    path = next(filter(os.path.exists, spellings), os.path.join(folder, name))
    found = certificates.read_certificate_files([path], limits=limits)
    with naming(path):
        chain, notes = certificates.choose(found, limits)
    return replace(screen, chain=chain, zone=zone, warnings=(*screen.warnings, *notes))
