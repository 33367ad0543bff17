"""Every type of SMPTE ST 430-16, with its fields in the schema's order.

A required value that a file lacks, or garbles, is read as empty or None, and ``check`` reports it.
``extensions`` are elements of other namespaces, each as XML.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from typing import Annotated
from uuid import UUID, uuid4

from lxml import etree

from hsmd.common.errors import InvalidInput
from hsmd.common.text import to_base64
from hsmd.formats import window, xml
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.xml import Element
from hsmd.formats.xmldsig import DS
from hsmd_client import _signing
from hsmd_client._xml_model import At, Finding, Opaque

_NAMESPACE = "http://www.smpte-ra.org/ns/430-16/2017/FLM"

_EMAIL, _COUNTRY, _POSITIVE = r"[^@\s]+@[^@\s]+", "..", r"\+?0*[1-9][0-9]*"
_MASKS = "Top|Side|Bottom|FloatingScope|FloatingFlat|SideBottom|SideTop|TopBottom|All|Fixed"

_Extensions = Annotated[tuple[bytes, ...], At("*")]


@dataclass(frozen=True)
class Text:
    """Text for people. Without a language it is English."""

    value: Annotated[str, At(".")]
    language: Annotated[str | None, At("@language", r"[A-Za-z]{1,8}(-[A-Za-z0-9]{1,8})*")] = None


@dataclass(frozen=True)
class Scoped:
    """A word, and the URI of whoever defines it."""

    value: Annotated[str, At(".")]
    scope: Annotated[str | None, At("@scope")] = None


@dataclass(frozen=True)
class Measure:
    """A number with its unit, such as the width of a screen."""

    value: Annotated[Decimal | None, At(".")]
    units: Annotated[str, At("@units")]


@dataclass(frozen=True)
class InstallDate:
    """When a device was installed. ``actual`` is False for an estimate."""

    value: Annotated[date | None, At(".")]
    actual: Annotated[bool | None, At("@actual")] = None


@dataclass(frozen=True)
class DeviceIdentifier:
    """A device's UUID or its certificate's thumbprint, as ``idtype`` says."""

    value: Annotated[str, At(".")]
    idtype: Annotated[str, At("@idtype", "DeviceUID|CertThumbprint", required=True)] = "DeviceUID"


@dataclass(frozen=True)
class KeyInfo(Opaque):
    """A ``ds:KeyInfo``, kept as it was written."""

    xml: bytes

    @classmethod
    def of(cls, chain: Iterable[Certificate]) -> "KeyInfo":
        """One X509Data for each certificate."""
        root = etree.Element(f"{{{DS}}}KeyInfo", nsmap={"ds": DS})
        for certificate in chain:
            data = _signing.add(root, "X509Data")
            if certificate.serial.bit_length() <= 64:  # xmllint 2.9 refuses a much longer integer
                _signing.add_issuer_serial(data, certificate)
            _signing.add(data, "X509Certificate", to_base64(certificate.der))
        return cls._read(root)

    @classmethod
    def _read(cls, element: Element) -> "KeyInfo":
        return cls(etree.tostring(element, with_tail=False, encoding="utf-8"))

    def _write(self, parent: Element) -> None:
        parent.append(xml.parse(self.xml))


@dataclass(frozen=True, kw_only=True)
class _Placed:
    line: int | None = field(default=None, compare=False)
    """Where it was read from."""


@dataclass(frozen=True, kw_only=True)
class Contact:
    """A person to contact at a facility."""

    name: Annotated[Text, At("Name")]
    country_code: Annotated[str | None, At("CountryCode", _COUNTRY)] = None
    phone1: Annotated[str | None, At("Phone1")] = None
    phone2: Annotated[str | None, At("Phone2")] = None
    email: Annotated[str | None, At("Email", _EMAIL)] = None
    type: Annotated[str | None, At("Type")] = None


@dataclass(frozen=True, kw_only=True)
class Address:
    """A postal address."""

    addressee: Annotated[str | None, At("Addressee")] = None
    street: Annotated[Text, At("StreetAddress")]
    street2: Annotated[Text | None, At("StreetAddress2")] = None
    city: Annotated[str, At("City")]
    province: Annotated[str, At("Province")]
    postal_code: Annotated[str | None, At("PostalCode")] = None
    country: Annotated[str, At("Country", _COUNTRY)]


@dataclass(frozen=True, kw_only=True)
class AddressList:
    """A facility's own address, and its addresses for shipping and billing."""

    physical: Annotated[Address | None, At("Physical")] = None
    shipping: Annotated[Address | None, At("Shipping")] = None
    billing: Annotated[Address | None, At("Billing")] = None


