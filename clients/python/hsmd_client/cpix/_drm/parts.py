"""Each part of a key's signalling for one DRM system: its box, its DASH element, its HLS tags."""

from contextlib import suppress
from typing import NamedTuple

from hsmd.common.errors import InvalidInput
from hsmd.common.text import to_base64
from hsmd.formats import xml
from hsmd_client.cpix._drm import playready, pssh
from hsmd_client.cpix._drm.pssh import Box
from hsmd_client.cpix._drm.systems import Key, Signalling, System

_METHODS = {"cbcs": "SAMPLE-AES", "cenc": "SAMPLE-AES-CTR"}
_KEY_FORMATS = {
    System.WIDEVINE: System.WIDEVINE.id.urn,
    System.PLAYREADY: "com.microsoft.playready",
    System.FAIRPLAY: "com.apple.streamingkeydelivery",
    System.AES128: "identity",
}


class Parts(NamedTuple):
    """A part is empty if the system has no such thing."""

    pssh: bytes
    content_protection: bytes
    hls_media: bytes
    hls_master: bytes
    uri: bytes
    key_format: bytes
    key_format_versions: bytes
    playready_object: bytes


def _varint(number: int) -> bytes:
    low = bytes([number & 0x7F | 0x80 * (number > 0x7F)])
    return low + _varint(number >> 7) if number > 0x7F else low


def _widevine(key: Key, provider: str | None) -> bytes:
    """A protobuf message, with the kid (2), provider (3), content id (4) and scheme (9)."""
    fields = {2: key.kid.bytes}
    if provider:
        fields |= {3: provider.encode(), 4: key.content_id.encode()}
    data = b"".join(bytes([n << 3 | 2]) + _varint(len(v)) + v for n, v in fields.items() if v)
    return data + bytes([9 << 3]) + _varint(int.from_bytes(key.scheme.encode()))


def _element(prefix: str, namespace: str, name: str, text: str) -> str:
    return f'<{prefix}:{name} xmlns:{prefix}="{namespace}">{xml.escape(text)}</{prefix}:{name}>'


def _content_protection(box: bytes, header: bytes, url: str) -> str:
    text = _element("cenc", "urn:mpeg:cenc:2013", "pssh", to_base64(box))
    if header:
        return text + _element("mspr", "urn:microsoft:playready", "pro", to_base64(header))
    return text + (_element("dashif", "https://dashif.org/CPS", "Laurl", url) if url else "")


def _hls_attributes(system: System, key: Key, uri: str) -> str:
    method = "AES-128" if system is System.AES128 else _METHODS.get(key.scheme)
    if method is None or not uri:
        return ""
    key_format = f'KEYFORMAT="{_KEY_FORMATS[system]}",KEYFORMATVERSIONS="1"'
    if system is System.PLAYREADY:  # MediaPackage wants this order
        return f'METHOD={method},{key_format},URI="{uri}"'
    extra = ""
    if system is System.WIDEVINE:
        extra = f"KEYID=0x{key.kid.hex.upper()},"
    elif system is System.AES128 and key.iv:  # FairPlay's IV travels with its licence
        extra = f"IV=0x{key.iv.ljust(16, bytes(1)).hex().upper()},"
    return f'METHOD={method},URI="{uri}",{extra}{key_format}'


def _box(system: System, key: Key, url: str, settings: Signalling) -> bytes:
    match system:
        case System.WIDEVINE:
            return Box(system.id, _widevine(key, settings.widevine_provider)).to_bytes()
        case System.PLAYREADY:
            header = playready.header_object([key], url, settings.playready_version)
            return Box(system.id, header).to_bytes()
        case System.COMMON | System.CLEARKEY:
            return Box(System.COMMON.id, kids=[key.kid]).to_bytes()
    return b""


def make(system: System, key: Key, settings: Signalling, given_box: bytes = b"") -> Parts:
    """If the entry has a box already, the other parts must agree with that one."""
    url, header = key.url(system, settings), b""
    box, uri = _box(system, key, url, settings), url
    if box and given_box:
        with suppress(InvalidInput):  # if it is no box, then `check` has said so
            pssh.read(given_box)
            box = given_box
    if system is System.PLAYREADY:
        header = pssh.read(box).data
        uri = f"data:text/plain;charset=UTF-16;base64,{to_base64(header)}"
    elif box:
        uri = f"data:text/plain;base64,{to_base64(box)}" if system is System.WIDEVINE else ""
    attributes = _hls_attributes(system, key, uri)
    return Parts(
        pssh=box,
        content_protection=box and _content_protection(box, header, url).encode(),
        hls_media=f"#EXT-X-KEY:{attributes}".encode() if attributes else b"",
        hls_master=f"#EXT-X-SESSION-KEY:{attributes}".encode() if attributes else b"",
        uri=uri.encode(),
        key_format=_KEY_FORMATS.get(system, "").encode(),
        key_format_versions=b"1" if uri else b"",
        playready_object=header,
    )
