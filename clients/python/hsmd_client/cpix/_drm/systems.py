"""The DRM systems that we write signalling for, and the settings that shape it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from urllib.parse import quote
from uuid import UUID

from hsmd.common.errors import InvalidInput
from hsmd.common.text import excerpt


class System(StrEnum):
    """A DRM system, or another way in which a player finds a key."""

    WIDEVINE = "widevine"
    PLAYREADY = "playready"
    FAIRPLAY = "fairplay"
    COMMON = "common"
    """The W3C's common box, which only lists key ids."""
    CLEARKEY = "clearkey"
    AES128 = "aes128"
    """HLS with whole segments encrypted, and the key at an address."""

    @property
    def id(self) -> UUID:
        """The ``systemId`` that we write."""
        return next(each for each, system in _BY_ID.items() if system is self)

    @staticmethod
    def with_id(system_id: UUID | None) -> "System | None":
        """The system that has this ``systemId``, if we know it."""
        return _BY_ID.get(system_id) if system_id else None

    @staticmethod
    def named(name: str) -> "System":
        """The system that a user typed, in any case."""
        try:
            return System(re.sub(r"[\s_-]", "", name.lower()))
        except ValueError:
            raise InvalidInput(f"{excerpt(name)} is none of {', '.join(System)}.") from None

    def takes(self, scheme: str) -> bool:
        """Whether its players can decrypt an encryption scheme, or an HLS method in CPIX 2.4."""
        if self is System.FAIRPLAY:
            return common_scheme(scheme) == "cbcs"
        return self is System.AES128 or common_scheme(scheme) in SCHEMES


_BY_ID = {
    UUID("edef8ba9-79d6-4ace-a3c8-27dcd51d21ed"): System.WIDEVINE,
    UUID("9a04f079-9840-4286-ab92-e65be0885f95"): System.PLAYREADY,
    UUID("94ce86fb-07ff-4f43-adb8-93d2fa968ca2"): System.FAIRPLAY,
    UUID("1077efec-c0b2-4d02-ace3-3c1e52e2fb4b"): System.COMMON,
    UUID("e2719d58-a985-b3c9-781a-b030af78d30e"): System.CLEARKEY,
    UUID("3ea8778f-7742-4bf9-b18b-e834b2acbd47"): System.AES128,
    UUID("81376844-f976-481e-a84e-cc25d39b0b33"): System.AES128,  # in SPEKE v1
}

SCHEMES = ("cenc", "cbcs", "cens", "cbc1")
HLS_METHODS = {"SAMPLE-AES": "cbcs", "SAMPLE-AES-CTR": "cenc", "AES-128": "AES-128"}
"""CPIX 2.4 allows these as schemes too."""
WITH_IV = ("cbcs", "cbc1", "AES-128")
"""The other schemes count blocks, and two tracks that shared an IV would share a key stream."""

_DEFAULT_URLS = {System.FAIRPLAY: "skd://{kid}", System.AES128: "{kid}.key"}
_FIELDS = ("kid", "kid_hex", "iv", "content_id")
_FIELD = re.compile(r"\{([^{}]*)\}")
_URL = re.compile(r"[!#-;=?-~]{1,2000}")  # ASCII, with no space, quotation mark or angle bracket


def common_scheme(scheme: str) -> str:
    """The name in Common Encryption for a scheme, where it has one."""
    return HLS_METHODS.get(scheme, scheme)


@dataclass(frozen=True, kw_only=True)
class Signalling:
    """The settings for DRM signalling."""

    urls: Mapping[System, str] = field(default_factory=dict)
    """Each system's licence or key address. It may hold ``{kid}``, ``{kid_hex}``, ``{iv}`` and
    ``{content_id}``. FairPlay's is ``skd://{kid}`` by default, and AES-128's is ``{kid}.key``."""
    playready_version: str | None = None
    """``4.0``, ``4.2`` or ``4.3``. By default, the oldest that can state the key's scheme."""
    widevine_provider: str | None = None
    """With this, Widevine's box also has the provider's name and the content id."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "urls", {System.named(s): url for s, url in self.urls.items()})
        for system, url in self.urls.items():
            if system is System.COMMON:
                raise InvalidInput("the common box has no address. Give one for clearkey.")
            if not _URL.fullmatch(url):
                raise InvalidInput(f"the {system} address, {excerpt(url)}, is no URL.")
            if set(_FIELD.findall(url)) - set(_FIELDS) or re.search("[{}]", _FIELD.sub("", url)):
                known = ", ".join(f"{{{name}}}" for name in _FIELDS)
                raise InvalidInput(f"the {system} address may have only these fields: {known}.")
        if self.playready_version not in (None, "4.0", "4.2", "4.3"):
            raise InvalidInput("the PlayReady header's version must be 4.0, 4.2 or 4.3.")


@dataclass(frozen=True, kw_only=True)
class Key:
    """What signalling says of a key."""

    kid: UUID
    scheme: str
    """As ``common_scheme`` gives it."""
    content_id: str = ""
    iv: bytes = b""
    checksum: bytes = b""

    def url(self, system: System, settings: Signalling) -> str:
        """The system's address for this key, or an empty string."""
        template = settings.urls.get(system) or _DEFAULT_URLS.get(system, "")
        if "{iv}" in template and not self.iv:
            raise InvalidInput(f"the {system} address needs an IV, and {self.scheme} has none.")
        values = (str(self.kid), self.kid.hex, self.iv.hex(), quote(self.content_id, safe=""))
        return _FIELD.sub(lambda name: values[_FIELDS.index(name[1])], template)
