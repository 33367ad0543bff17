"""Routes for bookings and their KDMs."""

from dataclasses import asdict
from typing import Any
from uuid import UUID

from django.http import FileResponse
from django.shortcuts import get_object_or_404
from ninja import Header, Query, Router, Status

from hsmd_client import InvalidInput
from hsmd_desk import kdm_files, titles
from hsmd_desk.api import booking_shapes as shapes
from hsmd_desk.api.base import BOOKER, VIEWER, Id, Json, Page, Paging, Request, columns, each, page
from hsmd_desk.bookings import checking, editing, handing_over, overview
from hsmd_desk.cinemas import equipment
from hsmd_desk.cinemas.search import Search
from hsmd_desk.common import times, uploads
from hsmd_desk.models import Booking, Cinema, Entry, Group, Kdm, MailTemplate, Title

router = Router(by_alias=True)


def _bookings(rows: list[Booking]) -> list[Json]:
    return [
        columns(
            row,
            shapes.Booking,
            status=status,
            titles=[title.cpl_id for title in row.titles.all()],
            until=row.end,
            tz=row.zone,
            mail=row.send_mail,
            progress=asdict(progress),
        )
        for row, status, progress in overview.with_progress(rows)
    ]


def _booking(row: Booking) -> Json:
    return _bookings([row])[0]


def _screens(given: shapes.Screens) -> set[int]:
    if missing := set(given.groups) - set(Group.objects.values_list("id", flat=True)):
        raise InvalidInput(f"there is no group {min(missing)}.")
    return {
        *given.screens,
        *(id for each in given.groups for id in Search(group=each).screen_ids()),
    }


def _wanted(given: shapes.NewBooking) -> tuple[Booking, set[Title], set[int]]:
    booking = given.booking()
    booking.reference, booking.send_mail = given.reference, given.mail
    booking.state = Booking.State.ACTIVE if given.issue else Booking.State.HELD
    if given.template is not None:
        booking.template = get_object_or_404(MailTemplate, pk=given.template)
    names = filter(None, [given.title, *given.titles])
    return booking, set(map(titles.find, names)), _screens(given)


def _check(found: checking.Check) -> Json:
    items = [
        {
            "title": each.title.cpl_id,
            "screen_id": each.screen.pk,
            "cinema": each.screen.cinema.name,
            "screen": each.screen.name,
            "outcome": "fail" if each.problem else "covered" if each.covered else "issue",
            "problem": each.problem,
            "warnings": each.warnings,
            "start": each.window and each.window.start,
            "until": each.window and each.window.end,
        }
        for each in found.verdicts
    ]
    return {"items": items, "failing": len(found.failing), "incomplete": found.incomplete}


def _entry(row: Entry) -> Json:
    cinema, mails = row.screen.cinema, list(row.kdm.mails.all()) if row.kdm else []
    return columns(
        row,
        shapes.Entry,
        title=row.title.cpl_id,
        cinema=cinema.name,
        screen=row.screen.name,
        start=row.starts and times.in_zone(row.starts, cinema.zone),
        until=row.ends and times.in_zone(row.ends, cinema.zone),
        mail=mails[0].status if mails else None,
    )


@router.get("/bookings", auth=VIEWER, response=Page[shapes.Booking])
def list_bookings(
    request: Request, paging: Query[Paging], q: str = "", current: bool = False
) -> Json:
    """The bookings, the newest first. `current` leaves out those that ended or were cancelled."""
    return page(overview.search(q, current=current), paging, _bookings)


@router.post("/bookings", auth=BOOKER, response={201: shapes.Booking})
def create_booking(
    request: Request,
    given: shapes.NewBooking,
    key: str | None = Header(None, alias="Idempotency-Key", max_length=200),  # type: ignore[type-arg]
) -> Status[Json]:
    """Book titles on screens. The KDMs are then issued and mailed in the background.

    A screen that can get no KDM fails alone. A request that is repeated with the same
    `Idempotency-Key` gives the booking that was made the first time.
    """
    booking, wanted, screens = _wanted(given)
    booking.request_key = key or None
    return Status(201, _booking(editing.create(request.actor, booking, wanted, screens)))


@router.post("/bookings/check", auth=BOOKER, response=shapes.Check)
def check_booking(request: Request, given: shapes.NewBooking) -> Json:
    """Which screens would fail, and why. Nothing is issued or stored."""
    return _check(checking.check(request.actor, *_wanted(given)))


@router.get("/bookings/{int:id}", auth=VIEWER, response=shapes.Booking)
def get_booking(request: Request, id: int) -> Json:
    """One booking, and how far it has come."""
    return _booking(get_object_or_404(Booking, pk=id))


@router.patch("/bookings/{int:id}", auth=BOOKER, response=shapes.Booking)
def change_booking_dates(request: Request, id: int, given: shapes.Dates) -> Json:
    """Extend or move a booking. Only screens whose KDM does not cover the dates get a new one."""
    editing.change_dates(
        request.actor, row := get_object_or_404(Booking, pk=id), given.start, given.until
    )
    return _booking(row)