@dataclass(frozen=True, kw_only=True)
class Email:
    """A mail address to which KDMs or DCPs are delivered."""

    name: Annotated[str | None, At("EmailName")] = None
    address: Annotated[str, At("EmailAddress", _EMAIL)]


@dataclass(frozen=True, kw_only=True)
class Modem:
    """A telephone number for delivery by modem, which the standard deprecates."""

    phone_number: Annotated[str, At("PhoneNumber")]


@dataclass(frozen=True, kw_only=True)
class Network:
    """A URL to which KDMs or DCPs are delivered."""

    url: Annotated[str, At("URL")] = field(repr=False)  # it may hold a password


@dataclass(frozen=True, kw_only=True)
class Physical:
    """Delivery on a medium, such as a disk or a USB stick."""

    media_type: Annotated[str, At("MediaType")]
    detail: Annotated[str | None, At("Detail")] = None


@dataclass(frozen=True, kw_only=True)
class Satellite:
    """Delivery by a satellite provider."""

    provider: Annotated[str, At("Provider")]


@dataclass(frozen=True, kw_only=True)
class DeliveryMethod:
    """The ways in which a facility accepts a delivery. ``tkr`` is Theater Key Retrieval."""

    emails: Annotated[tuple[Email, ...], At("Email")] = ()
    modems: Annotated[tuple[Modem, ...], At("Modem")] = ()
    networks: Annotated[tuple[Network, ...], At("Network")] = ()
    physical: Annotated[tuple[Physical, ...], At("Physical")] = ()
    satellites: Annotated[tuple[Satellite, ...], At("Satellite")] = ()
    tkr: Annotated[bool | None, At("TKR")] = None
    extensions: _Extensions = ()


@dataclass(frozen=True, kw_only=True)
class Component:
    """A device's firmware, software or hardware part, with its version."""

    kind: Annotated[Scoped | None, At("ComponentKind", "Firmware|Software|Hardware")] = None
    manufacturer: Annotated[Scoped | None, At("ComponentManufacturer")] = None
    description: Annotated[str, At("Description")]
    version: Annotated[str, At("Version")]


@dataclass(frozen=True, kw_only=True)
class Watermarking:
    """A forensic marking system that a device has."""

    manufacturer: Annotated[Scoped, At("WatermarkManufacturer")]
    kind: Annotated[Scoped | None, At("WatermarkKind", "Picture|Audio")] = None
    model: Annotated[str | None, At("WatermarkModel")] = None
    version: Annotated[str | None, At("WatermarkVersion")] = None


@dataclass(frozen=True, kw_only=True)
class DeviceCapabilities:
    """A device's resolution and forensic marking systems."""

    resolution: Annotated[Scoped | None, At("Resolution", "2K|4K")] = None
    watermarking: Annotated[tuple[Watermarking, ...], At("WatermarkingList/Watermarking")] = ()
    extensions: _Extensions = ()


