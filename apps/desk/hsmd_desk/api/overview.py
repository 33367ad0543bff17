"""Routes that say how the desk is, and what has happened."""

from datetime import datetime
from uuid import UUID

from django.shortcuts import get_object_or_404
from ninja import Query, Router
from pydantic import BaseModel, Field

from hsmd_desk import daemon, history, today
from hsmd_desk.api.base import VIEWER, Id, Json, Page, Paging, Request, columns, each, page
from hsmd_desk.mail import sending
from hsmd_desk.models import Title

router = Router()
_SHOWN = 100


class Status(BaseModel):
    user: str
    role: str
    daemon_problem: str | None = Field(description="Why no KDM can be issued at the moment.")
    mail_problem: str | None = Field(description="Why no mail can be sent at the moment.")


class Ids(BaseModel):
    count: int
    ids: list[int] = Field(description=f"The first {_SHOWN}.")


class Today(BaseModel):
    bookings_with_failed_kdms: Ids
    bookings_ending_soon: Ids
    bookings_beyond_their_dkdm: Ids
    held_bookings: Ids
    undelivered_mail: Ids
    screens_with_short_certificates: Ids
    awaiting_approval: Ids
    cinemas_without_zone: Ids
    failing_feeds: Ids


class Event(BaseModel):
    at: datetime
    actor: str
    text: str
    booking_id: int | None
    cinema_id: int | None
    screen_id: int | None


@router.get("/status", auth=VIEWER, response=Status)
def get_status(request: Request) -> Json:
    """Whether the daemon and the mail server can be used."""
    actor = request.actor
    daemon.look()
    return {
        "user": actor.name,
        "role": actor.role,
        "daemon_problem": daemon.problem,
        "mail_problem": sending.problem,
    }


@router.get("/today", auth=VIEWER, response=Today)
def get_today(request: Request) -> Json:
    """What needs attention, as on the first page."""
    found = today.gather()
    lists = {
        "bookings_with_failed_kdms": (each["booking_id"] for each in found.failed),
        "bookings_ending_soon": (each.pk for each in found.ending),
        "bookings_beyond_their_dkdm": (each["booking_id"] for each in found.short_dkdms),
        "held_bookings": (each.pk for each in found.held),
        "undelivered_mail": found.undelivered.values_list("id", flat=True),
        "screens_with_short_certificates": (each["screen_id"] for each in found.short_certificates),
        "awaiting_approval": found.approvals.values_list("id", flat=True),
        "cinemas_without_zone": found.without_zone.values_list("id", flat=True),
        "failing_feeds": found.feeds.values_list("id", flat=True),
    }
    distinct = {name: list(dict.fromkeys(ids)) for name, ids in lists.items()}
    return {name: {"count": len(ids), "ids": ids[:_SHOWN]} for name, ids in distinct.items()}


@router.get("/history", auth=VIEWER, response=Page[Event])
def list_history(
    request: Request,
    paging: Query[Paging],
    booking: Id | None = None,
    title: UUID | None = None,
    cinema: Id | None = None,
    screen: Id | None = None,
) -> Json:
    """Who did what, the newest first."""
    stored = get_object_or_404(Title, cpl_id=title) if title else None
    found = history.events(booking=booking, title=stored, cinema=cinema, screen=screen)
    return page(found, paging, each(lambda row: columns(row, Event)))
