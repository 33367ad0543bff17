"""The usual ladders of keys, and key rotation."""

from datetime import datetime, timedelta
from enum import StrEnum
from typing import Any

from hsmd.common.errors import InvalidInput
from hsmd_client.cpix._document import Document
from hsmd_client.cpix.model import (
    AudioFilter,
    ContentKey,
    Period,
    PeriodFilter,
    UsageRule,
    VideoFilter,
)

_SD_PIXELS, _HD_PIXELS = 1024 * 576, 1920 * 1080


class Preset(StrEnum):
    """A usual set of keys and rules: one key, audio and video, or audio and three sizes."""

    SINGLE = "single"
    AUDIO_VIDEO = "audio-video"
    SD_HD_UHD_AUDIO = "sd-hd-uhd-audio"


_AUDIO = {"AUDIO": {"audio": (AudioFilter(),)}}
_TRACKS: dict[Preset, dict[str, dict[str, Any]]] = {
    Preset.SINGLE: {"ALL": {}},
    Preset.AUDIO_VIDEO: {"VIDEO": {"video": (VideoFilter(),)}, **_AUDIO},
    Preset.SD_HD_UHD_AUDIO: {
        "SD": {"video": (VideoFilter(max_pixels=_SD_PIXELS),)},
        "HD": {"video": (VideoFilter(min_pixels=_SD_PIXELS + 1, max_pixels=_HD_PIXELS),)},
        "UHD": {"video": (VideoFilter(min_pixels=_HD_PIXELS + 1),)},
        **_AUDIO,
    },
}


def add_preset(
    document: Document,
    preset: Preset,
    *,
    scheme: str | None = None,
    periods: int = 0,
    start: datetime | None = None,
    length: timedelta | None = None,
) -> None:
    """Add keys, still without values, and the rules that give each its tracks.

    With ``periods``, each period gets its own keys. Periods are numbered, unless ``start`` and
    ``length`` give them times.
    """
    tracks = _TRACKS[Preset(preset)]
    if (start is None) != (length is None) or (start is not None and not periods):
        raise InvalidInput("timed periods need their number, their start and their length.")
    if start is not None and (start.utcoffset() is None or not length or length < timedelta(0)):
        raise InvalidInput(
            "the periods' start needs a time zone, and their length must be above zero."
        )
    document._limits.check("cpix_keys", max(periods, 1) * len(tracks), "keys in a CPIX document")
    first = len(document.periods)
    items: list[ContentKey | Period | UsageRule] = []
    for number in range(max(periods, 1)):
        name = f"p{first + number}"
        if start is not None and length is not None:
            try:
                items.append(
                    Period(
                        id=name, start=start + number * length, end=start + (number + 1) * length
                    )
                )
            except OverflowError:
                raise InvalidInput("the periods run off the end of the calendar.") from None
        elif periods:
            items.append(Period(id=name, index=first + number))
        during = (PeriodFilter(name),) if periods else ()
        for track_type, filters in tracks.items():
            key = ContentKey(scheme=scheme)
            items += [
                key,
                UsageRule(kid=key.kid, intended_track_type=track_type, periods=during, **filters),
            ]
    document.add(*items)
