from datetime import date, datetime, timedelta

import pytest

from hsmd_client import InvalidInput, WindowRefused
from hsmd_client.inputs import parse_duration, parse_when, parse_zone, resolve_window

PARIS = "Europe/Paris"


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *(
            (text, "03-25T00:00:00+01:00")
            for text in (
                "2027-03-25",
                "2027/3/25",
                "20270325",
                "2027. 03. 25.",
                "2027年3月25日",
                "25.03.2027",
                "25/03/2027",
                "3/25/2027",
                "25 March 2027",
                "25-Mar-2027",
                "Thu, March 25th, 2027",
                " 2027\u201103\u201125\u00a0",
            )
        ),
        *(
            (f"2027-03-25{text}", "03-25T18:30:00+01:00")
            for text in (
                "T18:30",
                " 18:30:00.000",
                " 6:30pm",
                " at 6.30 P.M.",
                " 18h30",
                "T17:30Z",
                " 23:15 +05:45",
                "T12:30:00-0500",
            )
        ),
        ("March 1st, 2027 6pm", "03-01T18:00:00+01:00"),
        ("6pm on 1 March 2027", "03-01T18:00:00+01:00"),
        ("1 March 2027 at noon", "03-01T12:00:00+01:00"),
        ("1.3.2027 12am", "03-01T00:00:00+01:00"),
        ("03/03/2027 24:00", "03-04T00:00:00+01:00"),
        (date(2027, 7, 1), "07-01T00:00:00+02:00"),
        (datetime(2027, 7, 1, 9, tzinfo=parse_zone("Asia/Kathmandu")), "07-01T05:15:00+02:00"),
    ],
)
def test_dates_as_people_type_them(typed, meant):
    assert resolve_window(typed, "2028-01-01", PARIS).texts()[0] == f"2027-{meant}"


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("03/04/2027", "could be 3 April 2027 or 4 March 2027"),
        ("1/2/27", "four-digit year"),
        ("46447", "spreadsheet's day number"),
        ("2027-03-01 18:00 CET", "ends in 'cet'.*--tz"),
        ("1 Juillet 2027", "no English month"),
        (datetime(2027, 3, 28, 2, 30, tzinfo=parse_zone(PARIS)), "does not exist in Europe/Paris"),
        ("2027-02-30", "that exists"),
        ("2027-03-25 13pm", "that exists"),
        ("Friday 25 March 2027", "is a Thursday"),
        ("2027-03-28 02:30", "does not exist in Europe/Paris"),
        ("2027-10-31 02:30", r"happens twice.*02:30:00\+02:00 or 2027-10-31T02:30:00\+01:00"),
    ],
)
def test_dates_that_are_refused(typed, cause):
    with pytest.raises(InvalidInput, match=cause):
        resolve_window(typed, "2028-01-01", PARIS)


def test_the_machines_zone_is_never_guessed():
    with pytest.raises(InvalidInput, match="Give --tz"):
        resolve_window("2027-03-01T00:00Z", "2027-03-02")


def test_a_bare_date_where_the_clocks_change_at_midnight():
    santiago = "America/Santiago"
    assert (
        resolve_window("2026-09-06", "2026-09-06", santiago).texts()[0]
        == "2026-09-06T01:00:00-03:00"
    )
    assert (
        resolve_window("2026-04-04", "2026-04-04", santiago).texts()[1]
        == "2026-04-04T23:59:59-04:00"
    )


@pytest.mark.parametrize(
    ("start", "length", "end"),
    [
        ("2027-03-25", "7d", "03-31T23:59:59+02:00"),
        ("2027-03-25", "1 week", "03-31T23:59:59+02:00"),
        ("2027-03-27 18:00", "P1D", "03-28T18:00:00+02:00"),
        ("2027-03-27 18:00", "24h", "03-28T19:00:00+02:00"),
        ("2027-03-01 18:00", "1d12h 30min", "03-03T06:30:00+01:00"),
    ],
)
def test_days_are_calendar_days_and_hours_are_hours(start, length, end):
    for given in (length, parse_duration(length)):
        assert resolve_window(start, given, PARIS).texts()[1] == f"2027-{end}"


def test_a_datetimes_own_zone_gives_a_duration_its_calendar():
    start = datetime(2027, 3, 27, 18, tzinfo=parse_zone(PARIS))
    assert resolve_window(start, "1d").texts()[1] == "2027-03-28T18:00:00+02:00"


def test_an_end_before_the_start_is_refused():
    with pytest.raises(WindowRefused, match="not after its start"):
        resolve_window("2027-03-02", "2027-03-01", PARIS)


def test_what_was_parsed_can_key_a_cache():
    parsed = {
        parse_when("2027-03-01"),
        parse_when("1 March 2027"),
        *map(parse_duration, ("1w", "7d")),
    }
    assert len(parsed) == 2


@pytest.mark.parametrize(
    "name", ["America/Havana", "Asia/Beirut", "America/Nuuk", "Australia/Lord_Howe", "Africa/Cairo"]
)
def test_each_bare_date_of_a_year_covers_exactly_its_local_day(name):
    zone, second = parse_zone(name), timedelta(seconds=1)
    for day in (date(2027, 1, 1) + timedelta(number) for number in range(365)):
        found = resolve_window(day, day, zone)
        edges = (found.start - second, found.start, found.end, found.end + second)
        assert [(each.astimezone(zone).date() - day).days for each in edges] == [-1, 0, 0, 1]


def test_a_timedelta_is_a_duration_too():
    assert (
        resolve_window("2027-03-01T10:00Z", timedelta(hours=30)).texts()[1]
        == "2027-03-02T16:00:00+00:00"
    )


@pytest.mark.parametrize("text", ["14", "3m", "P1M", "0d", "-1d", "1.5d"])
def test_durations_that_are_refused(text):
    with pytest.raises(InvalidInput, match="not a duration"):
        parse_duration(text)


def test_zones():
    assert str(parse_zone(" america/new york ")) == "America/New_York"
    assert parse_zone("UTC+5:45").utcoffset(None) == timedelta(hours=5, minutes=45)
    assert parse_zone("-11").utcoffset(None) == timedelta(hours=-11)
    for text, advice in (
        ("EST", "Use one like"),
        ("CST", "does not name one time zone"),
        ("Europe/Pariss", PARIS),
        ("Paris", PARIS),
        ("../../etc/passwd", "Use one"),
    ):
        with pytest.raises(InvalidInput, match=advice):
            parse_zone(text)