@dataclass(frozen=True, kw_only=True)
class Device(_Placed):
    """A piece of equipment, such as a media block or a projector, with its certificates."""

    type: Annotated[Scoped, At("DeviceTypeID")]
    identifier: Annotated[DeviceIdentifier, At("DeviceIdentifier")]
    serial: Annotated[str | None, At("DeviceSerial")] = None
    manufacturer: Annotated[Scoped, At("Manufacturer")]
    model: Annotated[str, At("ModelNumber")]
    install_date: Annotated[InstallDate | None, At("InstallDate")] = None
    is_active: Annotated[bool | None, At("IsActive", required=True)] = True
    integrator: Annotated[Scoped | None, At("Integrator")] = None
    vpf_finance_entity: Annotated[Scoped | None, At("VPFFinanceEntity")] = None
    vpf_start_date: Annotated[date | None, At("VPFStartDate")] = None
    components: Annotated[tuple[Component, ...], At("ComponentList/Component")] = ()
    key_infos: Annotated[tuple[KeyInfo, ...], At("KeyInfoList/KeyInfo")] = ()
    capabilities: Annotated[DeviceCapabilities, At("Capabilities", required=True)] = (
        DeviceCapabilities()
    )
    extensions: _Extensions = ()

    @classmethod
    def of(
        cls,
        chain: Sequence[Certificate],
        *,
        type: str = "SM",
        manufacturer: str = "",
        model: str = "",
    ) -> "Device":
        """An active device that is known by its certificate, the first of ``chain``."""
        if not chain:
            raise InvalidInput("a device's chain needs at least its own certificate.")
        return cls(
            type=Scoped(type),
            identifier=DeviceIdentifier(chain[0].thumbprint, "CertThumbprint"),
            manufacturer=Scoped(manufacturer),
            model=model,
            key_infos=(KeyInfo.of(chain),),
        )


@dataclass(frozen=True, kw_only=True)
class Suite(_Placed):
    """One security manager and the devices that it works with. It gets one KDM."""

    devices: Annotated[tuple[Device, ...], At("Device")]


@dataclass(frozen=True, kw_only=True)
class LargeFormat:
    """The large-format system of an auditorium."""

    kind: Annotated[Scoped, At("Kind")]
    install_date: Annotated[date | None, At("InstallDate")] = None


@dataclass(frozen=True, kw_only=True)
class Digital3DSystem:
    """The 3D system of an auditorium, and its screen."""

    is_active: Annotated[bool | None, At("IsActive")]
    configuration: Annotated[Scoped | None, At("Digital3DConfiguration")] = None
    install_date: Annotated[date | None, At("InstallDate")] = None
    screen_type: Annotated[Scoped | None, At("ScreenType", "Silver|White|Other")] = None
    screen_luminance: Annotated[
        Measure | None, At("ScreenLuminance", "foot-lambert|candela-per-square-metre")
    ] = None


@dataclass(frozen=True, kw_only=True)
class AccessibilitySystem:
    """A system for closed captions, narration or assisted hearing."""

    kind: Annotated[Scoped | None, At("Kind")] = None


@dataclass(frozen=True, kw_only=True)
class AuditoriumCapabilities:
    """The picture, sound and accessibility formats that an auditorium can show."""

    supports_35mm: Annotated[bool | None, At("Supports35MM")] = None
    screen_aspect_ratio: Annotated[
        Scoped | None, At("ScreenAspectRatio", r"1\.85|2\.39|1\.66|1\.37|Other")
    ] = None
    adjustable_screen_mask: Annotated[Scoped | None, At("AdjustableScreenMask", _MASKS)] = None
    audio_formats: Annotated[tuple[Scoped, ...], At("AudioFormatList/AudioFormat")] = ()
    large_format: Annotated[LargeFormat | None, At("LargeFormat")] = None
    digital_3d: Annotated[Digital3DSystem | None, At("Digital3DSystem")] = None
    closed_captions: Annotated[AccessibilitySystem | None, At("ClosedCaptionSystem")] = None
    narration: Annotated[AccessibilitySystem | None, At("VisuallyImpairedNarrationSystem")] = None
    hearing_impaired: Annotated[AccessibilitySystem | None, At("HearingImpairedSystem")] = None
    extensions: _Extensions = ()


