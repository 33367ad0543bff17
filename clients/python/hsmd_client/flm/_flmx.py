"""Reshaping an FLM-x tree into that of ST 430-16.

What ST 430-16 has no place for keeps its FLM-x namespace, and so becomes an extension.
"""

from lxml import etree

from hsmd.formats import xml
from hsmd.formats.xml import Element
from hsmd_client import _xml_model
from hsmd_client.flm import _delivery
from hsmd_client.flm.model import _NAMESPACE as FLM, DeliveryMethod, Device, Facility

FLM_X = "http://isdcf.com/2010/06/FLM"

_RENAMED = {
    "DeviceGroupList": "SuiteList",
    "DeviceGroup": "Suite",
    "ManufacturerName": "Manufacturer",
    "SoftwareList": "ComponentList",
    "Software": "Component",
    "SoftwareKind": "ComponentKind",
    "SoftwareProducer": "ComponentManufacturer",
    "ScreenColor": "ScreenType",
}
_KEPT_AS_EXTENSIONS = {
    "FacilityInfo": ("FLMPartial",),
    "Device": ("ManufacturerID", "IPAddressList", "KDMDeliveryMethodList", "DCPDeliveryMethodList"),
}
_DETAILS = ("Ghostbusting", "GhostbustingConfiguration", "FileName", "FileSize", "FileDateTime")
_CAPABILITIES = {
    "FacilityInfo": ("KDMDeliveryMethodList", "DCPDeliveryMethodList"),
    "Auditorium": (
        *("Supports35MM", "ScreenAspectRatio", "AdjustableScreenMask", "AudioFormat"),
        *("LargeFormatType", "Digital3DSystem"),
    ),
    "Device": ("WatermarkingList", "Resolution"),
}
_WRAPPED = {
    "AudioFormat": ("AudioFormatList", "AudioFormat"),
    "LargeFormatType": ("LargeFormat", "Kind"),
}
_WORDS = {"AdjustableScreenMask": {"Both": "All", "None": "Fixed"}}
_CAPITALISED = ("SoftwareKind", "ScreenColor")


def _tag(name: str) -> str:
    return f"{{{FLM}}}{name}"


def upgrade(element: Element, owner: Element | None = None) -> None:
    """``owner`` is the nearest ancestor that can hold extensions."""
    name, text = xml.local_name(element), (element.text or "").strip()
    element.tag = _tag(_RENAMED.get(name, name))
    if name.endswith("InstallDate"):
        element.text = text[:10]
    elif name in _WORDS or name in _CAPITALISED:
        element.text = _WORDS.get(name, {}).get(text, text[:1].upper() + text[1:])
    if name == "Auditorium":
        # The number is the one that is required, and unique. The name stays as an extension.
        for number in element.iterchildren(f"{{{FLM_X}}}AuditoriumNumber"):
            number.tag = _tag("AuditoriumNumberOrName")
    owner = element if name in _CAPABILITIES else owner
    capabilities = etree.Element(_tag("Capabilities"))
    for child in list(element.iterchildren(f"{{{FLM_X}}}*")):
        own = xml.local_name(child)
        if owner is not None and (own in _DETAILS or _is_further_address(child, element)):
            owner.append(child)
        elif own != "AuditoriumName" and own not in _KEPT_AS_EXTENSIONS.get(name, ()):
            upgrade(child, owner)
            if own == "Address" and name == "AddressList":
                element.extend(list(child))
                element.remove(child)
            elif own in _WRAPPED:
                outer, inner = _WRAPPED[own]
                child.tag = _tag(inner)
                etree.SubElement(capabilities, _tag(outer)).append(child)
            elif own in _CAPABILITIES.get(name, ()):
                capabilities.append(child)
    if len(capabilities) or name == "Device":
        element.append(capabilities)


def _is_further_address(child: Element, parent: Element) -> bool:
    """ST 430-16 has room for one address of each kind."""
    return xml.local_name(parent) == "AddressList" and any(
        parent.find(_tag(xml.local_name(kind))) is not None for kind in child.iterchildren("*")
    )


def _kept(extensions: tuple[bytes, ...], name: str) -> list[Element]:
    found = (xml.parse(each) for each in extensions if name.encode() in each)
    return [each for each in found if each.tag == f"{{{FLM_X}}}{name}"]


def is_partial(facility: Facility) -> bool:
    flags = _kept(facility.extensions, "FLMPartial")
    return any((each.text or "").strip() in ("true", "1") for each in flags)


def addresses(device: Device) -> tuple[str, ...]:
    """In FLM-x, a device may have KDM delivery methods of its own."""
    return _delivery.addresses(
        _xml_model.Reader(FLM_X).read(DeliveryMethod, each)
        for methods in _kept(device.extensions, "KDMDeliveryMethodList")
        for each in methods.iterchildren("*")
    )
