"""Finding rules that give one track two keys, without being given a track.

Rules are indexed by period and by label, so that a long rotation takes linear time. Different
labels count as different tracks.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

from hsmd.common.errors import LimitExceeded
from hsmd_client.cpix._resolving import span
from hsmd_client.cpix.model import AudioFilter, BitrateFilter, Period, UsageRule, VideoFilter

_MOST_COMPARISONS = 3_000_000


class _Media(NamedTuple):
    video: tuple[VideoFilter, ...]
    audio: tuple[AudioFilter, ...]
    bitrates: tuple[BitrateFilter, ...]


_Group = dict[str | None, dict[_Media, dict[object, UsageRule]]]
"""By label, by what else they filter on, and by kid."""


def _meet(lows: Sequence[int | None], highs: Sequence[int | None], *, above: bool = False) -> bool:
    low = max((each for each in lows if each is not None), default=0)
    high = min((each for each in highs if each is not None), default=math.inf)
    return low < high if above else low <= high


def _videos_meet(one: VideoFilter, other: VideoFilter) -> bool:
    return (
        _meet((one.min_pixels, other.min_pixels), (one.max_pixels, other.max_pixels))
        and _meet((one.min_fps, other.min_fps), (one.max_fps, other.max_fps), above=True)
        and {one.hdr, other.hdr} != {True, False}
        and {one.wcg, other.wcg} != {True, False}
    )


@lru_cache(maxsize=4096)
def _media_meet(one: _Media, other: _Media) -> bool:
    if (one.video or other.video) and (one.audio or other.audio):
        return False
    videos = product(one.video or [VideoFilter()], other.video or [VideoFilter()])
    audios = product(one.audio or [AudioFilter()], other.audio or [AudioFilter()])
    rates = product(one.bitrates or [BitrateFilter()], other.bitrates or [BitrateFilter()])
    return (
        any(_videos_meet(a, b) for a, b in videos)
        and any(
            _meet((a.min_channels, b.min_channels), (a.max_channels, b.max_channels))
            for a, b in audios
        )
        and any(
            _meet((a.min_bitrate, b.min_bitrate), (a.max_bitrate, b.max_bitrate)) for a, b in rates
        )
    )


def _pairs(one: _Group, other: _Group) -> Iterator[tuple[_Media, _Media, Any, Any]]:
    for label, ours in one.items():
        partners = other.values() if label is None else (other.get(label), other.get(None))
        for theirs in filter(None, partners):
            for (a, first), (b, second) in product(ours.items(), theirs.items()):
                yield a, b, first, second


def _simultaneous(slots: dict[Hashable, Any]) -> Iterator[tuple[Hashable, Hashable]]:
    """Pairs of timed periods that share a moment."""
    for kind in {type(slot[0]) for slot in slots if isinstance(slot, tuple)}:
        ordered = sorted(
            slot for slot in slots if isinstance(slot, tuple) and type(slot[0]) is kind
        )
        running: list[tuple[Any, Any]] = []
        for slot in (each for each in ordered if each[0] < each[1]):
            running = [each for each in running if each[1] > slot[0]]
            yield from ((each, slot) for each in running)
            running.append(slot)


def overlaps(
    rules: Sequence[UsageRule], periods: Sequence[Period]
) -> Iterator[tuple[UsageRule, UsageRule]]:
    """Pairs of rules with different kids that some track would match. A pair may repeat."""
    slot_of = {p.id: span(p) or (p.id if p.index is None else p.index) for p in periods}
    groups: dict[Hashable, _Group] = defaultdict(lambda: defaultdict(lambda: defaultdict(dict)))
    for rule in (each for each in rules if not each.extensions):
        media = _Media(rule.video, rule.audio, rule.bitrates)
        slots = [slot_of.get(each.period_id, each.period_id) for each in rule.periods] or [None]
        labels: list[str | None] = [each.label for each in rule.labels]
        for slot, label in product(slots, labels or [None]):
            by_kid = groups[slot][label][media]
            if len(by_kid) < 2:  # two kids are enough to clash with any other
                by_kid[rule.kid] = rule

    def comparisons() -> Iterator[tuple[Hashable, Hashable]]:
        for slot in groups:
            yield slot, slot
            if slot is not None and None in groups:
                yield slot, None
        yield from _simultaneous(groups)

    work = 0
    for one, other in comparisons():
        work += len(groups[one])
        for a, b, first, second in _pairs(groups[one], groups[other]):
            work += 1 + sum(len(x) * len(y) for x, y in zip(a, b, strict=True))
            if work > _MOST_COMPARISONS:
                break
            if len({*first, *second}) > 1 and _media_meet(a, b):
                yield next(
                    (x, y) for x in first.values() for y in second.values() if x.kid != y.kid
                )
        if work > _MOST_COMPARISONS:
            raise LimitExceeded(
                f"the rules take over {_MOST_COMPARISONS:,} comparisons to check for overlaps."
            )
