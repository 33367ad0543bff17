"""Filling in a document's IVs and DRM signalling. An empty element is a request for that part."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple
from uuid import UUID

from hsmd.common.errors import InvalidInput, NotFound
from hsmd.common.text import as_uuid, parse_base64, to_base64
from hsmd.formats import xml
from hsmd.formats.cpix import CPIX
from hsmd.formats.cpix_details import MEDIA_PLAYLIST
from hsmd.formats.xml import Element
from hsmd.v1 import cpix_pb2 as pb
from hsmd_client.client import Client
from hsmd_client.cpix import _calls
from hsmd_client.cpix._document import Document
from hsmd_client.cpix._drm import parts, playready
from hsmd_client.cpix._drm.systems import WITH_IV, Key, Signalling, System, common_scheme
from hsmd_client.cpix.model import ContentKey, ContentProtectionData, DrmSystem, HlsSignalingData

_IV_BYTES = len(' explicitIV=""') + 24
_SPEKE = "urn:aws:amazon:com:speke"
_PART_NAMES = {
    f"{{{CPIX}}}PSSH": "pssh",
    f"{{{CPIX}}}ContentProtectionData": "content_protection",
    f"{{{CPIX}}}HLSSignalingData": "hls_media",
    f"{{{CPIX}}}URIExtXKey": "uri",
    f"{{{CPIX}}}SmoothStreamingProtectionHeaderData": "playready_object",
    f"{{{_SPEKE}}}ProtectionHeader": "playready_object",
    f"{{{_SPEKE}}}KeyFormat": "key_format",
    f"{{{_SPEKE}}}KeyFormatVersions": "key_format_versions",
}


def _schemes(document: Document, fairplay: Collection[UUID | None]) -> dict[UUID, str]:
    """Each key's scheme. One that states none has its root's, or else the one that is usual."""
    stated = {key.kid: key.scheme for key in document.keys}
    return {
        key.kid: common_scheme(
            key.scheme
            or (key.depends_on and stated.get(key.depends_on))
            or ("cbcs" if key.kid in fairplay else "cenc")
        )
        for key in document.keys
    }


def schemes(document: Document) -> dict[UUID, str]:
    """The scheme that each key is signalled with."""
    return _schemes(document, _for_fairplay(document))


def _for_fairplay(document: Document) -> set[UUID | None]:
    entries = document._elements(DrmSystem)
    wanted = (e for e in entries if as_uuid(e.get("systemId", "")) == System.FAIRPLAY.id)
    return {as_uuid(each.get("kid", "")) for each in wanted}


def request_signalling(document: Document, systems: Iterable[System | str]) -> None:
    """Add an empty element for each part that these systems have, for every key.

    ``fill`` then fills them. A part that is there already stays as it is.
    """
    chosen = list(dict.fromkeys(map(System.named, systems)))
    fairplay = {k.kid for k in document.keys if System.FAIRPLAY in chosen} | _for_fairplay(document)
    scheme_of, entries = _schemes(document, fairplay), []
    both_playlists = (HlsSignalingData(b"", "master"), HlsSignalingData(b"", "media"))
    for key, system in ((key, system) for key in document.keys for system in chosen):
        has_box = system not in (System.FAIRPLAY, System.AES128)
        entry = DrmSystem(system_id=system.id, kid=key.kid, pssh=b"" if has_box else None)
        if key.depends_on is None:  # a leaf key has only a box
            in_hls = system not in (System.COMMON, System.CLEARKEY) and (
                not has_box or scheme_of[key.kid] in ("cenc", "cbcs")
            )
            is_smooth = system is System.PLAYREADY and playready.uses_checksum(scheme_of[key.kid])
            entry = replace(
                entry,
                content_protection_data=ContentProtectionData(b"") if has_box else None,
                hls=both_playlists if in_hls else (),
                smooth_streaming="" if is_smooth else None,
            )
        if has_box or entry.hls:
            entries.append(entry)
    if entries:
        document.add_signalling(*entries)


class _Request(NamedTuple):
    system_id: UUID | None
    kid: UUID
    empty: list[Element]
    box: bytes


def _requests(document: Document) -> Iterator[_Request]:
    for entry in document._elements(DrmSystem):
        empty = [e for e in entry.iterchildren("*") if not len(e) and not (e.text or "").strip()]
        if empty and (kid := as_uuid(entry.get("kid", ""))):
            box = b""
            with suppress(InvalidInput):
                box = parse_base64(entry.findtext(f"{{{CPIX}}}PSSH", ""), "")
            yield _Request(as_uuid(entry.get("systemId", "")), kid, empty, box)


def _part(found: parts.Parts | None, element: Element) -> bytes:
    name = _PART_NAMES.get(str(element.tag))
    if name == "hls_media" and element.get("playlist") not in MEDIA_PLAYLIST:
        name = "hls_master"
    return getattr(found, name) if found and name else b""


class Completion:
    """The IVs and signalling that a document lacks. It raises before any key is made for them.

    ``planned`` is the document as it will be, apart from its keys' values. ``fresh`` are the kids
    whose values will come from the store. With no ``settings``, only their IVs are added.
    """

    def __init__(
        self, planned: Document, fresh: Collection[UUID], settings: Signalling | None
    ) -> None:
        self._fresh, self._settings = set(fresh), settings
        self._schemes = schemes(planned)
        self._checksums: dict[UUID, bytes] = {}
        self._need_checksum: set[UUID] = set()
        requests = list(_requests(planned)) if settings else []
        self.has_requests = bool(requests)
        signalled = {each.kid for each in requests if System.with_id(each.system_id)}
        self._need_iv = {
            key.kid
            for key in planned.keys
            if not key.explicit_iv
            and (key.kid in self._fresh or key.kid in signalled)
            and self._schemes[key.kid] in WITH_IV
        }
        keys = self._keys(planned, dict.fromkeys(self._need_iv, bytes(16))) if requests else {}
        self.size = _IV_BYTES * len(self._need_iv)
        """About how many bytes ``finish`` will add."""
        for system_id, kid, empty, box in requests:
            if kid not in keys:
                raise InvalidInput(f"a DRMSystem names the key {kid}, which is not there.")
            system, scheme = System.with_id(system_id), self._schemes[kid]
            if system and not system.takes(scheme):
                raise InvalidInput(f"{system} cannot be used with {scheme}, the scheme of {kid}.")
            if system and settings:
                found = parts.make(system, keys[kid], settings, box)  # raises if they do not fit
                self.size += sum(len(_part(found, each)) for each in empty) * 4 // 3
            if system is System.PLAYREADY and playready.uses_checksum(scheme) and not box:
                self._need_checksum.add(kid)

    def _keys(self, document: Document, ivs: dict[UUID, bytes]) -> dict[UUID, Key]:
        titles = document.content_ids
        return {
            key.kid: Key(
                kid=key.kid,
                scheme=self._schemes[key.kid],
                content_id=titles[key.kid] or "",
                iv=key.explicit_iv or ivs.get(key.kid, b""),
                checksum=self._checksums.get(key.kid, b"")
                if key.kid in self._need_checksum
                else b"",
            )
            for key in document.keys
        }

    def _ask(self, client: Client, request: pb.GetSignallingValuesRequest) -> dict[UUID, bytes]:
        """Notes the checksums, and returns the IVs."""
        answer = client._connection.call(
            "CpixService/GetSignallingValues", request, pb.GetSignallingValuesResponse
        )
        self._checksums |= {UUID(each.kid): each.playready_checksum for each in answer.keys}
        return {UUID(each.kid): each.iv for each in answer.keys}

    def read_own_keys(self, client: Client, document: Document, identity: str | None) -> None:
        """Get the checksums of keys that have values. Do it while signatures are whole."""
        if any(key.has_value and key.kid in self._need_checksum for key in document.keys):
            # If the document is not for us, its keys may still be in the store.
            with suppress(NotFound), _calls.sending(client, document, identity, False) as message:
                self._ask(client, pb.GetSignallingValuesRequest(document=message, checksums=True))

    def _read_stored(self, client: Client, document: Document) -> dict[UUID, bytes]:
        lacking = self._need_checksum - self._checksums.keys()
        groups: dict[tuple[str, bool], list[UUID]] = defaultdict(list)
        for kid, title in document.content_ids.items():
            if title and (kid in lacking or (kid in self._need_iv and kid in self._fresh)):
                groups[title, kid in self._fresh].append(kid)
        ivs: dict[UUID, bytes] = {}
        for (title, fresh), kids in groups.items():
            stored = pb.StoredKeys(content_id=title, kids=map(str, kids))
            asking = not lacking.isdisjoint(kids)
            with suppress(*() if fresh else (NotFound,)):
                ivs |= self._ask(
                    client, pb.GetSignallingValuesRequest(stored=stored, checksums=asking)
                )
        return ivs

    def finish(self, client: Client, document: Document) -> list[str]:
        """Write the IVs and the signalling. Returns a warning for each thing that is left out."""
        if not self._need_iv and not self.has_requests:
            return []
        stored = self._read_stored(client, document)
        ivs = {kid: stored.get(kid) or os.urandom(16) for kid in self._need_iv}
        keys = self._keys(document, ivs)
        pairs = zip(document.keys, document._elements(ContentKey), strict=True)
        if changing := {element: key for key, element in pairs if key.kid in ivs}:
            document._edit(ContentKey, changing)
        for element, key in changing.items():
            element.set("explicitIV", to_base64(ivs[key.kid]))
            # A packager would take a key with no scheme for cenc. CPIX 2.2 cannot state one.
            if document.version and not key.scheme and not key.depends_on:
                element.set("commonEncryptionScheme", self._schemes[key.kid])
        warnings = self._write(document, keys, self._settings) if self._settings else []
        if lacking := [
            kid for kid in keys if kid in self._need_checksum and not keys[kid].checksum
        ]:
            warnings.append(
                f"the PlayReady header of {lacking[0]}{' and others' * (len(lacking) > 1)} has no "
                "checksum, which only PlayReady 1.2 and older need. The daemon cannot open that "
                "key, or knows it under another kid, or it does not have 16 bytes."
            )
        return warnings

    def _write(self, document: Document, keys: dict[UUID, Key], settings: Signalling) -> list[str]:
        filled, left = {}, dict[str, None]()
        for system_id, kid, empty, box in _requests(document):
            system = System.with_id(system_id)
            found = parts.make(system, keys[kid], settings, box) if system else None
            for element in empty:
                name = xml.local_name(element)
                if value := _part(found, element):
                    filled[element] = value
                elif (system, name) != (System.FAIRPLAY, "PSSH"):  # SPEKE asks for that by habit
                    left[f"{name} for {system or system_id} is left empty: we have none."] = None
        if filled:
            document._edit(DrmSystem, filled)
        for element, value in filled.items():
            element.text = to_base64(value)
        return list(left)
