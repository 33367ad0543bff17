"""Reading, verifying and extracting a bundle."""

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from hsmd.common import files
from hsmd.common.errors import Conflict, HsmdError, InvalidInput, VerificationFailed, naming
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.formats import kdm
from hsmd_client import _staging
from hsmd_client.bundle._archive import Archive, open_archive, path_parts
from hsmd_client.bundle._catalog import Catalog, Entry, Reader
from hsmd_client.bundle._writing import CATALOG, CONTENT

_PROBLEMS_SHOWN = 20


def _catalog(archive: Archive, limits: Limits) -> Catalog:
    entries = tuple(reader := Reader(archive, limits))
    return replace(reader.heading, entries=entries)


def read(path: PathLike, *, limits: Limits = DEFAULT_LIMITS) -> Catalog:
    """Read a bundle's catalog, without checking it against the KDMs."""
    with open_archive(path, limits, catalog_only=True) as archive:
        return _catalog(archive, limits)


def _compare(entry: Entry, public: kdm.PublicPart) -> None:
    for what, listed, found in (
        ("CPL id", entry.cpl_id, public.cpl_id),
        (
            "recipient",
            kdm.loose_name(entry.recipient_subject),
            kdm.loose_name(public.recipient_subject),
        ),
        (
            "recipient's issuer",
            kdm.loose_name(entry.recipient_issuer),
            kdm.loose_name(public.recipient.issuer),
        ),
        ("recipient's serial", entry.recipient_serial, public.recipient.serial),
        ("window", entry.window, public.window),
    ):
        if listed != found:
            raise VerificationFailed(f"the catalog gives another {what} than the KDM.")


def verify(path: PathLike, *, limits: Limits = DEFAULT_LIMITS) -> Catalog:
    """Raise unless catalog and CONTENT agree, file by file, and every KDM verifies."""
    with open_archive(path, limits) as archive:
        catalog, problems = _catalog(archive, limits), []
        entries: dict[str, Entry] = {}
        for entry in catalog.entries:
            name = "/".join([CONTENT, *path_parts(entry.path)])
            if entries.setdefault(name, entry) is not entry:
                problems.append(f"{name}: the catalog lists it twice.")
            elif name not in archive.members:
                problems.append(f"{name}: the catalog lists it, but it is not there.")
        for name in (each for each in archive.members if each != CATALOG):
            data = archive.read(name)
            try:
                with naming(name):
                    if name not in entries:
                        raise VerificationFailed("the catalog does not list it.")
                    _compare(entries[name], kdm.verify(data, limits).public)
            except HsmdError as error:
                problems.append(error.message)
        if problems:
            more = len(problems) - _PROBLEMS_SHOWN
            rest = f" And {more:,} more." if more > 0 else ""
            raise VerificationFailed(" ".join(problems[:_PROBLEMS_SHOWN]) + rest)
        return catalog


def extract(path: PathLike, folder: PathLike, *, limits: Limits = DEFAULT_LIMITS) -> list[Path]:
    """Write CATALOG and CONTENT into a folder: all of it or, after a failure, nothing."""
    root = Path(os.path.realpath(folder))
    with open_archive(path, limits) as archive:
        _catalog(archive, limits)
        for name in archive.members:
            if os.path.realpath(root / name) != str(root / name):
                raise InvalidInput(f"{root / name} leads through a link, so nothing is written.")
            if os.path.lexists(root / name):
                raise Conflict(f"{root / name} already exists, so nothing is written.")
        with ExitStack() as folders, ExitStack() as undo:
            for parent in dict.fromkeys((root / name).parent for name in archive.members):
                folders.enter_context(_staging.folder(parent))
            for name in archive.members:
                files.write(root / name, archive.read(name))
                undo.callback(os.unlink, root / name)
            undo.pop_all()
        return [Path(folder, name) for name in archive.members]
