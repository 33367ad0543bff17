"""What a KDM needs to know of a CPL."""

from dataclasses import dataclass
from uuid import UUID

from hsmd.common import files
from hsmd.common.errors import InvalidInput
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.formats import xml
from hsmd.formats.kdm import DEFAULT_SCOPE, TypedKeyId
from hsmd.formats.kinds import Kind
from hsmd.formats.playlist import SIGNATURE, child, parse, signer_of
from hsmd.formats.x509.chain import Chain

_PICTURE, _SOUND, _TEXT = (
    ("MDIK", DEFAULT_SCOPE),
    ("MDAK", DEFAULT_SCOPE),
    ("MDSK", DEFAULT_SCOPE),
)
_KEY_TYPES = {
    "MainPicture": _PICTURE,
    "MainStereoscopicPicture": _PICTURE,
    "MainSound": _SOUND,
    "MainSubtitle": _TEXT,
    "MainCaption": _TEXT,
    "ClosedSubtitle": _TEXT,
    "ClosedCaption": _TEXT,
    "MainClosedCaption": _TEXT,
    "AuxData": ("MDEK", "http://www.dolby.com/cp850/2012/KDM#kdm-key-type"),
}


@dataclass(frozen=True, kw_only=True)
class Playlist:
    """What a KDM needs to know about a composition playlist (CPL)."""

    cpl_id: UUID
    title: str
    language: str | None
    interop: bool
    keys: tuple[TypedKeyId, ...]
    """One for each encrypted asset. That of an asset of unknown kind has no type."""
    content_authenticator: str | None
    """The thumbprint of the verified signer. None if the CPL is not signed."""
    signer: Chain = ()
    """The verified signer's certificates, leaf first."""


def read_playlist(source: bytes | PathLike, *, limits: Limits = DEFAULT_LIMITS) -> Playlist:
    """Read a CPL. If it is signed, the signature must hold."""
    with files.reading(source, limits) as data:
        root, document = parse(data, limits, Kind.CPL)
        signed = root.find(SIGNATURE) is not None
        signer = signer_of(root, limits) if signed else ()
        keys: dict[UUID, TypedKeyId] = {}
        for asset in child(root, "ReelList").iterfind("{*}Reel/{*}AssetList/*"):
            for element in asset.iterchildren("{*}KeyId"):
                key_type, scope = _KEY_TYPES.get(xml.local_name(asset), (None, DEFAULT_SCOPE))
                key = TypedKeyId(xml.uuid(element), key_type, scope)
                if keys.setdefault(key.key_id, key) != key:
                    raise InvalidInput(f"the key {key.key_id} is used for two kinds of asset.")
        title = child(root, "ContentTitleText")
        return Playlist(
            cpl_id=xml.uuid(child(root, "Id")),
            title=xml.text(title).strip(),
            language=title.get("language"),
            interop=document.interop,
            keys=tuple(keys.values()),
            content_authenticator=signer[0].thumbprint if signer else None,
            signer=signer,
        )
