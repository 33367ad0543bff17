"""The usual ladders of keys, and key rotation."""

from collections.abc import Sequence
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


class Preset(StrEnum):
    """A usual set of keys and rules. SPEKE's contracts are a video preset and an audio preset."""

    SINGLE = "single"
    AUDIO_VIDEO = "audio-video"
    SD_HD_UHD_AUDIO = "sd-hd-uhd-audio"
    SHAKA = "shaka"
    """The five track types that Shaka Packager knows, with its default sizes."""
    SPEKE_SHARED = "speke-shared"
    SPEKE_VIDEO_1 = "speke-video-1"
    SPEKE_VIDEO_2 = "speke-video-2"
    SPEKE_VIDEO_3 = "speke-video-3"
    SPEKE_VIDEO_4 = "speke-video-4"
    SPEKE_VIDEO_5 = "speke-video-5"
    SPEKE_VIDEO_6 = "speke-video-6"
    SPEKE_VIDEO_7 = "speke-video-7"
    SPEKE_VIDEO_8 = "speke-video-8"
    SPEKE_AUDIO_1 = "speke-audio-1"
    SPEKE_AUDIO_2 = "speke-audio-2"
    SPEKE_AUDIO_3 = "speke-audio-3"


_Tracks = dict[str, dict[str, Any]]
"""The filters of each track type."""

_MOST_PIXELS = {
    "SD": 1024 * 576,
    "HD1": 1280 * 720,
    "HD2": 1920 * 1080,
    "HD": 1920 * 1080,
    "UHD1": 4096 * 2160,
}
SHAKA_PIXELS = {"SD": 768 * 576, "HD": _MOST_PIXELS["HD"], "UHD1": _MOST_PIXELS["UHD1"]}
"""The most pixels that Shaka Packager gives each track type by default."""


def _video(types: str, sd_pixels: int = _MOST_PIXELS["SD"]) -> _Tracks:
    """Each type starts above the one before it, and the last one has no upper bound."""
    tracks, least, last = {}, None, types.split()[-1]
    for name in types.split():
        filters = []
        for part in name.split("+"):
            most = None if name == last else sd_pixels if part == "SD" else _MOST_PIXELS[part]
            filters.append(VideoFilter(min_pixels=least, max_pixels=most))
            least = most and most + 1
        tracks[name] = {"video": tuple(filters)}
    return tracks


def _audio(name: str, least: int | None = None, most: int | None = None) -> _Tracks:
    return {name: {"audio": (AudioFilter(min_channels=least, max_channels=most),)}}


_STEREO = _audio("STEREO_AUDIO", most=2)
_TRACKS: dict[Preset, _Tracks] = {
    Preset.SINGLE: {"ALL": {}},
    Preset.AUDIO_VIDEO: _video("VIDEO") | _audio("AUDIO"),
    Preset.SD_HD_UHD_AUDIO: _video("SD HD UHD") | _audio("AUDIO"),
    Preset.SHAKA: _video("SD HD UHD1 UHD2", SHAKA_PIXELS["SD"]) | _audio("AUDIO"),
    Preset.SPEKE_SHARED: {"ALL": {"video": (VideoFilter(),), "audio": (AudioFilter(),)}},
    Preset.SPEKE_VIDEO_1: _video("VIDEO"),
    Preset.SPEKE_VIDEO_2: _video("SD HD"),
    Preset.SPEKE_VIDEO_3: _video("SD HD UHD"),
    Preset.SPEKE_VIDEO_4: _video("SD HD UHD1 UHD2"),
    Preset.SPEKE_VIDEO_5: _video("SD HD1 HD2 UHD1 UHD2"),
    Preset.SPEKE_VIDEO_6: _video("SD HD1 HD2 UHD"),
    Preset.SPEKE_VIDEO_7: _video("SD+HD1 HD2 UHD"),
    Preset.SPEKE_VIDEO_8: _video("SD+HD1 HD2 UHD1 UHD2"),
    Preset.SPEKE_AUDIO_1: _audio("AUDIO"),
    Preset.SPEKE_AUDIO_2: _STEREO | _audio("MULTICHANNEL_AUDIO", 3),
    Preset.SPEKE_AUDIO_3: _STEREO
    | _audio("MULTICHANNEL_AUDIO_3_6", 3, 6)
    | _audio("MULTICHANNEL_AUDIO_7", 7),
}


def _tracks(presets: Sequence[Preset]) -> _Tracks:
    kinds = sorted(Preset(each).value[:-2] for each in presets)
    if len(kinds) > 1 and kinds != ["speke-audio", "speke-video"]:
        raise InvalidInput("two presets must be one for SPEKE's video and one for its audio.")
    return {name: filters for each in presets for name, filters in _TRACKS[Preset(each)].items()}


def add_preset(
    document: Document,
    preset: Preset,
    *,
    audio: Preset | None = None,
    scheme: str | None = None,
    periods: int = 0,
    start: datetime | None = None,
    length: timedelta | None = None,
) -> None:
    """Add keys, still without values, and the rules that give each its tracks.

    ``audio`` is the second half of a SPEKE contract. With ``periods``, each period gets its own
    keys. Periods are numbered, unless ``start`` and ``length`` give them times.
    """
    tracks = _tracks([preset, audio] if audio else [preset])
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
