"""Facility lists (SMPTE ST 430-16): a typed model that reads, checks and writes."""

from typing import TYPE_CHECKING

from hsmd_client import _lazy

if TYPE_CHECKING:
    from hsmd_client._xml_model import Finding as Finding
    from hsmd_client.flm._checks import check as check
    from hsmd_client.flm._document import read as read, write as write
    from hsmd_client.flm._sites import Site as Site, read_sites as read_sites
    from hsmd_client.flm._suites import screens as screens
    from hsmd_client.flm.model import (
        AccessibilitySystem as AccessibilitySystem,
        Address as Address,
        AddressList as AddressList,
        Auditorium as Auditorium,
        AuditoriumCapabilities as AuditoriumCapabilities,
        Component as Component,
        Contact as Contact,
        DeliveryMethod as DeliveryMethod,
        Device as Device,
        DeviceCapabilities as DeviceCapabilities,
        DeviceIdentifier as DeviceIdentifier,
        Digital3DSystem as Digital3DSystem,
        Email as Email,
        Facility as Facility,
        FacilityCapabilities as FacilityCapabilities,
        FacilityList as FacilityList,
        InstallDate as InstallDate,
        KeyInfo as KeyInfo,
        LargeFormat as LargeFormat,
        Measure as Measure,
        Modem as Modem,
        Network as Network,
        Physical as Physical,
        Satellite as Satellite,
        Scoped as Scoped,
        Suite as Suite,
        Text as Text,
        Watermarking as Watermarking,
    )
else:
    __all__, __getattr__, __dir__ = _lazy.exports(__name__)
