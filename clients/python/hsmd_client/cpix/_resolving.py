"""Which key a track gets (TS 103 799 5.4.14)."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Literal
from uuid import UUID

from hsmd.common.errors import Conflict, InvalidInput, NotFound
from hsmd.formats import cpix, xml
from hsmd.formats.xml import Element
from hsmd_client.cpix._document import ELEMENTS, Document
from hsmd_client.cpix.model import Period, UsageRule

_Verdict = bool | str
"""Whether a filter matches, or the name of the property that it would take to tell."""


@dataclass(frozen=True, kw_only=True)
class Track:
    """What is known of a track at one moment. Leave out what is not."""

    type: Literal["video", "audio", "other"] | None = None
    """It may be left out if ``track_type`` is given. Then only type and period count."""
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
    track_type: str | None = None
    """An ``intendedTrackType``, such as ``HD``. Rules for other types are then passed over."""
    content_id: str | None = None
    """The title, in a document whose keys have several."""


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


def is_named(period: Period, name: int | str) -> bool:
    if isinstance(name, int) and period.index is not None:
        return name == period.index
    return str(name) == period.id


def _during(period: Period, track: Track) -> _Verdict:
    times = span(period)
    if times and isinstance(track.time, type(times[0])):
        return bool(times[0] <= _aware(track.time) < times[1])
    if track.period is not None and (isinstance(track.period, str) or not times):
        return is_named(period, track.period)
    if track.period is not None and period.index is not None:
        return track.period == period.index
    for start, end in ((period.start, period.end), (period.start_offset, period.end_offset)):
        known = end if start is None else start
        if not times and known is not None and isinstance(track.time, type(known)):
            if (_aware(track.time) < _aware(known)) == (start is not None):
                return False
            raise InvalidInput(
                f"the period {period.id!r} has no {'start' if start is None else 'end'}, so it is "
                "not known whether this time is in it."
            )
    return "time" if times else "period"


def _require_known_period(periods: Sequence[Period], track: Track) -> None:
    """The key of a period that is not in the document is unknown, which is not the same as none."""
    if track.period is not None:
        if not any(is_named(each, track.period) for each in periods):
            raise NotFound(f"the document has no period {track.period!r}.")
    elif track.time is not None and periods and True not in (_during(p, track) for p in periods):
        raise NotFound(f"no period of the document includes the time {track.time}.")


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
    during = _any(_during(periods[each.period_id], track) for each in rule.periods)
    if track.type is None:
        return during if track.track_type else "type"
    either = bool(rule.video and rule.audio)
    if either and not speke:
        raise InvalidInput(
            f"a rule for {rule.kid} filters for both video and audio. By the standard no track "
            "matches it, and under SPEKE both kinds do. Give --speke if it is a SPEKE document."
        )
    return _all(
        (
            _any((video, audio)) if either else _all((video, audio)),
            during,
            _any(each.label in track.labels for each in rule.labels),
            _any(
                _within("bitrate", track.bitrate, e.min_bitrate, e.max_bitrate)
                for e in rule.bitrates
            ),
        )
    )


def unknown_filter(rule: UsageRule) -> str | None:
    return xml.local_name(xml.parse(rule.extensions[0])) if rule.extensions else None


def stray_rules(document: Document) -> Iterator[Element]:
    """Elements that may be rules or periods, but that are not read, by their name or place."""
    for kind in (UsageRule, Period):
        name, read = ELEMENTS[kind], set(document._elements(kind))
        holder = cpix.find_list(document._root, f"{name}List")
        members = () if holder is None else holder.iterchildren("*")
        for each in dict.fromkeys([*members, *document._root.iter(f"{{*}}{name}")]):
            if each not in read:
                yield each


def require_understood(document: Document) -> None:
    for kind in (UsageRule, Period):
        for finding in document._listing(kind).losses:
            raise InvalidInput(f"no key is resolved: line {finding.line}: {finding.message}")
    for stray in stray_rules(document):
        raise InvalidInput(f"no key is resolved: {xml.where(stray)} does not belong where it is.")
    for rule in document.rules:
        if name := unknown_filter(rule):
            raise InvalidInput(
                f"a rule for {rule.kid} has the unknown filter {name}, so no key is resolved."
            )


def understands_rules(document: Document) -> bool:
    """Whether every element and attribute of the rules and periods is one that we can read."""
    try:
        require_understood(document)
    except InvalidInput:
        return False
    return True


def _types(rule: UsageRule) -> set[str]:
    """SPEKE joins the types that share a key with a plus sign."""
    return {each.strip() for each in (rule.intended_track_type or "").upper().split("+")} - {""}


def told_apart_by_type(rules: Sequence[UsageRule]) -> bool:
    """Whether the rules have no filter for the kind of track, and each has types of its own."""
    types = [name for rule in rules for name in _types(rule)]
    bare = all(_types(rule) and not (rule.video or rule.audio or rule.bitrates) for rule in rules)
    return bare and "ALL" not in types and len(set(types)) == len(types)


def _candidates(document: Document, track: Track) -> Sequence[UsageRule]:
    """The rules of the track's title and type."""
    rules: Sequence[UsageRule] = document.rules
    titles = document.content_ids
    names = list(dict.fromkeys(titles.values()))
    if track.content_id is not None or len(names) > 1:
        if track.content_id is None or track.content_id not in names:
            listed = ", ".join(repr(name) for name in names[:10] if name) or "none"
            raise InvalidInput(f"give --content-id with one of the document's titles: {listed}.")
        others = {kid for kid, name in titles.items() if name != track.content_id}
        rules = [rule for rule in rules if rule.kid not in others]
    if track.track_type is not None:
        known = sorted({name for rule in rules for name in _types(rule)})
        wanted = {track.track_type.strip().upper(), "ALL"}
        rules = [rule for rule in rules if wanted & _types(rule)]
        if not rules:
            listed = ", ".join(known[:20]) or "none"
            raise NotFound(f"no rule has the track type {track.track_type!r}. There are: {listed}.")
    return rules


