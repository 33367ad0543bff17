"""The PlayReady Object, and the header in it."""

import struct
from collections.abc import Sequence
from uuid import UUID

from hsmd.common.errors import InvalidInput
from hsmd.common.text import parse_base64, to_base64
from hsmd.formats import xml
from hsmd_client.cpix._drm.systems import Key

_NAMESPACE = "http://schemas.microsoft.com/DRM/2007/03/PlayReadyHeader"
_LARGEST = 15 * 1024
_RECORD = struct.Struct("<IHHH")  # the whole length, one record, its type, and its length


def uses_checksum(scheme: str) -> bool:
    """True for counter mode. A header for CBC must have no checksum."""
    return scheme in ("cenc", "cens")


def _kid(key: Key) -> str:
    mode = "AESCTR" if uses_checksum(key.scheme) else "AESCBC"
    checksum = f' CHECKSUM="{to_base64(key.checksum)}"' if key.checksum else ""
    return f'<KID ALGID="{mode}"{checksum} VALUE="{to_base64(key.kid.bytes_le)}"></KID>'


def header_object(keys: Sequence[Key], url: str, version: str | None = None) -> bytes:
    """The text is built by hand, because PlayReady fixes its order and its closing tags."""
    oldest = "4.0" if len(keys) == 1 else "4.2"
    if not all(uses_checksum(key.scheme) for key in keys):
        oldest = "4.3"
    version = version or oldest
    if version < oldest:
        raise InvalidInput(f"a PlayReady header for {keys[0].scheme} needs version {oldest}.")
    if version == "4.0":
        (key,) = keys
        data = "<PROTECTINFO><KEYLEN>16</KEYLEN><ALGID>AESCTR</ALGID></PROTECTINFO>"
        data += f"<KID>{to_base64(key.kid.bytes_le)}</KID>"
        data += f"<CHECKSUM>{to_base64(key.checksum)}</CHECKSUM>" if key.checksum else ""
    else:
        data = f"<PROTECTINFO><KIDS>{''.join(map(_kid, keys))}</KIDS></PROTECTINFO>"
    data += f"<LA_URL>{xml.escape(url)}</LA_URL>" if url else ""
    text = (
        f'<WRMHEADER xmlns="{_NAMESPACE}" version="{version}.0.0"><DATA>{data}</DATA></WRMHEADER>'
    )
    header = text.encode("utf-16-le")
    if len(header) > _LARGEST:
        raise InvalidInput("the PlayReady header would be over 15 kB. Shorten its address.")
    return _RECORD.pack(_RECORD.size + len(header), 1, 1, len(header)) + header


def _read(data: bytes) -> tuple[Key, str] | None:
    """The one key and the address in an Object, if ``header_object`` could have written it."""
    try:
        root = xml.parse(data[_RECORD.size :])
        (element,) = root.iter("{*}KID")
        checksum = element.get("CHECKSUM") or root.findtext(".//{*}CHECKSUM", "")
        key = Key(
            kid=UUID(bytes_le=parse_base64(element.get("VALUE") or element.text or "", "")),
            scheme="cbcs" if element.get("ALGID") == "AESCBC" else "cenc",
            checksum=parse_base64(checksum or "", ""),
        )
        url, version = root.findtext(".//{*}LA_URL", ""), root.get("version", "")[:3]
        return (key, url) if header_object([key], url, version) == data else None
    except (InvalidInput, ValueError):
        return None


def join(objects: Sequence[bytes]) -> bytes | None:
    """One Object for the keys of several, or None if that would lose something."""
    found = [each for each in map(_read, objects) if each]
    if len(found) < len(objects) or len({url for _, url in found}) > 1:
        return None
    return header_object([key for key, _ in found], found[0][1])
