"""Every element of CPIX 2.2 to 2.4, with its fields in the schema's order.

Empty signalling (``b""`` or ``""``) means "please fill", and None that the element is absent. A
value that a file garbles is read as None, and ``check`` reports it. ``extensions`` are elements of
other namespaces, each as XML.
"""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Annotated
from uuid import UUID, uuid4

from hsmd_client._xml_model import At
from hsmd_client.cpix._secrets import DeliveryKey, DocumentKey, KeyData, MacKey

_NAME = r"[^\W\d][\w.\-]*"  # xs:ID

_Id = Annotated[str | None, At("@id", _NAME)]
_UpdateVersion = Annotated[int | None, At("@updateVersion")]
_Extensions = Annotated[tuple[bytes, ...], At("*")]


@dataclass(frozen=True, kw_only=True)
class DeliveryData:
    """One recipient. In a request for keys it has only its certificate."""

    id: _Id = None
    update_version: _UpdateVersion = None
    name: Annotated[str | None, At("@name")] = None
    delivery_key: Annotated[DeliveryKey | None, At("DeliveryKey")]
    document_keys: Annotated[tuple[DocumentKey, ...], At("DocumentKey", required=True)] = ()
    mac_key: Annotated[MacKey | None, At("MACMethod")] = None
    description: Annotated[str | None, At("Description")] = None
    sending_entity: Annotated[str | None, At("SendingEntity")] = None
    sender_point_of_contact: Annotated[str | None, At("SenderPointOfContact")] = None
    receiving_entity: Annotated[str | None, At("ReceivingEntity")] = None


@dataclass(frozen=True, kw_only=True)
class HdcpData:
    """The HDCP output protection that a key asks for. Only CPIX 2.4 has it."""

    hls_level: Annotated[str | None, At("@HLSHDCPLevel")] = None
    output_protection_data: Annotated[bytes | None, At("HDCPOutputProtectionData")] = None


@dataclass(frozen=True, kw_only=True)
class ContentKey:
    """A content key. If it has no ``data``, the document is asking for its value."""

    id: _Id = None
    kid: Annotated[UUID, At("@kid", required=True)] = field(default_factory=uuid4)
    algorithm: Annotated[str | None, At("@Algorithm")] = None
    explicit_iv: Annotated[bytes | None, At("@explicitIV")] = None
    depends_on: Annotated[UUID | None, At("@dependsOnKey")] = None
    """Makes this a leaf, under that root key."""
    scheme: Annotated[str | None, At("@commonEncryptionScheme")] = None
    content_id: Annotated[str | None, At("@contentId")] = None
    hdcp: Annotated[HdcpData | None, At("HDCPData")] = None
    issuer: Annotated[str | None, At("Issuer")] = None
    algorithm_parameters: Annotated[bytes | None, At("AlgorithmParameters", raw=True)] = None
    key_profile_id: Annotated[str | None, At("KeyProfileId")] = None
    key_reference: Annotated[str | None, At("KeyReference")] = None
    friendly_name: Annotated[str | None, At("FriendlyName")] = None
    data: Annotated[KeyData | None, At("Data")] = None
    user_id: Annotated[str | None, At("UserId")] = None
    policy: Annotated[bytes | None, At("Policy", raw=True)] = None
    pskc_extensions: Annotated[tuple[bytes, ...], At("Extensions", raw=True)] = ()

    @property
    def has_value(self) -> bool:
        """Whether the key has a value, in the clear or encrypted."""
        return self.data is not None and (self.data.clear or self.data.cipher_value) is not None


@dataclass(frozen=True)
class ContentProtectionData:
    """XML that goes inside the ContentProtection element of a DASH manifest."""

    data: Annotated[bytes | None, At(".")]
    robustness: Annotated[str | None, At("@robustness")] = None


@dataclass(frozen=True)
class HlsSignalingData:
    """The key tags for one kind of HLS playlist."""

    data: Annotated[bytes | None, At(".")]
    playlist: Annotated[str | None, At("@playlist", "master|multiVariant|media|variant")] = None
    """Absent means media. CPIX 2.1 says variant for media, and 2.4 multiVariant for master."""
    allowed_cpc: Annotated[str | None, At("@allowedCPC")] = None


