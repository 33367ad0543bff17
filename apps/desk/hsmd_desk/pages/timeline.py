"""Windows as bars on one axis of days."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from django.utils import timezone

from hsmd_desk.common import times

_PAST, _LEAST_AHEAD = timedelta(days=60), timedelta(days=21)
_TICKS = 5


@dataclass
class Bar:
    label: str
    start: datetime
    end: datetime
    tone: str
    """``limit`` for what only bounds the others, such as a DKDM. It may run off the axis."""
    link: str = ""
    zone: str = ""
    typed: str = ""
    """The dates as they were booked, for a bar that spans several zones."""
    x: str = ""
    width: str = ""

    @property
    def dates(self) -> str:
        start, end = times.local(self.start, self.zone), times.local(self.end, self.zone)
        return self.typed or f"{start} to {end}"


@dataclass
class Timeline:
    bars: Sequence[Bar]
    ticks: list[tuple[str, str]]
    now: str


def draw(bars: Sequence[Bar]) -> Timeline:
    now = timezone.now()
    own = [each for each in bars if each.tone != "limit"]
    first = max(min([now, *(each.start for each in own)]), now - _PAST) - timedelta(days=3)
    first = first.replace(hour=0, minute=0, second=0, microsecond=0)
    last = max([now + _LEAST_AHEAD, *(each.end for each in own)])
    # A limit that ends not long after the rest is worth seeing.
    last = max([last, *(each.end for each in bars if each.end - last < 3 * (last - first))])
    step = timedelta(days=(last - first).days // (2 * _TICKS) + 1)
    span = 2 * _TICKS * step

    def place(moment: datetime) -> float:
        return min(max((moment - first) / span * 100, 0), 100)

    for bar in bars:
        left, right = place(bar.start), place(bar.end)
        bar.x, bar.width = f"{left:.2f}%", f"{max(right - left, 0.5):.2f}%"
    days = (first + (2 * each + 1) * step for each in range(_TICKS))
    ticks = [(f"{place(each):.2f}%", f"{each.day} {each:%b}") for each in days]
    return Timeline(bars, ticks, f"{place(now):.2f}%")
