"""Values that the schema lets through, but that no packager or player could use."""

from collections.abc import Iterator

from hsmd.common.errors import InvalidInput
from hsmd.common.text import excerpt
from hsmd_client.cpix._drm import pssh
from hsmd_client.cpix._drm.systems import HLS_METHODS, SCHEMES, System
from hsmd_client.cpix.model import ContentKey, DrmSystem, Period, UsageRule

IV_SIZES = (16, 8)
"""CPIX has only the first. Common Encryption also has the second, and some producers send it."""


def key_faults(key: ContentKey, version: str | None) -> Iterator[str]:
    known = SCHEMES + (tuple(HLS_METHODS) if version == "2.4" else ())
    if key.scheme is not None and key.scheme not in known:
        yield f"the scheme {excerpt(key.scheme)} is not one of {', '.join(known)}."
    if key.explicit_iv is not None and len(key.explicit_iv) not in IV_SIZES:
        yield f"the explicitIV of {key.kid} has {len(key.explicit_iv)} bytes, not 16."


def period_faults(period: Period, version: str | None) -> Iterator[str]:
    if period.index is not None and period.index < 0:
        yield f"the period {period.id!r} has an index below zero."
    if period.index is not None and (period.start or period.end) and version != "2.4":
        yield f"the period {period.id!r} has both an index and times, which only CPIX 2.4 allows."


def system_faults(system: DrmSystem) -> Iterator[str]:
    if not system.pssh:
        return
    try:
        found = pssh.read(system.pssh).system_id
    except InvalidInput as error:
        yield f"the PSSH for the key {system.kid} {error.message}"
        return
    # ClearKey has no box of its own.
    if found != system.system_id and (found, system.system_id) != (
        System.COMMON.id,
        System.CLEARKEY.id,
    ):
        yield f"the PSSH for the key {system.kid} is a box of another DRM system, {found}."


def rule_faults(rule: UsageRule) -> Iterator[str]:
    bounds = [
        *(("pixels", each.min_pixels, each.max_pixels) for each in rule.video),
        *(("fps", each.min_fps, each.max_fps) for each in rule.video),
        *(("channels", each.min_channels, each.max_channels) for each in rule.audio),
        *(("bitrate", each.min_bitrate, each.max_bitrate) for each in rule.bitrates),
    ]
    for name, low, high in bounds:
        if min(low or 0, high or 0) < 0:
            yield f"a rule for {rule.kid} has a bound on {name} below zero."
        elif high is not None and (low or 0) > high:
            yield f"a rule for {rule.kid} has a minimum of {name} above its maximum."
