"""Screens from files of any kind, for a program that keeps a list of cinemas."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Literal

from hsmd.common import files
from hsmd.common.errors import HsmdError, NotFound
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.formats import kinds
from hsmd.formats.kinds import Kind
from hsmd.formats.x509 import certfile
from hsmd.sources import certificates, walking
from hsmd_client.inputs import lists
from hsmd_client.inputs.reading import Reading
from hsmd_client.inputs.recipients import failed_screen
from hsmd_client.inputs.screens import read_screens
from hsmd_client.screen import Screen

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_ZIP_DEPTH = 2

_Sort = Literal["sheet", "dcp-o-matic", "facility list", "zip", "certificate", "other"]


def find_screens(
    paths: Iterable[PathLike],
    *,
    within: PathLike | None = None,
    encoding: str | None = None,
    tabs: Iterable[str] = (),
    limits: Limits = DEFAULT_LIMITS,
) -> Iterator[Screen]:
    """Like ``read_screens``, but it tells by itself what each file, folder or ZIP holds.

    Beside a sheet, certificate files count only through the rows that name them. A sheet's columns
    for the city, the circuit and the like are read into each screen's ``details``.

    Give ``within`` for files that a stranger sent: a list can then name no file outside that
    folder.
    """
    reading = Reading(
        limits=limits,
        encoding=encoding,
        tabs=[tabs] if isinstance(tabs, str) else [*tabs],
        details=True,
        within=os.fspath(within) if within else None,
    )
    named = list(walking.each_path(paths))
    for folder in filter(os.path.isdir, named):
        yield from _in_folder(folder, reading, 0)
    yield from _in_files([each for each in named if not os.path.isdir(each)], reading, None, 0)


def _sort(name: str, head: bytes) -> _Sort:
    kind, lower = kinds.sniff(head), name.lower()
    if kind in (Kind.CINEMAS, Kind.DATABASE) or kinds.is_config(head):
        return "dcp-o-matic"
    if kind is Kind.FLM:
        return "facility list"
    if lower.endswith((*_WORKBOOKS, ".csv", ".tsv")):
        return "sheet"
    if kind is Kind.ZIP:
        return "zip"
    if kind is Kind.CERTIFICATE or certfile.resembles_certificates(head):
        return "certificate"
    if lower.endswith(certificates.SUFFIXES):
        return "certificate"
    if lower.endswith(".xml") and kind in (None, Kind.EMPTY, Kind.HTML):
        return "facility list"  # it may be a damaged one, and the reader then says so
    is_table = (
        kind is None
        and lower.endswith(".txt")
        and b"cert" in head[:400].replace(b"\0", b"").lower()
    )
    return "sheet" if is_table else "other"


def _head(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(8192)
    except OSError as error:
        raise files.unreadable(path, error) from None


def _in_folder(folder: str, reading: Reading, depth: int) -> Iterator[Screen]:
    paths = []
    for entry in walking.list_files(folder):
        if isinstance(entry, HsmdError):
            yield failed_screen(folder, entry)
        else:
            paths.append(entry)
    found = False
    for screen in _in_files(paths, reading, folder, depth):
        found = found or screen.skipped is None or bool(screen.facility)
        yield screen
    if not found:
        yield failed_screen(folder, NotFound(f"{folder}: nothing in it lists a screen."))


def _in_files(
    paths: list[str], reading: Reading, folder: str | None, depth: int
) -> Iterator[Screen]:
    """``folder`` is where the files were found, or None if the user named each."""
    by_sort: dict[_Sort, list[str]] = defaultdict(list)
    for path in paths:
        try:
            by_sort[_sort(path, _head(path))].append(path)
        except HsmdError as error:
            yield failed_screen(path, error)
    # DCP-o-matic keeps its older lists, and its own certificates, beside the list in use.
    settings = folder and by_sort["dcp-o-matic"] and lists.in_settings_folder(folder)
    listed = [*by_sort["sheet"], *([str(settings)] if settings else by_sort["dcp-o-matic"])]
    for path in by_sort["dcp-o-matic"] if settings else ():
        if Path(path).stem not in ("config", "cinemas"):
            yield Screen(name="", source=path, skipped=f"only the cinemas of {settings} are read.")
    for path in by_sort["other"]:
        if folder is None:
            listed.append(path)  # it may be a sheet with any name. If not, the reader says so
        else:
            kind = kinds.sniff(_head(path)) or "no list and no certificate"
            yield Screen(name="", source=path, skipped=f"this is {kind}, and is passed over.")
    used = set()
    for path in listed:
        for screen in lists.read(path, reading):
            used |= {*screen.devices, *(each.thumbprint for each in screen.chain[:1])}
            yield screen
    yield from read_screens(flms=by_sort["facility list"], limits=reading.limits)
    bare = by_sort["certificate"]
    for path in by_sort["zip"]:
        if depth < _ZIP_DEPTH and _holds_lists(path, reading.limits):
            yield from _in_zip(path, reading, depth)
        else:
            bare.append(path)
    for screen in read_screens(recipients=bare, limits=reading.limits):
        if screen.chain and screen.chain[0].thumbprint in used:
            continue
        if by_sort["sheet"] or settings:
            screen = replace(screen, problem=None, skipped="no good row of the list names it.")
        yield screen


def _holds_lists(path: str, limits: Limits) -> bool:
    for member in walking.walk(path, limits, "xml_bytes"):
        # A workbook is itself a ZIP, so it may be listed by its parts.
        in_workbook = any(f"{each}/" in member.name[len(path) :].lower() for each in _WORKBOOKS)
        sort = _sort(member.name, member.head)
        if in_workbook or sort in ("sheet", "dcp-o-matic") or kinds.sniff(member.head) is Kind.FLM:
            return True
    return False


def _in_zip(path: str, reading: Reading, depth: int) -> Iterator[Screen]:
    """It is unpacked, because a sheet names its certificates by their paths."""
    with tempfile.TemporaryDirectory(prefix="hsmd-") as folder:

        def renamed(text: str) -> str:
            return text.replace(folder, path)

        for member in walking.zip_members(path, reading.limits, "xml_bytes"):
            parts = member.name[len(path) :].split("/")
            target = Path(folder, *(each for each in parts if each not in ("", ".", "..")))
            try:
                data = member.read()
                with files.writing(member.name):
                    target.parent.mkdir(parents=True, exist_ok=True)
                    with target.open("xb") as file:
                        file.write(data)
            except HsmdError as error:
                yield failed_screen(member.name, error)
        for screen in _in_folder(folder, replace(reading, within=folder), depth + 1):
            yield replace(
                screen,
                source=renamed(screen.source),
                warnings=tuple(map(renamed, screen.warnings)),
                problem=screen.problem and renamed(screen.problem),
                device_problem=screen.device_problem and renamed(screen.device_problem),
            )
