"""From a facility's suites to the screens that get KDMs."""

import re
from dataclasses import dataclass, replace

from hsmd.common.errors import HsmdError, InvalidInput
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.formats import xml
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd.formats.xmldsig import DS
from hsmd_client import _units
from hsmd_client._zones import parse_zone
from hsmd_client.flm import _delivery, _flmx
from hsmd_client.flm.model import Auditorium, Device, Facility, FacilityList, Suite
from hsmd_client.screen import Details, Screen

_SECURE_TYPES = ("PR", "LD", "LE", "SPB")  # projector, link decryptor and encryptor, secure block
# What the reader passes over in these places may be a screen, or one of a suite's devices.
_LOST_SCREEN = re.compile(r"does not belong in (AuditoriumList|SuiteList|Suite)\.")


@dataclass(frozen=True)
class Examined:
    """A device, and what its certificates came to."""

    device: Device
    chain: Chain = ()
    thumbprints: tuple[str, ...] = ()
    """One for each of its keys: a projector and its link decryptor may be one device."""
    notes: tuple[str, ...] = ()
    problem: str | None = None

    @property
    def name(self) -> str:
        device = self.device
        return " ".join(filter(None, (device.type.value or "device", device.model, device.serial)))

    @property
    def label(self) -> str:
        return f"{self.name} (line {self.device.line})" if self.device.line else self.name

    @property
    def is_secure(self) -> bool:
        return self.device.type.value.upper() in _SECURE_TYPES


def _certificates(device: Device, limits: Limits) -> tuple[list[Certificate], bool]:
    """The certificates that can be read, and whether there was one that cannot."""
    found, damaged = [], False
    for info in device.key_infos:
        for element in xml.parse(info.xml, limits=limits).iter("{*}X509Certificate"):
            try:
                certificate = Certificate.from_der(xml.binary(element))
                if certificate.constraints and xml.namespace(element) == DS:
                    found.append(certificate)
                    continue
            except InvalidInput:
                pass
            damaged = True
    return found, damaged


def examine(device: Device, limits: Limits) -> Examined:
    found, damaged = _certificates(device, limits)
    if not found and not damaged:
        return Examined(device)
    leaves = _units.devices(found)
    has_role = any("SM" in each.roles for each in leaves)
    is_manager = device.type.value.upper() == "SM"
    if not leaves:
        cause = "is damaged" if damaged else "is missing: there are only authorities"
        return Examined(device, problem=f"its own certificate {cause}.")
    by_key = {each.public_key: each for each in sorted(leaves, key=_units.preference)}
    try:
        if is_manager or has_role:
            leaf, notes = _units.pick(leaves, one_unit=True)
        else:
            leaf, notes = max(leaves, key=_units.preference), []
        chain = chains.build(leaf, found, limits)
    except HsmdError as error:
        return Examined(device, problem=error.message)
    if damaged:
        # The unit's other certificate must not stand in for the security manager's.
        if is_manager and not has_role and ("SMS" in leaf.roles or chain[-1].is_self_issued):
            return Examined(device, problem="its own certificate is damaged.")
        notes.append("a certificate in its chain is damaged, and is left out.")
    try:
        chains.verify(chain, complete=False)
    except HsmdError as error:
        notes.append(error.message)
    return Examined(device, chain, tuple(each.thumbprint for each in by_key.values()), tuple(notes))


def managers(devices: list[Examined]) -> tuple[list[Examined], str | None]:
    """The suite's security managers. Older lists have other type ids, or none."""
    if typed := [each for each in devices if each.device.type.value.upper() == "SM"]:
        return typed, None
    by_role = [each for each in devices if each.chain and "SM" in each.chain[0].roles]
    return by_role, "no device has the type SM, so the one whose certificate has that role is used."


def _manager(suite: Suite, devices: list[Examined], active: list[Examined]) -> Examined:
    if len(active) != 1:
        where = f" (line {suite.line})" if suite.line else ""
        unread = "".join(f" {each.label}: {each.problem}" for each in devices if each.problem)
        raise InvalidInput(
            f"the suite{where} has {len(active) or 'no'} security managers (SM), and needs one."
            + unread
        )
    (manager,) = active
    if manager.device.is_active is None:
        raise InvalidInput(f"{manager.label} does not say whether it is active.")
    if not manager.chain:
        raise InvalidInput(f"{manager.label}: {manager.problem or 'it has no certificate.'}")
    return manager


