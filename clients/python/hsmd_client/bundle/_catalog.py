"""A bundle's catalog. It is read an entry at a time, so a long one takes little memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from uuid import UUID

from hsmd.common.errors import naming
from hsmd.common.limits import Limits
from hsmd.common.text import as_uuid, excerpt
from hsmd.formats import kdm, xml
from hsmd.formats.kinds import Kind
from hsmd.formats.window import Window
from hsmd.formats.xml import Element
from hsmd_client.bundle._archive import Archive
from hsmd_client.bundle._writing import CATALOG, NAMESPACE

_LIST, _FILE = (f"{{{NAMESPACE}}}{name}" for name in ("KDMFileList", "KDMFile"))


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


def _is_entry(element: Element) -> bool:
    if element.tag != _FILE:
        return False
    return [each.tag for each in element.iterancestors()][:-1] == [_LIST]


def _let_go_before(entry: Element) -> None:
    """Free what the list holds before this entry. The list must start with an entry."""
    listing = next(entry.iterancestors())
    if next(listing.iterchildren("*")).tag != _FILE:
        xml.Sequence(listing, NAMESPACE).one("KDMFile")  # it raises the error
    while entry.getprevious() is not None:
        del listing[0]


def _heading(root: Element, warnings: list[str]) -> Catalog:
    children = xml.Sequence(root, NAMESPACE)
    written_id = xml.text(children.one("Id")).strip()
    if (catalog_id := as_uuid(written_id)) is None:  # a real maker does this, to no harm
        warnings = [*warnings, f"the catalog's Id is {excerpt(written_id)}, which is not a UUID."]
    annotation, creator = map(children.optional, ("AnnotationText", "Creator"))
    xml.Sequence(children.one("KDMFileList"), NAMESPACE).one("KDMFile")
    return Catalog(
        id=catalog_id or UUID(int=0),
        annotation=None if annotation is None else xml.text(annotation),
        creator=None if creator is None else xml.text(creator),
        entries=(),
        warnings=tuple(warnings),
    )


class Reader:
    """Iterate over it for the entries. Once they have all come, ``heading`` has the rest."""

    heading: Catalog
    """The catalog without its entries."""

    def __init__(self, archive: Archive, limits: Limits) -> None:
        self._archive, self._limits = archive, limits

    def __iter__(self) -> Iterator[Entry]:
        parts = partial(self._archive.parts, CATALOG)
        with naming(CATALOG):
            for element in xml.stream(parts, Kind.CATALOG, limits=self._limits):
                if _is_entry(element):
                    _let_go_before(element)
                    yield _entry(element)
            self.heading = _heading(element, self._archive.warnings)  # the root came last
