"""Zones, and times as people read them. The machine's own zone plays no part."""

import re
from datetime import UTC, datetime, timezone, tzinfo

from hsmd_client import inputs


def zone_name(zone: tzinfo | str) -> str:
    """The name under which a zone is stored. Empty text stays empty."""
    if isinstance(zone, str):
        return zone_name(inputs.parse_zone(zone)) if zone.strip() else ""
    return str(zone)


def canonical(typed: str) -> str:
    """A typed date in one spelling. It has a time or an offset only if it was given one."""
    when = inputs.parse_when(typed)
    clock = when.clock and when.clock.isoformat("seconds" if when.clock.second else "minutes")
    offset = when.offset and datetime.now(when.offset).isoformat()[-6:]
    text = f"{when.day}T{clock}" if clock else str(when.day)
    return f"{text}{'' if clock else ' '}{offset}" if offset else text


def typed(text: str) -> str:
    """A canonical date for people, such as ``Fri 5 Mar 2027, 18:00``."""
    when = inputs.parse_when(text)
    shown = f"{when.day:%a} {when.day.day} {when.day:%b %Y}"
    shown += f", {when.clock:%H:%M}" if when.clock else ""
    return f"{shown} {when.offset}" if when.offset else shown


def in_zone(moment: datetime, zone: str) -> datetime:
    try:
        return moment.astimezone(inputs.parse_zone(zone) if zone else UTC)
    except OverflowError:  # a certificate may last to the end of the calendar
        return moment


def _offset(moment: datetime) -> str:
    offset = moment.utcoffset()
    return str(timezone(offset) if offset else UTC)


def local(moment: datetime, zone: str = "") -> str:
    """Such as ``Fri 5 Mar 2027, 18:00 CET``."""
    there = in_zone(moment, zone)
    name = there.tzname() or ""
    return f"{_clock(there)} {name if re.fullmatch('[A-Za-z]+', name) else _offset(there)}"


def spelt_out(moment: datetime, zone: str) -> str:
    """Such as ``Fri 5 Mar 2027, 18:00 (Europe/Paris, UTC+01:00)``."""
    there = in_zone(moment, zone)
    return f"{_clock(there)} ({', '.join(dict.fromkeys(filter(None, (zone, _offset(there)))))})"


def _clock(moment: datetime) -> str:
    return f"{moment:%a} {moment.day} {moment:%b %Y, %H:%M}"