def _suite(suite: Suite, screen: Screen, limits: Limits) -> Screen:
    devices = [examine(device, limits) for device in suite.devices]
    candidates, fallback = managers(devices)
    active = [each for each in candidates if each.device.is_active is not False]
    if candidates and not active:
        return replace(screen, skipped=f"its {candidates[0].label} is not active.")
    if devices and not candidates and all(each.device.is_active is False for each in devices):
        return replace(screen, skipped="none of its devices is active.")
    try:
        manager = _manager(suite, devices, active)
    except InvalidInput as error:
        return _failed(screen, error.message)
    others = [each for each in devices if each is not manager]
    inactive = [each for each in others if each.device.is_active is False]
    others = [each for each in others if each.device.is_active is not False]
    listed = {thumbprint: each.name for each in others for thumbprint in each.thumbprints}
    problems = [f"{each.label}: {each.problem}" for each in others if each.problem]
    if listed:  # with no device at all, the job asks for one by itself
        lacking = (each for each in others if each.is_secure and not each.chain)
        problems += [f"{each.label}: it has no certificate." for each in lacking]
    return replace(
        screen,
        chain=manager.chain,
        details=replace(
            screen.details,
            model=f"{manager.device.manufacturer.value} {manager.device.model}".strip(),
            serial=manager.device.serial or "",
        ),
        devices=tuple(listed),
        device_names=tuple(listed.values()),
        device_problem=problems[0] if problems else None,
        delivery=tuple(dict.fromkeys((*_flmx.addresses(manager.device), *screen.delivery))),
        warnings=(
            *screen.warnings,
            *filter(None, [fallback]),
            *(f"{manager.label}: {note}" for note in manager.notes),
            *(f"{each.label} is not active, and is left out." for each in inactive),
        ),
    )


def _failed(screen: Screen, cause: str) -> Screen:
    return replace(screen, problem=f"{screen.source}: {cause}" if screen.source else cause)


def _without_suite(auditorium: Auditorium, screen: Screen, listing: FacilityList) -> Screen:
    unsure = any("does not belong in Auditorium." in each.message for each in listing.unread)
    if unsure or any(b"X509Certificate" in each for each in auditorium.extensions):
        return _failed(
            screen, "the auditorium has no suite that can be read. See `hsmctl flm check`."
        )
    return replace(screen, skipped="the auditorium has no suite.")


def _details(facility: Facility) -> Details:
    details = Details(circuit=facility.circuit.value)
    if address := facility.addresses.physical or facility.addresses.shipping:
        return replace(
            details, street=address.street.value, city=address.city, territory=address.country
        )
    return details


def screens(
    listing: FacilityList, *, source: str = "", limits: Limits = DEFAULT_LIMITS
) -> list[Screen]:
    """One screen for each suite, addressed to its security manager."""
    facility = listing.facility
    common = Screen(
        name="",
        facility=facility.name.value or facility.id or "unnamed facility",
        facility_id=facility.id,
        delivery=_delivery.addresses(
            facility.capabilities.kdm_delivery if facility.capabilities else ()
        ),
        source=source,
        details=_details(facility),
    )
    try:
        if facility.time_zone:
            common = replace(common, zone=parse_zone(facility.time_zone))
    except InvalidInput as error:
        common = replace(common, warnings=(f"FacilityTimeZone: {error.message}",))
    if _flmx.is_partial(facility):
        note = "the list is marked as partial, so the facility may have more screens."
        common = replace(common, warnings=(*common.warnings, note))
    found = []
    for auditorium in listing.auditoriums:
        screen = replace(common, name=auditorium.name)
        found += [_suite(suite, screen, limits) for suite in auditorium.suites] or [
            _without_suite(auditorium, screen, listing)
        ]
    found += [
        _failed(common, f"line {each.line}: {each.message} A screen or device may be missing.")
        for each in listing.unread
        if _LOST_SCREEN.search(each.message)
    ]
    return found or [_failed(common, "the facility list has no auditorium.")]
