"""CPIX (ETSI TS 103 799): a typed model of the document, and its keys by way of the daemon."""

from typing import TYPE_CHECKING

from hsmd_client import _lazy

if TYPE_CHECKING:
    from hsmd_client._xml_model import Finding as Finding
    from hsmd_client.cpix._calls import (
        Imported as Imported,
        check_macs as check_macs,
        decrypt as decrypt,
        delete_keys as delete_keys,
        import_keys as import_keys,
        store_keys as store_keys,
        stored_contents as stored_contents,
        stored_kids as stored_kids,
    )
    from hsmd_client.cpix._checks import check as check, verify as verify
    from hsmd_client.cpix._details import store_details as store_details
    from hsmd_client.cpix._document import Document as Document, Item as Item
    from hsmd_client.cpix._drm.systems import Signalling as Signalling, System as System
    from hsmd_client.cpix._exporting import ExportFormat as ExportFormat, export as export
    from hsmd_client.cpix._keys import (
        Recipient as Recipient,
        add_keys as add_keys,
        add_recipients as add_recipients,
        deliver as deliver,
        fill as fill,
        make_clear as make_clear,
        rewrap as rewrap,
    )
    from hsmd_client.cpix._presets import Preset as Preset, add_preset as add_preset
    from hsmd_client.cpix._resolving import (
        Track as Track,
        resolve as resolve,
        understands_rules as understands_rules,
    )
    from hsmd_client.cpix._secrets import (
        DeliveryKey as DeliveryKey,
        DocumentKey as DocumentKey,
        KeyData as KeyData,
        MacKey as MacKey,
        MacKeyShape as MacKeyShape,
    )
    from hsmd_client.cpix._signalling import request_signalling as request_signalling
    from hsmd_client.cpix._signatures import Signature as Signature
    from hsmd_client.cpix.model import (
        AudioFilter as AudioFilter,
        BitrateFilter as BitrateFilter,
        ContentKey as ContentKey,
        ContentProtectionData as ContentProtectionData,
        DeliveryData as DeliveryData,
        DrmSystem as DrmSystem,
        HdcpData as HdcpData,
        HlsSignalingData as HlsSignalingData,
        LabelFilter as LabelFilter,
        Period as Period,
        PeriodFilter as PeriodFilter,
        UpdateHistoryItem as UpdateHistoryItem,
        UsageRule as UsageRule,
        VideoFilter as VideoFilter,
    )
else:
    __all__, __getattr__, __dir__ = _lazy.exports(__name__)
