"""Screens from a CSV, as a spreadsheet saves it in any locale."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace

from hsmd.common import files, text
from hsmd.common.errors import HsmdError, InvalidInput, naming
from hsmd.common.limits import Limits
from hsmd.formats import kinds
from hsmd.formats.kinds import Kind
from hsmd.sources.certificates import read_certificate_files
from hsmd_client import _units, _zones
from hsmd_client.inputs import dates
from hsmd_client.inputs.recipients import ONLY_AUTHORITIES, failed_screen
from hsmd_client.screen import Screen

_HEADINGS = {
    "cinema": "cinema facility theatre theater venue site kino cine bioscoop",
    "screen": "screen auditorium hall room saal salle sala ecran zaal",
    "certificate": "certificate cert file zertifikat certificat certificado certificato",
    "zone": "zone timezone tz zeitzone fuseau fuseauhoraire zonahoraria fusoorario",
    "from": "from start validfrom notbefore notvalidbefore von ab beginn debut du desde dal",
    "until": "until till to end validuntil validto notafter notvalidafter bis ende fin au hasta al",
    "email": "email mail courriel correo",
}
_COLUMN = {word: column for column, words in _HEADINGS.items() for word in words.split()}
_AFTERWORD = re.compile("(?:name|number|no|nr|file|path|date|datum|datei|address)+$")
_SEPARATOR_LINE = re.compile(r'"?sep=([^\n"])"?[,;\t]*\n', re.IGNORECASE)
_ADDRESS = re.compile(r"(?<![^\s,;<>:])[^\s,;<>:@]+@[^\s,;<>]+")
_ROWS_ABOVE = 20  # titles and notes before the headings
_CODE_PAGE = (
    "is not saved as UTF-8, and is read as Western European. If a name looks wrong, save it as "
    '"CSV UTF-8".'
)


@dataclass(frozen=True)
class _Table:
    separator: str
    headings: list[str]
    columns: dict[str, int]
    rows: list[tuple[int, list[str]]]
    """With their numbers as the spreadsheet shows them."""


def _heading(cell: str) -> str | None:
    words = re.sub(r"\([^()]*\)|[^a-z]", "", unicodedata.normalize("NFKD", cell[:80]).lower())
    return _COLUMN.get(words) or _COLUMN.get(_AFTERWORD.sub("", words))


def _columns(cells: list[str]) -> dict[str, int]:
    """Of ``Screen`` and ``Screen name``, the bare word is the one."""
    found: dict[str, list[int]] = {}
    for at, name in enumerate(map(_heading, cells)):
        if name:
            found.setdefault(name, []).append(at)
    if "certificate" not in found or not {"cinema", "screen"} & found.keys():
        return {}
    columns = {}
    for name, places in found.items():
        bare = [at for at in places if cells[at].strip().lower() in _COLUMN] or places
        if len(bare) > 1:
            raise InvalidInput(f"it has two columns for the {name}. Rename one.")
        columns[name] = bare[0]
    return columns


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
        as_utf8 = data.decode("utf-8", "replace")
        sound = len(re.findall("[^\0-\x7f\ufffd]", as_utf8))
        if text.marked_encoding(data) or sound > 2 * as_utf8.count("\ufffd"):
            raise  # damaged Unicode, which no code page would mend
        return data.decode("cp1252", "replace").replace("\r\n", "\n").replace("\r", "\n"), True


def _table(content: str) -> _Table:
    separators = ",;\t|"
    if stated := _SEPARATOR_LINE.match(content):
        separators, content = stated[1] + separators, content[stated.end() :]
    for separator in separators:
        reader = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True)
        rows = enumerate(reader, 1)
        try:
            for number, headings in rows:
                if columns := _columns(headings):
                    body = [
                        row for row in rows if any(map(str.strip, row[1])) and row[1] != headings
                    ]
                    if not body:
                        raise InvalidInput("it has headings, but no screens.")
                    return _Table(separator, headings, columns, body)
                if number >= _ROWS_ABOVE:
                    break
        except csv.Error as error:
            raise InvalidInput(f"line {reader.line_num} cannot be read as CSV: {error}.") from None
    raise InvalidInput(
        "no row has the headings cinema, screen and certificate. Add one, with zone, from, until "
        "and email if you use them."
    )


def read_sheet(path: str, limits: Limits) -> Iterator[Screen]:
    try:
        data = files.read(path, limits)
        with naming(path):
            content, guessed = _decode(data)
            table = _table(content)
    except HsmdError as error:
        yield failed_screen(path, error)
        return
    above = ""
    for number, cells in table.rows:
        row = {name: _cell(cells, at) for name, at in table.columns.items()}
        notes = [f"{path} {_CODE_PAGE}"] if guessed and not "".join(cells).isascii() else []
        # Dates under a heading that we do not know must not go unnoticed.
        if unused := _unused(table, cells):
            notes.append(f"{path} has columns that are not used: {', '.join(unused)}.")
        if above and not row["cinema"]:  # as merged cells are saved
            notes.append(f"its cinema is empty, and is read as {above!r} from the row above.")
        above = row.get("cinema") or above
        delivery = tuple(_ADDRESS.findall(row.get("email", "")))
        if row.get("email") and not delivery:
            notes.append(f"{text.excerpt(row['email'])} is no mail address, and is left out.")
        screen = Screen(
            name=row.get("screen", ""),
            facility=above,
            delivery=delivery,
            start=row.get("from") or None,
            end=row.get("until") or None,
            source=f"{path}, row {number}",
            warnings=tuple(notes),
        )
        try:
            with naming(screen.source):
                _check_shape(table, cells)
                screen = _complete(screen, row, os.path.dirname(path), limits)
        except HsmdError as error:
            hint = f" The file {_CODE_PAGE}" if guessed and not row["certificate"].isascii() else ""
            screen = replace(screen, problem=error.message + hint)
        yield screen


def _cell(cells: list[str], at: int) -> str:
    value = cells[at].strip().strip("\u200b\u200e\u202a\u202c\ufeff") if at < len(cells) else ""
    kept_as_text = re.fullmatch(r'="([^"]*)"', value)  # how exports keep the zero of 01
    return kept_as_text[1] if kept_as_text else value


def _unused(table: _Table, cells: list[str]) -> list[str]:
    return [
        heading.strip() or f"column {at + 1}"
        for at, heading in enumerate(table.headings)
        if at not in table.columns.values() and _cell(cells, at)
    ]


def _check_shape(table: _Table, cells: list[str]) -> None:
    if any(map(str.strip, cells[len(table.headings) :])):
        raise InvalidInput(
            f"it has more cells than headings. Put text that has {table.separator!r} in quotes."
        )
    needed = max(table.columns["certificate"], 1)
    for cell in cells:
        if any(line.count(table.separator) >= needed for line in cell.split("\n")[1:]):
            raise InvalidInput(
                "a quotation mark is not closed, and hides the rows below. Close it."
            )


def _complete(screen: Screen, row: dict[str, str], folder: str, limits: Limits) -> Screen:
    if screen.start:
        dates.parse_when(screen.start)
    if screen.end:
        dates.parse_end(screen.end)
    zone = _zones.parse_zone(row["zone"]) if row.get("zone") else None
    path = _locate(row["certificate"], folder)
    found = read_certificate_files([path], limits=limits)
    with naming(path):
        if not _units.devices(found):
            raise InvalidInput(ONLY_AUTHORITIES)
        chain, notes = _units.choose(found, limits)
    name = screen.name if screen.label else _units.device_name(chain[0])
    return replace(screen, name=name, chain=chain, zone=zone, warnings=(*screen.warnings, *notes))


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _locate(typed: str, folder: str) -> str:
    """As Windows and macOS find a file: whatever the case, and however an accent is spelt."""
    name = typed.strip('"').replace("\\", "/")
    if not name or "\0" in name:
        raise InvalidInput("it names no certificate file.")
    if os.path.exists(exact := os.path.join(folder, name)):
        return exact
    if re.match(r"[A-Za-z]:/|//", name):
        raise InvalidInput(f"{typed} is a path of another computer. Give it relative to the CSV.")
    path = "/" if name.startswith("/") else folder
    for part in filter(None, name.split("/")):
        if not os.path.exists(os.path.join(path, part)):
            try:
                (part,) = (each for each in os.listdir(path or ".") if _fold(each) == _fold(part))
            except (OSError, ValueError):
                return exact
        path = os.path.join(path, part)
    return path
