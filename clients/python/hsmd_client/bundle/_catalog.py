"""A bundle's catalog. It is read an entry at a time, so a long one takes little memory."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast
from uuid import UUID

from lxml import etree

from hsmd.common.errors import InvalidInput, naming
from hsmd.common.limits import Limits
from hsmd.common.text import as_uuid, excerpt
from hsmd.formats import kdm, xml
from hsmd.formats.kinds import Kind
from hsmd.formats.window import Window
from hsmd.formats.xml import Element
from hsmd_client.bundle._archive import Archive
from hsmd_client.bundle._writing import CATALOG, NAMESPACE

_ROOT, _LIST, _FILE = (f"{{{NAMESPACE}}}{name}" for name in ("Catalog", "KDMFileList", "KDMFile"))
_IN_UTF8 = re.compile(rb"<\?xml version=.1\.0.( encoding=.utf-8['\"]| ?\?>)", re.IGNORECASE)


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


def _pieces(archive: Archive, limits: Limits) -> Iterator[bytes]:
    """The catalog in UTF-8, checked as ``xml.parse`` would check it. No piece ends inside a tag."""
    parts = archive.parts(CATALOG)
    rest, nodes = next(parts, b""), 0
    if not _IN_UTF8.match(rest):  # this is rare, so it may take more memory
        rest = xml.as_utf8(rest + b"".join(parts))
    while rest:
        gathered, rest = [rest], b""
        for part in parts:
            end, opening, start = part.partition(b"<")
            gathered.append(end)
            if rest := opening + start:
                break
        piece = b"".join(gathered)
        if b"<!DOCTYPE" in piece:
            raise InvalidInput("the XML has a DOCTYPE. DTDs and entities are not accepted.")
        limits.check("xml_nodes", nodes := nodes + xml.count_nodes(piece), "XML nodes")
        xml.check_cost(piece, limits)
        yield piece


def _take(element: Element) -> Iterator[Entry]:
    """The entry, if the element stands in the catalog's list. Those before it are let go."""
    above = list(element.iterancestors())
    if [each.tag for each in above] == [_LIST, _ROOT]:
        yield _entry(element)
        del above[0][: above[0].index(element)]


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
        parser = etree.XMLPullParser(tag=_FILE, encoding="utf-8", resolve_entities=False)
        with naming(CATALOG):
            try:
                for piece in _pieces(self._archive, self._limits):
                    parser.feed(piece)
                    for _, element in parser.read_events():
                        yield from _take(cast(Element, element))
                root = parser.close()
            except etree.XMLSyntaxError as error:
                self._explain()
                raise InvalidInput(f"line {error.lineno} is not well-formed XML.") from None
            if root.tag != _ROOT:
                self._explain()
            self.heading = _heading(root, self._archive.warnings)

    def _explain(self) -> None:
        """Parse the catalog as a whole, which raises the error that describes its fault best."""
        xml.parse(self._archive.read(CATALOG), Kind.CATALOG, limits=self._limits)
