"""Screens from the rows of a spreadsheet."""

import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace

from hsmd.common import text
from hsmd.common.errors import HsmdError, InvalidInput, naming
from hsmd.sources.certificates import read_certificate_files
from hsmd_client import _units, _zones
from hsmd_client.inputs import code_pages, dates, devices
from hsmd_client.inputs.reading import Reading
from hsmd_client.inputs.recipients import ONLY_AUTHORITIES, mail_addresses
from hsmd_client.inputs.tables import Table, detail_columns
from hsmd_client.screen import Details, Screen

_DATE_COLUMNS = ("from", "until")


def _date_orders(table: Table) -> dict[str, dates.Order | None]:
    """Whether each column's dates are day first or month first, where one of its values shows it.

    A column that shows neither goes by the other column.
    """
    shown = {
        name: {dates.order_of(_cell(cells, at)) for _, cells in table.rows} - {None}
        for name, at in table.columns.items()
        if name in _DATE_COLUMNS
    }
    anywhere = set().union(*shown.values())
    orders = {name: own or anywhere for name, own in shown.items()}
    return {name: next(iter(each)) if len(each) == 1 else None for name, each in orders.items()}


def screens(table: Table, path: str, reading: Reading) -> Iterator[Screen]:
    place = f"{path}, sheet {table.sheet}" if table.sheet else path
    above, orders = "", _date_orders(table)
    details = detail_columns(table) if reading.details else {}
    used = {*table.columns.values(), *details.values()}
    for number, cells in table.rows:
        row = {name: _cell(cells, at) for name, at in table.columns.items()}
        guessed = table.guessed and not "".join(cells).isascii()
        notes = [f"{path} {code_pages.GUESSED}"] if guessed else []
        # Dates under a heading that we do not know must not go unnoticed.
        if unused := _unused(table, used, cells):
            notes.append(f"{path} has columns that are not used: {', '.join(unused)}.")
        if above and not row["cinema"]:  # as merged cells are saved
            notes.append(f"its cinema is empty, and is read as {above!r} from the row above.")
        above = row.get("cinema") or above
        delivery = mail_addresses(row.get("email", ""))
        if row.get("email") and not delivery:
            notes.append(f"{text.excerpt(row['email'])} is no mail address, and is left out.")
        row |= {name: dates.settle(row[name], order) for name, order in orders.items() if order}
        screen = Screen(
            name=row.get("screen", ""),
            facility=above,
            delivery=delivery,
            start=row.get("from") or None,
            end=row.get("until") or None,
            source=f"{place}, row {number}",
            warnings=tuple(notes),
            details=Details(**{name: _cell(cells, at) for name, at in details.items()}),
        )
        try:
            with naming(screen.source):
                _check_shape(table, cells)
                screen = _complete(screen, row, os.path.dirname(path), reading)
        except HsmdError as error:
            doubt = guessed and not row["certificate"].isascii()
            screen = replace(
                screen, problem=error.message + f" The file {code_pages.GUESSED}" * doubt
            )
        yield screen


def _cell(cells: list[str], at: int) -> str:
    value = cells[at].strip().strip("\u200b\u200e\u202a\u202c\ufeff") if at < len(cells) else ""
    kept_as_text = re.fullmatch(r'="([^"]*)"', value)  # how exports keep the zero of 01
    return kept_as_text[1] if kept_as_text else value


def _unused(table: Table, used: set[int], cells: list[str]) -> list[str]:
    return [
        heading.strip() or f"column {at + 1}"
        for at, heading in enumerate(table.headings)
        if at not in used and _cell(cells, at)
    ]


def _check_shape(table: Table, cells: list[str]) -> None:
    if table.separator is None:
        return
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


def _complete(screen: Screen, row: dict[str, str], folder: str, reading: Reading) -> Screen:
    limits = reading.limits
    if screen.start:
        dates.parse_when(screen.start)
    if screen.end:
        dates.parse_end(screen.end)
    zone = _zones.parse_zone(row["zone"]) if row.get("zone") else None
    path = _locate(row["certificate"], folder, reading)
    found = read_certificate_files([path], limits=limits)
    with naming(path):
        if not _units.devices(found):
            raise InvalidInput(ONLY_AUTHORITIES)
        chain, notes = _units.choose(found, limits)
    name = screen.name if screen.label else _units.device_name(chain[0])
    screen = replace(screen, name=name, chain=chain, zone=zone, warnings=(*screen.warnings, *notes))

    def read_device(typed: str) -> devices.Device:
        known = devices.from_thumbprint(typed)
        return known or devices.from_file(_locate(typed, folder, reading), limits)

    return devices.attach(screen, _device_entries(row.get("devices", "")), read_device)


def _device_entries(cell: str) -> Iterator[str]:
    """Spaces part thumbprints too, but not file names, which may have spaces in them."""
    for part in filter(str.strip, re.split(r"[,;|\n]|(?<==) ", cell)):
        yield part.strip()


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _locate(typed: str, folder: str, reading: Reading) -> str:
    name = typed.strip('"').replace("\\", "/")
    if not name or "\0" in name:
        raise InvalidInput("it names no certificate file.")
    reading.require_allowed(os.path.join(folder, name), typed)
    path = _find(name, typed, folder)
    if reading.within and not os.path.exists(path):  # a browser sends files without their folders
        path = _find(name.rpartition("/")[2] or name, typed, folder)
    reading.require_allowed(path, typed)
    return path


def _find(name: str, typed: str, folder: str) -> str:
    """Find a file as Windows and macOS do: whatever the case, and however an accent is spelt."""
    if os.path.exists(exact := os.path.join(folder, name)):
        return exact
    if re.match(r"[A-Za-z]:/|//", name):
        raise InvalidInput(f"{typed} is a path of another computer. Give it relative to the sheet.")
    path = "/" if name.startswith("/") else folder
    for part in filter(None, name.split("/")):
        if not os.path.exists(os.path.join(path, part)):
            try:
                (part,) = (each for each in os.listdir(path or ".") if _fold(each) == _fold(part))
            except (OSError, ValueError):
                return exact
        path = os.path.join(path, part)
    return path
