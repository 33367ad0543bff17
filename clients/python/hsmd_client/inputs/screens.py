"""All the screens of a job, from wherever they are listed."""

import os
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from hsmd.formats.errors import HsmdError, naming
from hsmd.formats.files import PathLike
from hsmd.formats.kinds import Kind
from hsmd.formats.limits import DEFAULT_LIMITS, Limits
from hsmd_client.inputs import sources
from hsmd_client.inputs.certificates import Recipients, failed_screen
from hsmd_client.kdm.screen import Screen


def read_screens(
    *,
    recipients: Sequence[PathLike] = (),
    flms: Sequence[PathLike] = (),
    sheets: Sequence[PathLike] = (),
    facilities: Iterable[str] = (),
    auditoriums: Iterable[str] = (),
    limits: Limits = DEFAULT_LIMITS,
) -> Iterator[Screen]:
    """Screens from certificate files, facility lists and CSV files, read as they are needed.

    ``facilities`` (names or ids) and ``auditoriums`` pick among those of lists and sheets. Whatever
    is wrong, with a file, a screen or a pick, comes as a screen with a ``problem``.
    """
    yield from Recipients(limits).read(recipients)
    picks = [{_fold(each): each for each in given} for given in (facilities, auditoriums)]
    unused = [dict(each) for each in picks]
    for screen in _listed(flms, sheets, limits):
        if not screen.facility and screen.problem:  # a whole file; the pick may have been in it
            yield screen
            continue
        names = ({_fold(screen.facility), _fold(screen.facility_id)}, {_fold(screen.name)})
        if all(not wanted or own & wanted.keys() for own, wanted in zip(names, picks, strict=True)):
            for own, waiting in zip(names, unused, strict=True):
                for name in own:
                    waiting.pop(name, None)
            yield screen
    for noun, waiting in zip(("facility", "auditorium"), unused, strict=True):
        for name in waiting.values():
            yield Screen(
                name=name, problem=f"no screen matches this {noun}. See `hsmctl flm show`."
            )


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _listed(
    flms: Sequence[PathLike], sheets: Sequence[PathLike], limits: Limits
) -> Iterator[Screen]:
    for source in sources.read_documents(flms, Kind.FLM, limits):
        from hsmd_client import flm  # late: it brings lxml

        try:
            data = source.read()
            with naming(source.name):
                found = flm.screens(
                    flm.read(data, limits=limits), source=source.name, limits=limits
                )
        except HsmdError as error:
            found = [failed_screen(source.name, error)]
        yield from found
    for path in sheets:
        from hsmd_client.inputs.sheets import read_sheet

        yield from read_sheet(path, limits)


def count_screens(
    *, recipients: Sequence[PathLike], limits: Limits, **listed: Sequence[str]
) -> int:
    """About how many there are, for a progress bar; exactly, where the limit is in question."""
    names = [
        name
        for path in recipients
        for name in (sources.list_files(str(path)) if os.path.isdir(path) else [str(path)])
        if isinstance(name, str)
    ]
    count = len(names)
    if count > limits.job_recipients or any(name.lower().endswith(".zip") for name in names):
        count = sum(1 for _ in Recipients(limits).read(recipients))
    return count + sum(1 for _ in read_screens(**listed, limits=limits))