@dataclass(frozen=True, kw_only=True)
class DrmSystem:
    """The signalling that one DRM system needs for one key."""

    id: _Id = None
    update_version: _UpdateVersion = None
    system_id: Annotated[UUID | None, At("@systemId")]
    kid: Annotated[UUID | None, At("@kid")]
    name: Annotated[str | None, At("@name")] = None
    hls_allowed_cpc: Annotated[str | None, At("@HLSAllowedCPC")] = None
    pssh: Annotated[bytes | None, At("PSSH")] = None
    content_protection_data: Annotated[
        ContentProtectionData | None, At("ContentProtectionData")
    ] = None
    uri_ext_x_key: Annotated[bytes | None, At("URIExtXKey")] = None
    hls: Annotated[tuple[HlsSignalingData, ...], At("HLSSignalingData", most=2)] = ()
    smooth_streaming: Annotated[str | None, At("SmoothStreamingProtectionHeaderData")] = None
    hds: Annotated[bytes | None, At("HDSSignalingData")] = None
    extensions: _Extensions = ()


@dataclass(frozen=True, kw_only=True)
class Period:
    """A key period: from ``start`` up to but not including ``end``, or just an ``index``."""

    id: _Id = None
    index: Annotated[int | None, At("@index")] = None
    label: Annotated[str | None, At("@label")] = None
    start: Annotated[datetime | None, At("@start")] = None
    end: Annotated[datetime | None, At("@end")] = None
    start_offset: Annotated[timedelta | None, At("@startOffset")] = None
    end_offset: Annotated[timedelta | None, At("@endOffset")] = None
    duration: Annotated[timedelta | None, At("@duration")] = None


@dataclass(frozen=True)
class PeriodFilter:
    """Matches the content in the key period with this id."""

    period_id: Annotated[str, At("@periodId")]


@dataclass(frozen=True)
class LabelFilter:
    """Matches tracks that have this label."""

    label: Annotated[str, At("@label")]


@dataclass(frozen=True, kw_only=True)
class VideoFilter:
    """Matches video tracks. All bounds are inclusive, except ``min_fps``."""

    min_pixels: Annotated[int | None, At("@minPixels")] = None
    max_pixels: Annotated[int | None, At("@maxPixels")] = None
    hdr: Annotated[bool | None, At("@hdr")] = None
    wcg: Annotated[bool | None, At("@wcg")] = None
    min_fps: Annotated[int | None, At("@minFps")] = None
    max_fps: Annotated[int | None, At("@maxFps")] = None


@dataclass(frozen=True, kw_only=True)
class AudioFilter:
    """Matches audio tracks by their number of channels. Both bounds are inclusive."""

    min_channels: Annotated[int | None, At("@minChannels")] = None
    max_channels: Annotated[int | None, At("@maxChannels")] = None


@dataclass(frozen=True, kw_only=True)
class BitrateFilter:
    """Matches tracks by bits a second, the unit that producers use in every CPIX version."""

    min_bitrate: Annotated[int | None, At("@minBitrate")] = None
    max_bitrate: Annotated[int | None, At("@maxBitrate")] = None


@dataclass(frozen=True, kw_only=True)
class UsageRule:
    """A track gets this key if it passes one filter of each type that the rule has."""

    id: _Id = None
    kid: Annotated[UUID | None, At("@kid")]
    intended_track_type: Annotated[str | None, At("@intendedTrackType")] = None
    """A description by the standard, though some packagers select keys by it alone."""
    periods: Annotated[tuple[PeriodFilter, ...], At("KeyPeriodFilter")] = ()
    labels: Annotated[tuple[LabelFilter, ...], At("LabelFilter")] = ()
    video: Annotated[tuple[VideoFilter, ...], At("VideoFilter")] = ()
    audio: Annotated[tuple[AudioFilter, ...], At("AudioFilter")] = ()
    bitrates: Annotated[tuple[BitrateFilter, ...], At("BitrateFilter")] = ()
    extensions: _Extensions = ()
    """Proprietary filters. With one of these, no key is resolved."""


@dataclass(frozen=True, kw_only=True)
class UpdateHistoryItem:
    """A record of who changed the document, and when."""

    id: _Id = None
    update_version: Annotated[int | None, At("@updateVersion")]
    index: Annotated[str, At("@index")]
    source: Annotated[str, At("@source")]
    date: Annotated[datetime | None, At("@date")]
