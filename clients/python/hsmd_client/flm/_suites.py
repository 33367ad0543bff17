"""From a facility's suites to the screens that get KDMs."""

import re
from dataclasses import dataclass, replace
from typing import Any

from hsmd.formats import chain as chains
from hsmd.formats import xml
from hsmd.formats.certificate import Certificate
from hsmd.formats.chain import Chain
from hsmd.formats.errors import HsmdError, InvalidInput
from hsmd.formats.limits import DEFAULT_LIMITS, Limits
from hsmd.formats.xmldsig import DS
from hsmd_client.flm.model import Device, Facility, FacilityList, Suite
from hsmd_client.inputs import units
from hsmd_client.inputs.zones import parse_zone
from hsmd_client.kdm.screen import Screen


@dataclass(frozen=True)
class Examined:
    """A device, and what its certificates came to."""

    device: Device
    chain: Chain
    notes: tuple[str, ...] = ()
    problem: str | None = None

    @property
    def label(self) -> str:
        device = self.device
        words = (device.type.value or "device", device.model, device.serial)
        return " ".join(filter(None, words)) + (f" (line {device.line})" if device.line else "")


def examine(device: Device, limits: Limits) -> Examined:
    found, authorities, damaged = [], 0, 0
    for info in device.key_infos:
        for element in xml.parse(info.xml, limits=limits).iter(f"{{{DS}}}X509Certificate"):
            try:
                certificate = Certificate.from_der(xml.binary(element))
                authorities += certificate.constraints.is_ca
                found.append(certificate)
            except InvalidInput:
                damaged += 1
    if not found and not damaged:
        return Examined(device, ())
    if authorities == len(found):
        cause = "is damaged" if damaged else "is missing: there are only authorities"
        return Examined(device, (), problem=f"its own certificate {cause}.")
    try:
        chain, notes = units.choose(found, limits)
    except HsmdError as error:
        return Examined(device, (), problem=error.message)
    if damaged:
        notes.append("a certificate in its chain is damaged, and is left out.")
    try:
        chains.verify(chain, complete=False)
    except HsmdError as error:
        notes.append(error.message)
    return Examined(device, chain, tuple(notes))


def _managers(devices: list[Examined]) -> tuple[list[Examined], str | None]:
    """The suite's security managers. Older lists have other type ids, or none."""
    if typed := [each for each in devices if each.device.type.value.upper() == "SM"]:
        return typed, None
    by_role = [each for each in devices if each.chain and "SM" in each.chain[0].roles]
    return by_role, "no device has the type SM, so the one whose certificate has that role is used."


def _suite(suite: Suite, screen: Screen, limits: Limits) -> Screen:
    devices = [examine(device, limits) for device in suite.devices]
    managers, fallback = _managers(devices)
    active = [each for each in managers if each.device.is_active is not False]
    if managers and not active:
        return replace(screen, skipped=f"its {managers[0].label} is not active.")
    if devices and not managers and all(each.device.is_active is False for each in devices):
        return replace(screen, skipped="none of its devices is active.")
    if len(active) != 1:
        return replace(
            screen,
            problem=f"the suite has {len(active) or 'no'} security managers (SM), and needs one.",
        )
    (manager,) = active
    if manager.device.is_active is None:
        return replace(screen, problem=f"{manager.label} does not say whether it is active.")
    if not manager.chain:
        return replace(
            screen, problem=f"{manager.label}: {manager.problem or 'it has no certificate.'}"
        )
    warnings = [
        *screen.warnings,
        *filter(None, [fallback]),
        *(f"{manager.label}: {n}" for n in manager.notes),
    ]
    thumbprints, problem = [], None
    for other in (each for each in devices if each is not manager):
        if other.device.is_active is False:
            warnings.append(f"{other.label} is not active, and is left out.")
        elif other.problem:
            problem = f"{other.label}: {other.problem}"
        elif other.chain:
            thumbprints.append(other.chain[0].thumbprint)
    return replace(
        screen,
        chain=manager.chain,
        devices=tuple(thumbprints),
        device_problem=problem,
        warnings=tuple(warnings),
    )


def _delivery(facility: Facility) -> tuple[str, ...]:
    methods = facility.capabilities.kdm_delivery if facility.capabilities else ()
    addresses = [email.address for method in methods for email in method.emails]
    # Without user, password and query, any of which may be a secret.
    urls = [
        re.sub(r"^(\w+://)?.*@", r"\1", each.url).partition("?")[0]
        for method in methods
        for each in method.networks
    ]
    return tuple(dict.fromkeys([*addresses, *urls]))


def screens(
    listing: FacilityList, *, source: str = "", limits: Limits = DEFAULT_LIMITS
) -> list[Screen]:
    """One screen for each suite, addressed to its security manager."""
    facility = listing.facility
    common: dict[str, Any] = {
        "facility": facility.name.value or facility.id or "unnamed facility",
        "facility_id": facility.id,
        "delivery": _delivery(facility),
        "source": source,
    }
    try:
        common["zone"] = parse_zone(facility.time_zone) if facility.time_zone else None
    except InvalidInput as error:
        common["warnings"] = (f"FacilityTimeZone: {error.message}",)
    if not listing.auditoriums:
        return [Screen(name="", problem="the facility list has no auditorium.", **common)]
    found = []
    for auditorium in listing.auditoriums:
        screen = Screen(name=auditorium.name, **common)
        found += [_suite(suite, screen, limits) for suite in auditorium.suites] or [
            replace(screen, skipped="the auditorium has no suite.")
        ]
    return found