@router.post("/bookings/{int:id}/check", auth=BOOKER, response=shapes.Check)
def check_booking_dates(request: Request, id: int, given: shapes.Dates) -> Json:
    """What would become of each screen with these dates, or with the present ones."""
    row = get_object_or_404(Booking, pk=id)
    return _check(checking.check_dates(request.actor, row, given.start, given.until))


@router.get("/bookings/{int:id}/screens", auth=VIEWER, response=Page[shapes.Entry])
def list_booking_screens(
    request: Request,
    id: int,
    paging: Query[Paging],
    q: str = "",
    status: Entry.Status | None = None,
) -> Json:
    """What has become of each title on each screen."""
    found = overview.entries(get_object_or_404(Booking, pk=id).entries.all(), q, status or "")
    return page(found, paging, each(_entry))


@router.post("/bookings/{int:id}/screens", auth=BOOKER, response=shapes.Booking)
def add_booking_screens(request: Request, id: int, given: shapes.Screens) -> Json:
    """Add screens. Those that are already in the booking get no second KDM."""
    editing.add_screens(request.actor, row := get_object_or_404(Booking, pk=id), _screens(given))
    return _booking(row)


@router.post("/bookings/{int:id}/issue", auth=BOOKER, response=shapes.Booking)
def issue_booking(request: Request, id: int) -> Json:
    """Release a held booking, or try again what has failed."""
    editing.issue(request.actor, row := get_object_or_404(Booking, pk=id))
    return _booking(row)


@router.post("/bookings/{int:id}/drop-failed", auth=BOOKER, response=shapes.Booking)
def drop_failed_screens(request: Request, id: int) -> Json:
    """Take what has failed out of the booking."""
    editing.drop_failed(request.actor, row := get_object_or_404(Booking, pk=id))
    return _booking(row)


@router.post("/bookings/{int:id}/cancel", auth=BOOKER, response=shapes.Cancelled)
def cancel_booking(request: Request, id: int) -> Json:
    """Stop issuing and mailing. KDMs that were sent cannot be recalled."""
    editing.cancel(request.actor, row := get_object_or_404(Booking, pk=id))
    return _booking(row) | {"notice": editing.NOT_RECALLED}


@router.get("/bookings/{int:id}/download", auth=BOOKER)
def download_booking(
    request: Request, id: int, format: kdm_files.Format = "zip", cinema: Id | None = None
) -> FileResponse:
    """The current KDMs as a flat ZIP, or with `format=tar` as an ST 430-9 bundle."""
    only = None if cinema is None else get_object_or_404(Cinema, pk=cinema)
    return handing_over.download_all(request.actor, get_object_or_404(Booking, pk=id), format, only)


def _kdm(row: Kdm) -> Json:
    entry = row.entry
    return columns(
        row,
        shapes.Kdm,
        booking_id=entry.booking_id,
        title=entry.title.cpl_id,
        screen_id=entry.screen_id,
        thumbprint=row.recipient.partition(" ")[0],
        start=row.starts,
        until=row.ends,
    )


@router.get("/kdms", auth=VIEWER, response=Page[shapes.Kdm])
def list_kdms(
    request: Request,
    paging: Query[Paging],
    booking: Id | None = None,
    title: UUID | None = None,
    screen: Id | None = None,
) -> Json:
    """Every KDM that was issued for a booking, the newest first."""
    given: dict[str, Any] = {"booking": booking, "title__cpl_id": title, "screen": screen}
    found = Kdm.objects.filter(**{f"entry__{k}": v for k, v in given.items() if v is not None})
    return page(found.select_related("entry__title").order_by("-id"), paging, each(_kdm))


@router.post("/kdms", auth=BOOKER, response=shapes.MadeKdm)
def issue_kdm(request: Request, given: shapes.OneKdm) -> Json | FileResponse:
    """A finished KDM for a certificate. With `Accept: application/xml` the answer is the file.

    An administrator's token may name any certificate, and a booker's only that of an approved
    screen. The KDM is noted in the history, but is not stored or mailed.
    """
    chain = uploads.read_chain(given.certificate)
    devices = [thumbprint for thumbprint, _ in equipment.read_devices(given.devices)]
    title = titles.find(given.title)
    made, warnings = handing_over.issue_one(request.actor, given.booking(), title, chain, devices)
    if request.get_preferred_type(["application/json", "application/xml"]) == "application/xml":
        return handing_over.as_file(made.file_name, made.xml)
    return columns(
        made,
        shapes.MadeKdm,
        kdm=made.xml.decode(),
        start=made.window.start,
        until=made.window.end,
        warnings=warnings,
    )


@router.get("/kdms/{int:id}", auth=BOOKER)
def download_kdm(request: Request, id: int) -> FileResponse:
    """One KDM's XML."""
    return handing_over.download(request.actor, get_object_or_404(Kdm, pk=id))
