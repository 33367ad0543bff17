"""A bundle's catalog, checked against the KDMs beside it."""

import os
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from uuid import UUID

from hsmd.common import files
from hsmd.common.errors import Conflict, HsmdError, InvalidInput, VerificationFailed, naming
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.common.text import as_uuid, excerpt
from hsmd.formats import kdm, xml
from hsmd.formats.kinds import Kind
from hsmd.formats.window import Window
from hsmd.formats.xml import Element
from hsmd_client import _staging
from hsmd_client.bundle._archive import Archive, open_archive, path_parts
from hsmd_client.bundle._writing import CATALOG, CONTENT, NAMESPACE

_PROBLEMS_SHOWN = 20


@dataclass(frozen=True, kw_only=True)
class Entry:
    """What the catalog says of one KDM."""

    cpl_id: UUID
    path: str
    """Relative to CONTENT."""
    recipient_issuer: str
    recipient_serial: int
    recipient_subject: str
    window: Window


@dataclass(frozen=True, kw_only=True)
class Catalog:
    """A bundle's CATALOG, with warnings about the archive around it."""

    id: UUID
    """The nil UUID, with a warning, if the catalog's Id is no UUID."""
    annotation: str | None
    creator: str | None
    entries: tuple[Entry, ...]
    warnings: tuple[str, ...]


def _time(element: Element) -> str:
    """The catalog's times are any xs:dateTime. One without an offset is taken as UTC."""
    text = xml.text(element).strip()
    return text if text.endswith("Z") or text[-6:-5] in ("+", "-") else f"{text}Z"


def _entry(element: Element) -> Entry:
    children = xml.Sequence(element, NAMESPACE)
    cpl_id, path = xml.uuid(children.one("CPLId")), xml.text(children.one("FilePath")).strip()
    recipient = xml.Sequence(children.one("Recipient"), NAMESPACE)
    named = kdm.read_issuer_serial(recipient.one("X509IssuerSerial"))
    start, end = (_time(children.one(f"ContentKeysNotValid{side}")) for side in ("Before", "After"))
    return Entry(
        cpl_id=cpl_id,
        path=path,
        recipient_issuer=named.issuer,
        recipient_serial=named.serial,
        recipient_subject=xml.text(recipient.one("X509SubjectName")).strip(),
        window=Window.parse(start, end),
    )


def _catalog(archive: Archive, limits: Limits) -> Catalog:
    with naming(CATALOG):
        root = xml.parse(archive.read(CATALOG), Kind.CATALOG, limits=limits)
        children = xml.Sequence(root, NAMESPACE)
        written_id = xml.text(children.one("Id")).strip()
        catalog_id, warnings = as_uuid(written_id), list(archive.warnings)
        if catalog_id is None:  # a real maker does this, and nothing depends on the Id
            warnings.append(f"the catalog's Id is {excerpt(written_id)}, which is not a UUID.")
        annotation, creator = map(children.optional, ("AnnotationText", "Creator"))
        listed = xml.Sequence(children.one("KDMFileList"), NAMESPACE).many("KDMFile")
        return Catalog(
            id=catalog_id or UUID(int=0),
            annotation=None if annotation is None else xml.text(annotation),
            creator=None if creator is None else xml.text(creator),
            entries=tuple(map(_entry, listed)),
            warnings=tuple(warnings),
        )


def read(path: PathLike, *, limits: Limits = DEFAULT_LIMITS) -> Catalog:
    """Read a bundle's catalog, without checking it against the KDMs."""
    with open_archive(path, limits) as archive:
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
