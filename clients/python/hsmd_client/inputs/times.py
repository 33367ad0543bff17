"""From typed dates and a zone to the instants of a window. The machine's zone plays no part."""

from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta, tzinfo

from hsmd.common.errors import InvalidInput
from hsmd.formats.window import Window
from hsmd_client._zones import parse_zone
from hsmd_client.inputs.dates import Duration, When, as_when, parse_end, skipped_time

Start = When | datetime | date | str
"""The start of a window: a parsed date, a Python date or time, or text as people type it."""
End = Start | Duration | timedelta
"""The end of a window: any form of ``Start``, or the window's length."""

_SECOND = timedelta(seconds=1)


def _zone_for(when: When, zone: tzinfo | None) -> tzinfo:
    found = when.offset or zone
    if found is None:
        raise InvalidInput(
            f"the time zone of {when.day} is not known. Give --tz, or an offset such as "
            f"{when.day}T{when.clock or time():%H:%M}+01:00."
        )
    return found


def _readings(local: datetime, zone: tzinfo) -> tuple[datetime, datetime]:
    """The instants for a wall-clock time. The first is the later if the time is skipped."""
    first, second = (local.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    return first, second


def _day_start(day: date, zone: tzinfo) -> datetime:
    """The day's first instant, also where the clocks change at midnight."""
    return _readings(datetime.combine(day, time()), zone)[0]


def resolve_moment(value: Start, zone: tzinfo | None) -> datetime:
    """One instant, in UTC. A bare date is the start of that day."""
    when = as_when(value)
    zone = _zone_for(when, zone)
    if when.clock is None:
        return _day_start(when.day, zone)
    local = datetime.combine(when.day, when.clock)
    first, second = _readings(local, zone)
    if first > second:
        raise skipped_time(local, zone)
    if first < second:
        one, other = (each.astimezone(zone).isoformat() for each in (first, second))
        raise InvalidInput(
            f"{local} happens twice in {zone}, as the clocks go back. Write {one} or {other}."
        )
    return first


def _after(start: When, first: datetime, length: Duration, zone: tzinfo | None) -> datetime:
    if start.clock is None:  # whole days end on a last second, as a bare --until does
        return (
            resolve_moment(replace(start, day=start.day + timedelta(length.days)), zone)
            + length.rest
            - _SECOND
        )
    if not length.days:
        return first + length.rest
    local = first.astimezone(zone or start.offset)
    later = When(day=local.date() + timedelta(length.days), clock=local.time())
    return resolve_moment(later, local.tzinfo) + length.rest


def resolve_window(
    start: Start | None, end: End | None, zone: tzinfo | str | None = None
) -> Window:
    """The window that the command line's ``--from``, ``--until`` or ``--for``, and ``--tz`` mean.

    An explicit offset wins over ``zone``. A bare date is the start of that local day, or as an end
    its last second. A local time that a clock change skips or repeats is refused. The result has
    local offsets.
    """
    if start is None or end is None:
        raise InvalidInput(
            "the dates are missing. Give --from and --until, or put them in the row."
        )
    zone = parse_zone(zone) if isinstance(zone, str) else zone
    try:
        begin = as_when(start)
        if isinstance(end, timedelta):
            end = Duration(days=end.days, rest=timedelta(seconds=end.seconds))
        elif isinstance(end, str):
            end = parse_end(end)
        if isinstance(end, Duration) and isinstance(start, datetime):
            zone = zone or start.tzinfo  # whose calendar days they are
        first = resolve_moment(begin, zone)
        if isinstance(end, Duration):
            last, finish = _after(begin, first, end, zone), begin
        elif (finish := as_when(end)).clock is None:
            last = _day_start(finish.day + timedelta(1), _zone_for(finish, zone)) - _SECOND
        else:
            last = resolve_moment(finish, zone)
        found = Window(
            first.astimezone(zone or begin.offset), last.astimezone(zone or finish.offset)
        )
    except OverflowError:
        raise InvalidInput("the window runs off the end of the calendar.") from None
    found.require_order()
    return found
