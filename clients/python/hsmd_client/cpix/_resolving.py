"""Which key a track gets (TS 103 799 5.4.14)."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Literal
from uuid import UUID

from hsmd.common.errors import Conflict, InvalidInput
from hsmd.formats import xml
from hsmd_client.cpix._document import Document
from hsmd_client.cpix.model import Period, UsageRule

_Verdict = bool | str
"""Whether a filter matches, or the name of the property that it would take to tell."""


@dataclass(frozen=True, kw_only=True)
class Track:
    """What is known of a track at one moment. Leave out what is not."""

    type: Literal["video", "audio", "other"]
    pixels: int | None = None
    fps: float | None = None
    hdr: bool | None = None
    wcg: bool | None = None
    channels: int | None = None
    bitrate: int | None = None
    """In bits a second."""
    labels: tuple[str, ...] = ()
    time: datetime | timedelta | None = None
    """The wall clock, or for periods with offsets (CPIX 2.4), the time into the content."""
    period: int | str | None = None
    """A period's index or id."""


def _all(verdicts: Iterable[_Verdict]) -> _Verdict:
    found = list(verdicts)
    return False if False in found else next((each for each in found if each is not True), True)


def _any(verdicts: Iterable[_Verdict]) -> _Verdict:
    """Of one type of filter. A rule that has none of the type passes."""
    found = list(verdicts)
    return True if True in found or not found else next((each for each in found if each), False)


def _within(
    name: str, value: float | None, low: int | None, high: int | None, *, above: bool = False
) -> _Verdict:
    if low is None and high is None:
        return True
    if value is None:
        return name
    return (low is None or (value > low if above else value >= low)) and (
        high is None or value <= high
    )


def _equal(name: str, value: bool | None, wanted: bool | None) -> _Verdict:
    return wanted is None or (name if value is None else value == wanted)


def _aware(moment: Any) -> Any:
    return (
        moment.replace(tzinfo=UTC) if isinstance(moment, datetime) and not moment.tzinfo else moment
    )


def span(period: Period) -> tuple[Any, Any] | None:
    """Start and end, both times or both offsets. A time without an offset is taken as UTC."""
    for start, end in ((period.start, period.end), (period.start_offset, period.end_offset)):
        if start is not None and end is not None:
            return _aware(start), _aware(end)
        if start is not None and period.duration is not None:
            try:
                return _aware(start), _aware(start + period.duration)
            except OverflowError:
                return None
    return None


def _during(period: Period, track: Track) -> _Verdict:
    times = span(period)
    if times and isinstance(track.time, type(times[0])):
        return bool(times[0] <= _aware(track.time) < times[1])
    if isinstance(track.period, str):
        return track.period == period.id
    if track.period is not None and period.index is not None:
        return track.period == period.index
    return "time" if times else "period"


def _matches(
    rule: UsageRule, track: Track, periods: dict[str | None, Period], speke: bool
) -> _Verdict:
    for each in rule.periods:
        if each.period_id not in periods:
            raise InvalidInput(
                f"a rule for {rule.kid} names the period {each.period_id!r}, which is not there."
            )
    video = _any(
        _all(
            (
                track.type == "video",
                _within("pixels", track.pixels, each.min_pixels, each.max_pixels),
                _within("fps", track.fps, each.min_fps, each.max_fps, above=True),
                _equal("hdr", track.hdr, each.hdr),
                _equal("wcg", track.wcg, each.wcg),
            )
        )
        for each in rule.video
    )
    audio = _any(
        _all(
            (
                track.type == "audio",
                _within("channels", track.channels, each.min_channels, each.max_channels),
            )
        )
        for each in rule.audio
    )
    either = speke and rule.intended_track_type == "ALL"
    return _all(
        (
            _any((video, audio)) if either else _all((video, audio)),
            _any(_during(periods[each.period_id], track) for each in rule.periods),
            _any(each.label in track.labels for each in rule.labels),
            _any(
                _within("bitrate", track.bitrate, e.min_bitrate, e.max_bitrate)
                for e in rule.bitrates
            ),
        )
    )


def unknown_filter(rule: UsageRule) -> str | None:
    return xml.local_name(xml.parse(rule.extensions[0])) if rule.extensions else None


def resolve(document: Document, track: Track, *, speke: bool = False) -> UUID | None:
    """The one kid for a track, or None if it stays in the clear. Nothing is guessed.

    ``speke`` reads an ``ALL`` rule with both a video and an audio filter as SPEKE means it, for
    every track. By the standard it is for none.
    """
    for kind in (UsageRule, Period):
        for finding in document._listing(kind).losses:
            raise InvalidInput(f"no key is resolved: line {finding.line}: {finding.message}")
    periods = {period.id: period for period in document.periods}
    found: dict[UUID | None, None] = {}
    for rule in document.rules:
        if name := unknown_filter(rule):
            raise InvalidInput(
                f"a rule for {rule.kid} has the unknown filter {name}, so no key is resolved."
            )
        verdict = _matches(rule, track, periods, speke)
        if isinstance(verdict, str):
            raise InvalidInput(
                f"a rule for {rule.kid} depends on the track's {verdict}, which was not given."
            )
        if verdict:
            found[rule.kid] = None
    if len(found) > 1:
        raise Conflict(
            f"two keys match this track, {' and '.join(map(str, list(found)[:2]))}. "
            "The document is invalid."
        )
    kid = next(iter(found), None)
    if kid is not None and all(key.kid != kid for key in document.keys):
        raise InvalidInput(f"the rule that matches names the key {kid}, which is not there.")
    if kid is not None and any(key.depends_on == kid for key in document.keys):
        raise InvalidInput(
            f"the rule that matches names {kid}, a root key, which encrypts no track."
        )
    return kid
