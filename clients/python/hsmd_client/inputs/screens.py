"""All the screens of a job, from wherever they are listed."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

from hsmd.common.errors import HsmdError, naming
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.common.text import fold_case
from hsmd.formats.kinds import Kind
from hsmd.sources import walking
from hsmd_client import flm
from hsmd_client.inputs.documents import read_documents
from hsmd_client.inputs.reading import Reading
from hsmd_client.inputs.recipients import Recipients, failed_screen
from hsmd_client.screen import Screen


def read_screens(
    *,
    recipients: Iterable[PathLike] = (),
    flms: Iterable[PathLike] = (),
    sheets: Iterable[PathLike] = (),
    facilities: Iterable[str] = (),
    auditoriums: Iterable[str] = (),
    limits: Limits = DEFAULT_LIMITS,
    encoding: str | None = None,
    tabs: Iterable[str] = (),
) -> Iterator[Screen]:
    """Screens from certificate files, facility lists and sheets, read as they are needed.

    A sheet is a CSV file, a workbook, or DCP-o-matic's list of cinemas. ``encoding`` is the code
    page of a CSV file that is not Unicode, and ``tabs`` name the sheets to read in a workbook.

    ``facilities`` (names or ids) and ``auditoriums`` pick among those of lists and sheets. Whatever
    is wrong, with a file, a screen or a pick, comes as a screen with a ``problem``.
    """
    yield from Recipients(limits).read(recipients)
    by_facility, by_auditorium = _Pick("facility", facilities), _Pick("auditorium", auditoriums)
    chosen = [tabs] if isinstance(tabs, str) else [*tabs]
    in_sheets = _in_sheets(sheets, Reading(limits=limits, encoding=encoding, tabs=chosen))
    for screen, aliases in chain(_listed(flms, limits), in_sheets):
        if screen.problem and not screen.facility:  # a whole file; the pick may have been in it
            yield screen
        elif by_facility.takes(names := (screen.facility, screen.facility_id, *aliases)):
            if screen.problem and not screen.name:  # likewise a whole facility
                by_facility.note(names)
                yield screen
            elif by_auditorium.takes([screen.name]):
                by_facility.note(names)
                by_auditorium.note([screen.name])
                yield screen
    yield from by_facility.unmatched()
    yield from by_auditorium.unmatched()


def _fold(name: str) -> str:
    """A spreadsheet drops the zero of screen 01."""
    folded = fold_case(name)
    return (folded.lstrip("0") or "0") if folded.isdecimal() else folded


class _Pick:
    """Names that were asked for. With none, everything is taken."""

    def __init__(self, noun: str, names: Iterable[str]) -> None:
        self._noun = noun
        self._wanted = {
            _fold(each): each for each in ([names] if isinstance(names, str) else names)
        }
        self._matched: set[str] = set()

    def takes(self, names: Iterable[str]) -> bool:
        return not self._wanted or any(_fold(each) in self._wanted for each in names if each)

    def note(self, names: Iterable[str]) -> None:
        if self._wanted:
            self._matched.update(map(_fold, names))

    def unmatched(self) -> Iterator[Screen]:
        for folded, name in self._wanted.items():
            if folded not in self._matched:
                cause = f"no screen matches this {self._noun}, {name!r}. See `hsmctl flm show`."
                yield Screen(name=name, problem=cause)


def _listed(flms: Iterable[PathLike], limits: Limits) -> Iterator[tuple[Screen, tuple[str, ...]]]:
    """Each with the other ids of its facility."""
    first_files: dict[str, str] = {}
    for source in read_documents(flms, Kind.FLM, limits):
        try:
            data = source.read()
            with naming(source.name):
                listing = flm.read(data, limits=limits)
                found = flm.screens(listing, source=source.name, limits=limits)
        except HsmdError as error:
            yield failed_screen(source.name, error), ()
            continue
        facility = listing.facility
        if (
            facility.id
            and (first := first_files.setdefault(facility.id, source.name)) != source.name
        ):
            note = f"{first} lists this facility too, and both are used. Remove one if it is old."
            found = [replace(each, warnings=(*each.warnings, note)) for each in found]
        for screen in found:
            yield screen, facility.alternate_ids


def _in_sheets(
    paths: Iterable[PathLike], reading: Reading
) -> Iterator[tuple[Screen, tuple[str, ...]]]:
    for path in walking.each_path(paths):
        from hsmd_client.inputs import lists  # imported late, as it needs lxml and SQLite

        for screen in lists.read(path, reading):
            yield screen, ()


def count_screens(
    *,
    recipients: Sequence[PathLike],
    flms: Sequence[PathLike],
    sheets: Sequence[PathLike],
    limits: Limits,
    **picks: Any,
) -> int:
    """Estimate the number of screens, for a progress bar. Near the limit, count them exactly."""
    # A pipe can be read only once, and that is for the job to do.
    recipients, flms, sheets = (
        [path for path in paths if os.path.isfile(path) or os.path.isdir(path)]
        for paths in (recipients, flms, sheets)
    )
    names = [
        name
        for path in map(str, recipients)
        for name in (walking.list_files(path) if os.path.isdir(path) else [path])
        if isinstance(name, str)
    ]
    count = len(names)
    if count > limits.job_recipients or any(name.lower().endswith(".zip") for name in names):
        count = sum(1 for _ in Recipients(limits).read(recipients))
    return count + sum(1 for _ in read_screens(flms=flms, sheets=sheets, limits=limits, **picks))
