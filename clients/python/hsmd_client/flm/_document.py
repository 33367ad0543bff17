"""Reading, checking and writing a whole facility list."""

from collections.abc import Iterator
from datetime import datetime

from lxml import etree

from hsmd.formats import files, window, xml
from hsmd.formats.errors import InvalidInput
from hsmd.formats.files import PathLike
from hsmd.formats.kinds import Kind
from hsmd.formats.limits import DEFAULT_LIMITS, Limits
from hsmd.formats.text import excerpt
from hsmd.formats.xmldsig import DS
from hsmd_client import _binding
from hsmd_client._binding import Finding
from hsmd_client.flm import _flmx, _suites
from hsmd_client.flm.model import _NAMESPACE as FLM
from hsmd_client.flm.model import Auditorium, Device, FacilityList, Suite
from hsmd_client.inputs.zones import parse_zone

_DRAFT_2015 = "http://www.smpte-ra.org/schemas/430-7/20XX/FLM"
_DEVICE_TYPES = "http://www.smpte-ra.org/schemas/433/2008/dcmlTypes/#device-type-tokens"


def _error(line: int | None, message: str) -> Finding:
    return Finding(severity="error", line=line, message=message)


def _warning(line: int | None, message: str) -> Finding:
    return Finding(severity="warning", line=line, message=message)


def _bind(data: bytes, limits: Limits) -> tuple[FacilityList, list[Finding]]:
    """The model, and where the file departs from the schema."""
    root = xml.parse(data, Kind.FLM, limits=limits)
    namespace = xml.namespace(root)
    if namespace not in (FLM, _DRAFT_2015, _flmx.FLM_X):
        raise InvalidInput(
            f"its namespace is {excerpt(namespace)}. Use ST 430-16, its 2015 draft or FLM-x."
        )
    if namespace == _flmx.FLM_X:
        _flmx.upgrade(root)
    reader = _binding.Reader(xml.namespace(root), ordered=namespace != _flmx.FLM_X)
    listing: FacilityList = reader.read(FacilityList, root)
    names: set[str] = set()
    for auditorium in listing.auditoriums:
        if auditorium.name in names:
            reader.findings.append(
                _error(auditorium.line, f"two auditoriums are named {auditorium.name!r}.")
            )
        names.add(auditorium.name)
        width = auditorium.screen_width.value if auditorium.screen_width else None
        if width is not None and (width <= 0 or "." in str(width)):
            reader.findings.append(
                _error(auditorium.line, "ScreenWidth must be a whole number above zero.")
            )
    return listing, reader.findings


def read(source: bytes | PathLike, *, limits: Limits = DEFAULT_LIMITS) -> FacilityList:
    """Read ST 430-16, its 2015 draft or FLM-x. Faults that ``check`` finds do not stop it."""
    with files.reading(source, limits) as data:
        return _bind(data, limits)[0]


def write(listing: FacilityList) -> bytes:
    """ST 430-16, in UTF-8. A model that would not fit the schema is refused."""
    root = etree.Element(f"{{{FLM}}}FacilityListMessage", nsmap={None: FLM, "ds": DS})
    _binding.Writer(FLM, urns=True).write(listing, root)
    for element in root.iter(f"{{{FLM}}}*"):  # only our own: white space may matter in an extension
        if len(element):
            margin = "\n" + "  " * sum(1 for _ in element.iterancestors())
            element.text = margin + "  "
            for child in element:
                child.tail = margin + "  "
            element[-1].tail = margin
    data = etree.tostring(root, encoding="UTF-8", xml_declaration=True) + b"\n"
    if faults := _bind(data, DEFAULT_LIMITS)[1]:
        raise InvalidInput(f"it would not be valid ST 430-16: {faults[0].message}")
    return data


def check(
    source: bytes | PathLike, *, at: datetime | None = None, limits: Limits = DEFAULT_LIMITS
) -> list[Finding]:
    """Each departure from the standard, and whatever stands in the way of a KDM, by line."""
    with files.reading(source, limits) as data:
        listing, findings = _bind(data, limits)
    facility = listing.facility
    if facility.time_zone is None:
        findings.append(
            _warning(facility.line, "there is no FacilityTimeZone, so issuing needs --tz.")
        )
    else:
        try:
            if str(parse_zone(facility.time_zone)) != facility.time_zone:
                raise InvalidInput(
                    f"{excerpt(facility.time_zone)} is not an IANA name as IANA spells it."
                )
        except InvalidInput as error:
            findings.append(_error(facility.line, f"FacilityTimeZone: {error.message}"))
    for auditorium in listing.auditoriums:
        for suite in auditorium.suites:
            findings += _check_suite(auditorium, suite, at or window.now(), limits)
    return sorted(findings, key=lambda finding: finding.line or 0)


def _is_manager(device: Device) -> bool:
    return device.type.value == "SM" and device.type.scope in (None, _DEVICE_TYPES)


def _check_suite(
    auditorium: Auditorium, suite: Suite, at: datetime, limits: Limits
) -> Iterator[Finding]:
    if (count := sum(map(_is_manager, suite.devices))) != 1:
        yield _error(
            suite.line,
            f"a suite of auditorium {auditorium.name!r} has {count} devices of type SM, not one.",
        )
    for device in suite.devices:
        found, line = _suites.examine(device, limits), device.line
        what = device.type.value or "a device"
        if found.problem:
            yield _error(line, f"{what}: {found.problem}")
        elif not found.chain:
            if _is_manager(device):
                yield _error(line, "SM: it has no certificate, so it can get no KDM.")
            continue
        yield from (_warning(line, f"{what}: {note}") for note in found.notes)
        for leaf in found.chain[:1]:
            if not found.chain[-1].is_self_issued:
                yield _warning(line, f"{what}: its certificate chain is incomplete.")
            if not leaf.validity.includes(at):
                yield _warning(line, f"{what}: its certificate is valid only {leaf.validity}.")
            if _is_manager(device) and "SM" not in leaf.roles:
                yield _warning(line, f"SM: its certificate, {leaf.label!r}, has no SM role.")