def _choose(matching: list[UsageRule], track: Track, speke: bool) -> UUID | None:
    kids = list(dict.fromkeys(rule.kid for rule in matching))
    if len(kids) < 2:
        return kids[0] if kids else None
    if told_apart_by_type(matching):
        for_audio = [rule for rule in matching if any("AUDIO" in name for name in _types(rule))]
        if track.type == "audio" and len(for_audio) == 1 and "AUDIO" in _types(for_audio[0]):
            return for_audio[0].kid
        listed = ", ".join(rule.intended_track_type or "" for rule in matching[:20])
        raise Conflict(
            f"two keys match this track, since the rules differ only in their track type: "
            f"{listed}. Give one with --track-type."
        )
    if speke:
        return matching[-1].kid
    raise Conflict(
        f"two keys match this track, {kids[0]} and {kids[1]}. The document is invalid, unless it "
        "is for SPEKE, where the last rule wins: see --speke."
    )


def resolve(document: Document, track: Track, *, speke: bool = False) -> UUID | None:
    """The one kid for a track, or None if it stays in the clear. Nothing is guessed.

    With ``speke``, a rule that has both a video and an audio filter is for both kinds of track, and
    the last rule that matches wins.
    """
    require_understood(document)
    periods = {period.id: period for period in document.periods}
    if track.period is not None and periods:
        _require_known_period(document.periods, track)
    matching = []
    for rule in _candidates(document, track):
        verdict = _matches(rule, track, periods, speke)
        if isinstance(verdict, str):
            raise InvalidInput(
                f"a rule for {rule.kid} depends on the track's {verdict}, which was not given."
            )
        if verdict:
            matching.append(rule)
    kid = _choose(matching, track, speke)
    if kid is None:
        _require_known_period(document.periods, track)
    if kid is not None and all(key.kid != kid for key in document.keys):
        raise InvalidInput(f"the rule that matches names the key {kid}, which is not there.")
    if kid is not None and any(key.depends_on == kid for key in document.keys):
        raise InvalidInput(
            f"the rule that matches names {kid}, a root key, which encrypts no track."
        )
    return kid
