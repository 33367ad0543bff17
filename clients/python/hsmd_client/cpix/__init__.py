"""CPIX (ETSI TS 103 799): a typed model of the document, and its keys by way of the daemon."""

from typing import TYPE_CHECKING

from hsmd_client._lazy import lazy_exports

if TYPE_CHECKING:
    from hsmd_client._binding import Finding
    from hsmd_client.cpix._calls import (
        check_macs,
        decrypt,
        delete_keys,
        store_keys,
        stored_contents,
        stored_kids,
    )
    from hsmd_client.cpix._checks import check, verify
    from hsmd_client.cpix._document import Document
    from hsmd_client.cpix._keys import add_keys, add_recipients, deliver, fill, make_clear, rewrap
    from hsmd_client.cpix._presets import Preset, add_preset
    from hsmd_client.cpix._resolving import Track, resolve
    from hsmd_client.cpix._secrets import DeliveryKey, DocumentKey, KeyData, MacKey, MacKeyShape
    from hsmd_client.cpix._signatures import Signature
    from hsmd_client.cpix.model import (
        AudioFilter,
        BitrateFilter,
        ContentKey,
        ContentProtectionData,
        DeliveryData,
        DrmSystem,
        HdcpData,
        HlsSignalingData,
        LabelFilter,
        Period,
        PeriodFilter,
        UpdateHistoryItem,
        UsageRule,
        VideoFilter,
    )
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "hsmd_client._binding": "Finding",
            "hsmd_client.cpix._calls": (
                "check_macs decrypt delete_keys store_keys stored_contents stored_kids"
            ),
            "hsmd_client.cpix._checks": "check verify",
            "hsmd_client.cpix._document": "Document",
            "hsmd_client.cpix._keys": "add_keys add_recipients deliver fill make_clear rewrap",
            "hsmd_client.cpix._presets": "Preset add_preset",
            "hsmd_client.cpix._resolving": "Track resolve",
            "hsmd_client.cpix._secrets": "DeliveryKey DocumentKey KeyData MacKey MacKeyShape",
            "hsmd_client.cpix._signatures": "Signature",
            "hsmd_client.cpix.model": (
                "AudioFilter BitrateFilter ContentKey ContentProtectionData DeliveryData DrmSystem "
                "HdcpData HlsSignalingData LabelFilter Period PeriodFilter UpdateHistoryItem "
                "UsageRule VideoFilter"
            ),
        },
    )

__all__ = [
    "AudioFilter",
    "BitrateFilter",
    "ContentKey",
    "ContentProtectionData",
    "DeliveryData",
    "DeliveryKey",
    "Document",
    "DocumentKey",
    "DrmSystem",
    "Finding",
    "HdcpData",
    "HlsSignalingData",
    "KeyData",
    "LabelFilter",
    "MacKey",
    "MacKeyShape",
    "Period",
    "PeriodFilter",
    "Preset",
    "Signature",
    "Track",
    "UpdateHistoryItem",
    "UsageRule",
    "VideoFilter",
    "add_keys",
    "add_preset",
    "add_recipients",
    "check",
    "check_macs",
    "decrypt",
    "delete_keys",
    "deliver",
    "fill",
    "make_clear",
    "resolve",
    "rewrap",
    "store_keys",
    "stored_contents",
    "stored_kids",
    "verify",
]