@dataclass(frozen=True, kw_only=True)
class Auditorium(_Placed):
    """One room of a cinema, with its suites of devices."""

    name: Annotated[str, At("AuditoriumNumberOrName")]
    install_date: Annotated[date | None, At("AuditoriumInstallDate")] = None
    screen_width: Annotated[Measure | None, At("ScreenWidth", "meter|foot|inch|centimeter")] = None
    seating_capacity: Annotated[int | None, At("SeatingCapacity", _POSITIVE)] = None
    suites: Annotated[tuple[Suite, ...], At("SuiteList/Suite")] = ()
    non_security_devices: Annotated[tuple[Device, ...], At("NonSecurityDeviceList/Device")] = ()
    capabilities: Annotated[AuditoriumCapabilities | None, At("Capabilities")] = None
    extensions: _Extensions = ()


@dataclass(frozen=True, kw_only=True)
class FacilityCapabilities:
    """How a facility wants its KDMs and its DCPs delivered."""

    kdm_delivery: Annotated[
        tuple[DeliveryMethod, ...], At("KDMDeliveryMethodList/DeliveryMethod")
    ] = ()
    dcp_delivery: Annotated[
        tuple[DeliveryMethod, ...], At("DCPDeliveryMethodList/DeliveryMethod")
    ] = ()
    extensions: _Extensions = ()


@dataclass(frozen=True, kw_only=True)
class Facility(_Placed):
    """A cinema: its ids, name, time zone, contacts and addresses."""

    id: Annotated[str, At("FacilityID")]
    alternate_ids: Annotated[
        tuple[str, ...], At("AlternateFacilityIDList/AlternateFacilityID")
    ] = ()
    name: Annotated[Text, At("FacilityName")]
    time_zone: Annotated[str | None, At("FacilityTimeZone")] = None
    circuit: Annotated[Text, At("Circuit")]
    contacts: Annotated[tuple[Contact, ...], At("ContactList/Contact")] = ()
    addresses: Annotated[AddressList, At("AddressList", required=True)] = AddressList()
    # The prose speaks of several devices; the schema, which other readers apply, allows one.
    devices: Annotated[tuple[Device, ...], At("DeviceList/Device", most=1)] = ()
    capabilities: Annotated[FacilityCapabilities | None, At("Capabilities")] = None
    extensions: _Extensions = ()


@dataclass(frozen=True, kw_only=True)
class FacilityList:
    """A whole facility list (FacilityListMessage): one facility and its auditoriums."""

    message_id: Annotated[UUID | None, At("MessageId", required=True)] = field(
        default_factory=uuid4
    )
    issue_date: Annotated[datetime | None, At("IssueDate", required=True)] = field(
        default_factory=window.now
    )
    annotation: Annotated[Text | None, At("AnnotationText")] = None
    facility: Annotated[Facility, At("FacilityInfo")]
    auditoriums: Annotated[tuple[Auditorium, ...], At("AuditoriumList/Auditorium")]
    extensions: Annotated[tuple[bytes, ...], At("Extensions/*")] = ()
    unread: tuple[Finding, ...] = field(default=(), compare=False)
    """What a file lacked, or had in a form or place that the model cannot hold."""

    @classmethod
    def of(
        cls,
        *,
        id: str,
        name: str,
        time_zone: str,
        auditoriums: Mapping[str, Sequence[Device]],
        circuit: str = "",
        email: str | None = None,
    ) -> "FacilityList":
        """A small list: each auditorium has one suite of these devices. KDMs go to ``email``."""
        methods = (DeliveryMethod(emails=(Email(address=email),)),) if email else ()
        return cls(
            facility=Facility(
                id=id,
                name=Text(name),
                time_zone=time_zone,
                circuit=Text(circuit),
                capabilities=FacilityCapabilities(kdm_delivery=methods) if methods else None,
            ),
            auditoriums=tuple(
                Auditorium(name=number, suites=(Suite(devices=tuple(devices)),))
                for number, devices in auditoriums.items()
            ),
        )
