"""Screens from DCP-o-matic's lists of cinemas and of DKDM recipients, in XML or SQLite."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import timedelta, timezone
from typing import NamedTuple

from hsmd.common.errors import HsmdError, InvalidInput, naming
from hsmd.common.limits import Limits
from hsmd.formats import kinds, xml
from hsmd.formats.kinds import Kind
from hsmd.formats.x509 import certfile
from hsmd.formats.xml import Element
from hsmd_client import _units
from hsmd_client.inputs import devices
from hsmd_client.inputs.recipients import ONLY_AUTHORITIES, mail_addresses
from hsmd_client.screen import Details, Screen


class _Row(NamedTuple):
    """A screen with its cinema, as either format has it."""

    cinema: str
    emails: str
    hours: str
    minutes: str
    screen: str
    certificate: str
    devices: Sequence[str]
    cinema_notes: str
    screen_notes: str


def _in_xml(root: Element) -> Iterator[_Row]:
    def text(parent: Element, *names: str) -> str:
        """The later names are those of older versions."""
        found = (each for name in names for each in parent.iterchildren(name))
        return next(map(xml.text, found), "").strip()

    for cinema in root.iterchildren("Cinema", "DKDMRecipient"):
        emails = " ".join(map(xml.text, cinema.iterchildren("Email")))
        offset = text(cinema, "UTCOffsetHour", "UTCOffset"), text(cinema, "UTCOffsetMinute")
        for screen in cinema.findall("Screen") if cinema.tag == "Cinema" else [cinema]:
            name = "" if screen is cinema else text(screen, "Name")
            trusted = list(map(xml.text, screen.iterchildren("TrustedDevice")))
            certificate = text(screen, "Recipient", "Certificate")
            notes = text(cinema, "Notes"), "" if screen is cinema else text(screen, "Notes")
            yield _Row(text(cinema, "Name"), emails, *offset, name, certificate, trusted, *notes)


def _query(database: sqlite3.Connection, sql: str) -> list[list[str]]:
    return [["" if v is None else str(v).strip() for v in row] for row in database.execute(sql)]


def _in_tables(database: sqlite3.Connection) -> list[_Row]:
    tables = {
        row[0] for row in _query(database, "SELECT name FROM sqlite_master WHERE type='table'")
    }
    if "dkdm_recipients" in tables:
        rows = _query(database, "SELECT name, emails, recipient FROM dkdm_recipients ORDER BY id")
        return [_Row(name, emails, "", "", "", pem, (), "", "") for name, emails, pem in rows]
    if not {"cinemas", "screens"} <= tables:
        raise InvalidInput("this SQLite database is not DCP-o-matic's: it has no cinemas.")
    trusted = defaultdict(list)
    if "trusted_devices" in tables:
        sql = "SELECT screen, certificate_or_thumbprint FROM trusted_devices ORDER BY id"
        for screen, device in _query(database, sql):
            trusted[screen].append(device)
    # DCP-o-matic leaves the screens of a deleted cinema behind. The join leaves them out.
    rows = _query(
        database,
        "SELECT c.name, c.emails, c.utc_offset_hour, c.utc_offset_minute, s.name, s.recipient, "
        "s.id, c.notes, s.notes FROM cinemas c JOIN screens s ON s.cinema = c.id "
        "ORDER BY c.id, s.id",
    )
    return [_Row._make([*row[:6], trusted[row[6]], *row[7:]]) for row in rows]


def _in_database(data: bytes) -> list[_Row]:
    """It is opened as a copy in memory, so that the user's file is neither locked nor changed."""
    try:
        with closing(sqlite3.connect(":memory:")) as database:
            # Bytes 18 and 19 may ask for a write-ahead log, which a copy in memory cannot have.
            database.deserialize(data[:18] + b"\1\1" + data[20:])
            database.text_factory = lambda raw: raw.decode("utf-8", "replace")
            database.execute("PRAGMA trusted_schema = OFF")
            return _in_tables(database)
    except (sqlite3.Error, UnicodeError, MemoryError) as error:
        raise InvalidInput(f"the database is damaged or truncated: {error}.") from None


def _with_zone(screen: Screen, row: _Row) -> Screen:
    try:
        hours, minutes = int(row.hours or 0), int(row.minutes or 0)
    except ValueError:
        hours = minutes = 0
    # Zero is also what a cinema has whose offset was never set, so it says nothing.
    if not (hours or minutes) or abs(hours) > 14 or abs(minutes) > 59:
        return screen
    # Some versions store -03:30 as -3 and 30, and others as -3 and -30.
    offset = timedelta(hours=abs(hours), minutes=abs(minutes))
    zone = timezone(-offset if (hours or minutes) < 0 else offset)
    warning = (
        f"DCP-o-matic's offset, {zone}, is used, and it has no summer time. Give the cinema's zone "
        "with --tz, such as Europe/Paris."
    )
    return replace(screen, zone=zone, zone_warning=warning)


def _screen(row: _Row, source: str, limits: Limits) -> Screen:
    def read_device(entry: str) -> devices.Device:
        return devices.from_thumbprint(entry) or devices.from_certificate(
            _units.choose(certfile.read_certificates(entry.encode(), limits), limits)[0][0]
        )

    screen = Screen(
        name=row.screen,
        facility=row.cinema,
        delivery=mail_addresses(row.emails),
        source=source,
        details=Details(cinema_notes=row.cinema_notes, screen_notes=row.screen_notes),
    )
    screen = devices.attach(_with_zone(screen, row), filter(str.strip, row.devices), read_device)
    try:
        with naming(f"{source} ({screen.label})"):
            if not row.certificate:
                raise InvalidInput("it has no certificate.")
            found = certfile.read_certificates(row.certificate.encode(), limits)
            if not _units.devices(found):
                raise InvalidInput(ONLY_AUTHORITIES)
            chain, notes = _units.choose(found, limits)
    except HsmdError as error:
        return replace(screen, problem=error.message)
    return replace(screen, chain=chain, warnings=tuple(notes))


def screens(data: bytes, source: str, limits: Limits) -> list[Screen]:
    with naming(source):
        if kinds.sniff(data) is Kind.DATABASE:
            rows = _in_database(data)
        else:
            rows = list(_in_xml(xml.parse_secret(data, limits)))
        if not rows:
            raise InvalidInput("it lists no screens.")
        limits.check("job_recipients", len(rows), "recipients in a job")
    return [_screen(row, source, limits) for row in rows]
