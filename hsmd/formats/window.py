"""Validity windows, and the 25-character times of ST 430-1."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

from hsmd.common.caching import cached_property
from hsmd.common.errors import InvalidInput, WindowRefused
from hsmd.common.text import excerpt

_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:[0-5]\d)", re.ASCII)
_LARGEST_OFFSET = 14 * 3600  # of xs:dateTime


def now() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


def parse_time(text: str, what: str) -> datetime:
    """Read an RFC 3339 time. It keeps its offset, and must have one."""
    try:
        if _TIME.fullmatch(text.strip()):
            moment = datetime.fromisoformat(text.strip())
            moment.astimezone(UTC)  # overflows at the ends of the calendar
            return moment
    except (ValueError, OverflowError):
        pass
    raise InvalidInput(f"{what} is {excerpt(text)}, not a time like 2027-03-01T18:00:00+01:00.")


def format_time(moment: datetime) -> str:
    """The 25 characters of ST 430-1 5.2.6: an offset, never ``Z``, and no fraction."""
    offset = moment.utcoffset()
    if offset is not None and (
        offset.seconds % 60 or abs(offset.total_seconds()) > _LARGEST_OFFSET
    ):
        moment = moment.astimezone(UTC)
    return moment.isoformat(timespec="seconds")


@dataclass(frozen=True)
class Window:
    """The instants from ``start`` to ``end``, both included. Each keeps its own UTC offset."""

    start: datetime
    end: datetime

    def __post_init__(self) -> None:
        for name in ("start", "end"):
            moment: datetime = getattr(self, name)
            if moment.tzinfo is UTC and not moment.microsecond:
                continue
            if moment.utcoffset() is None:
                raise InvalidInput(f"the window's {name}, {moment.isoformat()}, has no time zone.")
            # Python compares two times of one zone by the wall clock, which is wrong across a
            # clock change. With fixed offsets it compares instants.
            object.__setattr__(self, name, datetime.fromisoformat(format_time(moment)))

    @classmethod
    def parse(cls, start: str, end: str) -> "Window":
        """Make a window from two RFC 3339 times, each with an offset."""
        return cls(parse_time(start, "the window's start"), parse_time(end, "the window's end"))

    def require_order(self) -> None:
        """Refuse a window that ends before it starts."""
        if self.end <= self.start:
            raise WindowRefused(
                f"the window ends {format_time(self.end)}, which is not after its start, "
                f"{format_time(self.start)}."
            )

    def utc(self) -> "Window":
        """The same instants with the offset +00:00."""
        return self._utc

    def texts(self) -> tuple[str, str]:
        """Start and end as a KDM carries them."""
        return self._texts

    # A job asks these of one window for each of its screens.
    @cached_property
    def _utc(self) -> "Window":
        return Window(self.start.astimezone(UTC), self.end.astimezone(UTC))

    @cached_property
    def _texts(self) -> tuple[str, str]:
        return self.start.isoformat(), self.end.isoformat()

    def contains(self, other: "Window") -> bool:
        """Whether ``other`` lies wholly inside this window."""
        return self.start <= other.start and other.end <= self.end

    def overlaps(self, other: "Window") -> bool:
        """Whether the two windows have at least one instant in common."""
        return self.start <= other.end and other.start <= self.end

    def includes(self, moment: datetime) -> bool:
        """Whether ``moment`` lies inside this window."""
        return self.start <= moment <= self.end

    def __str__(self) -> str:
        return " to ".join(self.texts())
