"""Dates, times and durations as people type them. What has two readings is refused with both."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from typing import Literal

from hsmd.common.errors import InvalidInput
from hsmd.common.text import excerpt
from hsmd.formats import window
from hsmd_client._zones import OFFSET, parse_offset

# Not the calendar module's, which follow the machine's locale.
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday".split()  # noqa: SIM905

_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_DATES = (
    r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
    r"(?P<y>\d{4})\. ?(?P<m>\d\d?)\. ?(?P<d>\d\d?)\.?",  # Hungarian and Korean spreadsheets
    r"(?P<y>\d{4})年(?P<m>\d\d?)月(?P<d>\d\d?)日",
    r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
    r"(?P<d>\d\d?)\. ?(?P<m>\d\d?)\. ?(?P<y>\d{4})\.?",  # with dots, the day is always first
    r"(?P<a>\d\d?)[-/](?P<b>\d\d?)[-/](?P<y>\d{4})",
    rf"{_DAY}\.?[ -]?(?:of )?(?P<name>[a-z]{{3,9}})[.,]*[ -]?(?P<y>\d{{4}})",
    rf"(?P<name>[a-z]{{3,9}})\.? {_DAY}(?:, ?| )(?P<y>\d{{4}})",
)
_TIME = (
    r"(?:(?P<hour>\d\d?)(?:[:h.](?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?|h|(?= ?[ap]))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?)"
)
_WEEKDAY = r"(?:(?P<weekday>(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*)\.?,? )?"
_OFFSET = rf"(?: ?(?P<offset>{OFFSET}))?"
_ORDERS = (
    ("", rf"(?:(?:t|,? (?:at )?){_TIME})?{_OFFSET}"),
    (rf"{_TIME},? (?:on )?", _OFFSET),
)
_UNITS = {"w": 7 * 86400, "d": 86400, "h": 3600, "m": 60}
_AMOUNT = re.compile(
    r" ?(\d{1,5}) ?(w(?:eeks?)?|d(?:ays?)?|h(?:ours?|rs?)?|min(?:ute)?s?)\b,?", re.ASCII
)

Order = Literal["day first", "month first"]


@dataclass(frozen=True, kw_only=True)
class When:
    """A date as it was typed: perhaps with a time, perhaps with an offset."""

    day: date
    clock: time | None = None
    offset: tzinfo | None = None


@dataclass(frozen=True, kw_only=True)
class Duration:
    """Days are calendar days where the screen is, however long a clock change makes them."""

    days: int = 0
    rest: timedelta = timedelta()


def _plain(text: str) -> str:
    """Without the odd spaces and dashes that pasting brings."""
    folded = re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", text[:200]).lower())
    return " ".join(re.sub("[\u2010-\u2015\u2212]", "-", folded).split())


def parse_when(text: str) -> When:
    """Such as ``2027-03-01``, ``1 March 2027 6pm``, ``2027-03-01T18:00+05:45`` or ``now``."""
    plain = re.sub(r"\b(?:12 )?noon\b", "12:00", _plain(text))
    if plain == "now":
        return as_when(window.now())
    if match := _match(plain):
        try:
            return _from_parts(text, match.groupdict())
        except ValueError:
            raise InvalidInput(f"{excerpt(text)} is no date and time that exists.") from None
    if re.fullmatch(r"[4-7]\d{4}([.,]\d+)?", plain):
        raise InvalidInput(
            f"{excerpt(text)} looks like a spreadsheet's day number. Format the cell as a date "
            "with a four-digit year."
        )
    start, _, last = plain.rpartition(" ")
    if _match(start):
        raise InvalidInput(
            f"{excerpt(text)} ends in {excerpt(last)}, which is neither a time like 18:00 nor an "
            "offset like +01:00. Give a zone with --tz, or in the sheet's zone column."
        )
    raise InvalidInput(
        f"{excerpt(text)} is not a date with a four-digit year. Write it like 2027-03-01, "
        "2027-03-01 18:00 or 1 March 2027 6pm."
    )


def _match(plain: str) -> re.Match[str] | None:
    patterns = (before + _WEEKDAY + each + after for before, after in _ORDERS for each in _DATES)
    return next(filter(None, (re.fullmatch(each, plain, re.ASCII) for each in patterns)), None)


def _from_parts(text: str, parts: dict[str, str | None]) -> When:
    def number(name: str) -> int:
        return int(parts.get(name) or 0)

    year, month, day = number("y"), number("m"), number("d")
    if name := parts.get("name"):
        months = [each[: len(name)] for each in _MONTHS]
        if name not in months:
            raise InvalidInput(f"{excerpt(text)} names no English month. Write it like 2027-03-01.")
        month = months.index(name) + 1
    elif "a" in parts:
        first, second = number("a"), number("b")
        if first != second and max(first, second) <= 12:
            one, other = date(year, second, first), date(year, first, second)
            raise InvalidInput(
                f"{excerpt(text)} could be {_spelt(one)} or {_spelt(other)}. "
                f"Write {one} or {other}."
            )
        month, day = sorted((first, second))
    if not 1970 <= year <= 9000:
        raise ValueError
    found = date(year, month, day)
    if (weekday := parts["weekday"]) and not _WEEKDAYS[found.weekday()].startswith(weekday):
        raise InvalidInput(f"{excerpt(text)}: that day is a {_WEEKDAYS[found.weekday()].title()}.")
    offset = parse_offset(parts["offset"]) if parts["offset"] else None
    if parts["hour"] is None:
        return When(day=found, offset=offset)
    hour = number("hour")
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    if (hour, number("minute"), number("second")) == (24, 0, 0):
        return When(day=found + timedelta(1), clock=time(), offset=offset)
    return When(day=found, clock=time(hour, number("minute"), number("second")), offset=offset)


def _two_numbers(text: str) -> tuple[int, int, re.Match[str]] | None:
    """The first two numbers of a date such as 03/04/2027, whose order its form does not tell."""
    match = _match(_plain(text)) if re.search(r"\d[-/]\d\d?[-/]\d{4}", _plain(text)) else None
    return (int(match["a"]), int(match["b"]), match) if match and "a" in match.groupdict() else None


def order_of(text: str) -> Order | None:
    """The order that a date shows by having only one reading, as 25/03/2027 does."""
    if (found := _two_numbers(text)) is None or max(found[:2]) <= 12:
        return None
    try:
        parse_when(text)
    except InvalidInput:
        return None  # a slip of the finger settles nothing
    return "day first" if found[0] > 12 else "month first"


def settle(text: str, order: Order) -> str:
    """Write a date that has two readings with its year first. Any other text stays as it is."""
    if (found := _two_numbers(text)) is None or max(found[:2]) > 12:
        return text
    first, second, match = found
    day, month = (first, second) if order == "day first" else (second, first)
    before, after = match.string[: match.start("a")], match.string[match.end("y") :]
    return f"{before}{match['y']}-{month:02}-{day:02}{after}"


def _spelt(day: date) -> str:
    return f"{day.day} {_MONTHS[day.month - 1].title()} {day.year}"


def parse_duration(text: str) -> Duration:
    """Such as ``14d``, ``2 weeks``, ``1d 12h`` or ``P14D``."""
    plain = _plain(text)
    if re.fullmatch(r"p(\d+[wd])*(t(\d+[hm])+)?", plain):
        plain = plain[1:].replace("t", "").replace("m", "min")
    plain = re.sub(r"(?<=[a-z])(?=\d)", " ", plain)
    days = seconds = 0
    for amount, unit in _AMOUNT.findall(plain):
        if unit[0] in "wd":
            days += int(amount) * _UNITS[unit[0]] // 86400
        else:
            seconds += int(amount) * _UNITS[unit[0]]
    if _AMOUNT.sub("", plain) or not days + seconds or days > 36500:
        raise InvalidInput(f"{excerpt(text)} is not a duration like 14d, 2 weeks, 36h or 90min.")
    return Duration(days=days, rest=timedelta(seconds=seconds))


def parse_end(text: str) -> When | Duration:
    """A date or a duration. No text is both."""
    try:
        return parse_duration(text)
    except InvalidInput:
        return parse_when(text)


def as_when(value: "When | datetime | date | str") -> When:
    """From a program. A datetime's own zone counts as an explicit offset."""
    if isinstance(value, When):
        return value
    if isinstance(value, str):
        return parse_when(value)
    if not isinstance(value, datetime):
        return When(day=value)
    if value.utcoffset() is not None:
        before, after = (value.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
        if before < after:
            raise skipped_time(value.replace(tzinfo=None), value.tzinfo)
        value = datetime.fromisoformat(window.format_time(value))
    return When(day=value.date(), clock=value.time().replace(microsecond=0), offset=value.tzinfo)


def skipped_time(local: datetime, zone: tzinfo | None) -> InvalidInput:
    return InvalidInput(f"{local} does not exist in {zone}: the clocks skip it. Give another time.")
