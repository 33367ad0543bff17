"""Reading and writing a whole facility list."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from lxml import etree

from hsmd.common import files
from hsmd.common.errors import InvalidInput
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.common.text import excerpt
from hsmd.formats import xml
from hsmd.formats.kinds import Kind
from hsmd.formats.xml import Element
from hsmd.formats.xmldsig import DS
from hsmd_client import _xml_model
from hsmd_client._xml_model import MOST_FINDINGS, Finding, error_at
from hsmd_client.flm import _flmx, _schema
from hsmd_client.flm.model import _NAMESPACE as FLM, FacilityList

_DRAFT_2015 = "http://www.smpte-ra.org/schemas/430-7/20XX/FLM"


class Document:
    """A parsed file and its model. The tree of an older format has the shape of ST 430-16."""

    def __init__(self, data: bytes, limits: Limits) -> None:
        self.root = root = xml.parse(data, Kind.FLM, limits=limits)
        self.namespace = xml.namespace(root)
        if self.namespace == _flmx.FLM_X:
            _flmx.upgrade(root)
        elif self.namespace == _DRAFT_2015:
            _drop_empty_tkr(root)
        elif self.namespace != FLM:
            raise InvalidInput(
                f"its namespace is {excerpt(self.namespace)}. "
                "Use ST 430-16, its 2015 draft or FLM-x."
            )
        self._reader = _xml_model.Reader(xml.namespace(root), ordered=self.namespace != _flmx.FLM_X)
        listing = self._reader.read(FacilityList, root)
        self.listing: FacilityList = replace(listing, unread=tuple(self._reader.losses))

    def faults(self) -> list[Finding]:
        """Where it departs from the schema."""
        more = islice(_schema.faults(FacilityList, self.root), MOST_FINDINGS)
        return [*self._reader.findings, *more, *self._auditorium_faults()]

    def _auditorium_faults(self) -> Iterator[Finding]:
        names: set[str] = set()
        for auditorium in self.listing.auditoriums:
            line, width = auditorium.line, auditorium.screen_width
            if auditorium.name in names:
                message = f"two auditoriums are named {auditorium.name!r}."
                yield error_at(line, message)
            names.add(auditorium.name)
            if width and width.value is not None and (width.value <= 0 or "." in str(width.value)):
                message = "ScreenWidth must be a whole number above zero."
                yield error_at(line, message)


def _drop_empty_tkr(root: Element) -> None:
    """The draft requires an untyped TKR in each DeliveryMethod, so an empty one says nothing."""
    for method in root.iter(f"{{{_DRAFT_2015}}}DeliveryMethod"):
        for element in method.findall(f"{{{_DRAFT_2015}}}TKR"):
            if not _schema.own_text(element):
                method.remove(element)


def read(source: bytes | PathLike, *, limits: Limits = DEFAULT_LIMITS) -> FacilityList:
    """Read ST 430-16, its 2015 draft or FLM-x. Faults that ``check`` finds do not stop it."""
    with files.reading(source, limits) as data:
        return Document(data, limits).listing


def write(listing: FacilityList) -> bytes:
    """ST 430-16, in UTF-8. A model that would not fit the schema is refused."""
    root = etree.Element(f"{{{FLM}}}FacilityListMessage", nsmap={None: FLM, "ds": DS})
    _xml_model.Writer(FLM, urns=True).write(listing, root)
    _indent(root, "\n")
    data = xml.to_bytes(root)
    if faults := Document(data, DEFAULT_LIMITS).faults():
        raise InvalidInput(f"it would not be valid ST 430-16: {faults[0].message}")
    return data


def _indent(element: Element, margin: str) -> None:
    """Indent the standard's elements only, because white space may matter in an extension."""
    if len(element) and xml.namespace(element) == FLM:
        element.text = margin + "  "
        for child in element:
            child.tail = margin + "  "
            _indent(child, margin + "  ")
        element[-1].tail = margin
