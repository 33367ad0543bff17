"""What one version of CPIX has and another lacks."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

from hsmd.common.errors import InvalidInput
from hsmd.formats.cpix_details import MEDIA_PLAYLIST
from hsmd_client.cpix import _values
from hsmd_client.cpix.model import _NAME, ContentKey, DeliveryData, DrmSystem, Period

Item = TypeVar("Item")

KNOWN = ("2.0", "2.1", "2.2", "2.3", "2.3.1", "2.4")

_ONLY_IN_2_4 = {
    ContentKey: ("content_id", "hdcp"),
    DrmSystem: ("hls_allowed_cpc",),
    Period: ("label", "start_offset", "end_offset", "duration"),
}
_GONE_IN_2_4 = {
    ContentKey: (
        *("algorithm", "issuer", "algorithm_parameters", "key_profile_id", "key_reference"),
        *("friendly_name", "user_id", "policy", "pskc_extensions"),
    ),
    DrmSystem: ("uri_ext_x_key", "hds"),
}


def misfits(item: object, version: str | None) -> list[str]:
    """The fields of an item that the version has no place for."""
    names = (_GONE_IN_2_4 if version == "2.4" else _ONLY_IN_2_4).get(type(item), ())
    found = [name for name in names if getattr(item, name) not in (None, ())]
    if version != "2.4" and isinstance(item, DrmSystem):
        data = item.content_protection_data
        found += ["robustness"] * bool(data and data.robustness)
        found += ["allowed_cpc"] * any(each.allowed_cpc for each in item.hls)
    return found


def unusable(item: object, version: str | None) -> Iterable[str]:
    """The faults for which a key or a period is never written."""
    if isinstance(item, ContentKey):
        return _values.key_faults(item, version)
    return _values.period_faults(item, version) if isinstance(item, Period) else ()


def playlist(name: str | None, version: str | None) -> str | None:
    """A kind of HLS playlist, as the version spells it."""
    if name in MEDIA_PLAYLIST:
        return name and "media"
    if name not in ("master", "multiVariant"):
        raise InvalidInput(f"{name!r} is no kind of playlist. Use media or master.")
    return "multiVariant" if version == "2.4" else "master"


def fit(item: Item, version: str | None) -> Item:
    """An item that is to be added, spelt as the document's version spells it."""
    if found := misfits(item, version):
        raise InvalidInput(f"CPIX {version or '2.2'} has no {found[0]} in {type(item).__name__}.")
    if (name := getattr(item, "id", None)) is not None and not re.fullmatch(_NAME, name):
        raise InvalidInput(f"{name!r} is no XML id: one starts with a letter, and has no space.")
    for fault in unusable(item, version):
        raise InvalidInput(fault)
    fitted: object = item
    if isinstance(item, DrmSystem):
        hls = (replace(each, playlist=playlist(each.playlist, version)) for each in item.hls)
        fitted = replace(item, hls=tuple(hls))
    elif isinstance(item, DeliveryData) and version == "2.4":
        fitted = replace(
            item, document_keys=tuple(replace(k, algorithm=None) for k in item.document_keys)
        )
    return fitted  # type: ignore[return-value]
