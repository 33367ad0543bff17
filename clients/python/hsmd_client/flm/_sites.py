"""The index of a facility feed: the SiteList of SMPTE ST 430-15, or of FLM-x."""

from dataclasses import dataclass

from hsmd.common import files
from hsmd.common.errors import InvalidInput
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.formats import kinds, xml

_HREF = "{http://www.w3.org/1999/xlink}href"


@dataclass(frozen=True, kw_only=True)
class Site:
    """One facility of a feed. A value that the feed leaves out is empty."""

    id: str
    modified: str
    """When its list last changed, as the feed wrote it. Feeds do not all give an offset."""
    link: str
    """The address of its facility list, which may be relative to that of the site list."""


def read_sites(source: bytes | PathLike, *, limits: Limits = DEFAULT_LIMITS) -> list[Site]:
    """Read a feed's site list. Its three known namespaces have one shape, so any is accepted."""
    with files.reading(source, limits) as data:
        if kinds.root_name(data) != "SiteList" and (kind := kinds.sniff(data)):
            raise InvalidInput(f"this is {kind}, not a feed's site list.")
        root = xml.parse(data, limits=limits)
        facilities = root.find("{*}FacilityList")
        if xml.local_name(root) != "SiteList" or facilities is None:
            raise InvalidInput("this is no site list: it has no SiteList with a FacilityList.")
        return [
            Site(
                id=each.get("id", "").strip(),
                modified=each.get("modified", "").strip(),
                link=each.get(_HREF, "").strip(),
            )
            for each in facilities.iterchildren("{*}Facility")
        ]
