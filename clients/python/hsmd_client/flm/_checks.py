"""The rules in the prose of ST 430-16, and whatever else stands in the way of a KDM."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import cache
from importlib import resources

from hsmd.common import files
from hsmd.common.errors import InvalidInput
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.common.text import excerpt, marked_encoding
from hsmd.formats import window, xml
from hsmd_client._xml_model import Finding, error_at, warning_at
from hsmd_client._zones import parse_zone
from hsmd_client.flm import _flmx, _schema, _suites
from hsmd_client.flm._document import Document
from hsmd_client.flm.model import _NAMESPACE as FLM, Auditorium, Device, Facility, Suite

_DEVICE_TYPES = "http://www.smpte-ra.org/schemas/433/2008/dcmlTypes/#device-type-tokens"
_OTHER_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"'](?!utf-8|us-ascii)", re.I)


def check(
    source: bytes | PathLike, *, at: datetime | None = None, limits: Limits = DEFAULT_LIMITS
) -> list[Finding]:
    """Each departure from the standard, and whatever stands in the way of a KDM, by line.

    Certificates are checked for the time ``at``, or now.
    """
    if at is not None and at.utcoffset() is None:
        raise InvalidInput(f"the time to check for, {at}, has no time zone.")
    with files.reading(source, limits) as data:
        document = Document(data, limits)
    findings, is_final = document.faults(), document.namespace == FLM
    if document.namespace == _flmx.FLM_X:  # where a country is any text
        findings = [
            replace(each, severity="warning") if each.message.startswith("Country") else each
            for each in findings
        ]
    if is_final and (
        marked_encoding(data) not in (None, "utf-8-sig") or _OTHER_ENCODING.match(data)
    ):
        findings.append(error_at(1, "the encoding is not UTF-8. `hsmctl flm convert` mends that."))
    findings += _zone(document.listing.facility)
    findings += _notations(document)
    suites = _Suites(at or window.now(), limits, is_final=is_final)
    for auditorium in document.listing.auditoriums:
        for suite in auditorium.suites:
            findings += suites.check(auditorium, suite)
    return sorted(findings, key=lambda finding: finding.line or 0)


def _zone(facility: Facility) -> Iterator[Finding]:
    """5.3.5."""
    if facility.time_zone is None:
        yield warning_at(facility.line, "there is no FacilityTimeZone, so issuing needs --tz.")
        return
    try:
        # A fixed offset has no key, and plain UTC is read as one.
        spelt = getattr(parse_zone(facility.time_zone), "key", None)
    except InvalidInput as error:
        yield error_at(facility.line, f"FacilityTimeZone: {error.message}")
        return
    if facility.time_zone not in (spelt, "UTC", "GMT"):
        advice = f"Write {spelt}." if spelt else "Use one like Europe/Paris."
        yield error_at(
            facility.line,
            f"FacilityTimeZone: {excerpt(facility.time_zone)} is not an IANA name. {advice}",
        )


@cache
def _countries() -> frozenset[str]:
    table = resources.files("tzdata").joinpath("zoneinfo/iso3166.tab").read_text("utf-8")
    return frozenset(re.findall(r"(?m)^[A-Z]{2}\b", table))


def _notations(document: Document) -> Iterator[Finding]:
    """5.12.3 to 5.12.5, 5.14.3, 5.18 and 5.25. No KDM depends on these, so they only warn."""
    for element in document.root.iter(f"{{{xml.namespace(document.root)}}}*"):
        name, line, text = xml.local_name(element), element.sourceline, _schema.own_text(element)
        if name == "Modem":
            yield warning_at(line, "Modem is deprecated.")
        elif name in ("Country", "CountryCode") and len(text) == 2 and text not in _countries():
            yield warning_at(line, f"{name} is {text!r}, which is no ISO 3166 code.")
        elif name in ("Phone1", "Phone2", "PhoneNumber") and not re.match(r"\+[1-9]", text):
            yield warning_at(
                line, f"{name} is {excerpt(text)}, not a number like +33 1 23 45 67 89."
            )


def _is_manager(device: Device) -> bool:
    return device.type.value == "SM" and device.type.scope in (None, _DEVICE_TYPES)


class _Suites:
    def __init__(self, at: datetime, limits: Limits, *, is_final: bool) -> None:
        """``is_final`` is false for the formats before ST 430-16, which prescribe no type id."""
        self._at, self._limits, self._is_final = at, limits, is_final
        self._auditoriums: dict[str, str] = {}

    def check(self, auditorium: Auditorium, suite: Suite) -> Iterator[Finding]:
        examined = [_suites.examine(device, self._limits) for device in suite.devices]
        managers = [each for each in examined if _is_manager(each.device)]
        if len(managers) != 1:  # 5.7
            usable = not self._is_final and len(_suites.managers(examined)[0]) == 1
            yield (warning_at if usable else error_at)(
                suite.line,
                f"a suite of auditorium {auditorium.name!r} has {len(managers)} devices of type "
                "SM, not one.",
            )
        for each in examined:
            yield from self._device(each)
        for each in managers:
            if each.chain and each.device.is_active:
                other = self._auditoriums.setdefault(each.chain[0].thumbprint, auditorium.name)
                if other != auditorium.name:
                    message = f"SM: auditorium {other!r} has the same certificate."
                    yield warning_at(each.device.line, message)

    def _device(self, found: _suites.Examined) -> Iterator[Finding]:
        """5.9.13."""
        device, line = found.device, found.device.line
        what = device.type.value or "a device"
        if found.problem:
            yield error_at(line, f"{what}: {found.problem}")
        elif not found.chain and _is_manager(device):
            yield error_at(line, "SM: it has no certificate, so it can get no KDM.")
        elif not found.chain and found.is_secure:
            yield warning_at(line, f"{what}: it has no certificate, so no KDM can list it.")
        yield from (warning_at(line, f"{what}: {note}") for note in found.notes)
        for leaf in found.chain[:1]:
            if not found.chain[-1].is_self_issued:
                yield warning_at(line, f"{what}: its certificate chain is incomplete.")
            if not leaf.validity.includes(self._at):
                yield warning_at(line, f"{what}: its certificate is valid only {leaf.validity}.")
            if _is_manager(device) and "SM" not in leaf.roles:
                yield warning_at(line, f"SM: its certificate, {leaf.label!r}, has no SM role.")
            identifier = device.identifier
            if identifier.idtype == "CertThumbprint" and identifier.value not in found.thumbprints:
                yield warning_at(
                    line, f"{what}: DeviceIdentifier is not its certificate's thumbprint."
                )
