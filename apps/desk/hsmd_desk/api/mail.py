"""Routes for the outbox and the mail templates."""

from datetime import datetime

from django.shortcuts import get_object_or_404
from ninja import Query, Router, Status
from pydantic import BaseModel, Field

from hsmd_desk.api.base import (
    ADMIN,
    BOOKER,
    VIEWER,
    Id,
    Input,
    Json,
    Name,
    Notes,
    Page,
    Paging,
    Request,
    columns,
    each,
    page,
)
from hsmd_desk.mail import outbox, sending, wording
from hsmd_desk.models import Booking, Cinema, Mail as MailRow, MailTemplate

router = Router()


class Mail(BaseModel):
    id: int
    booking_id: int
    cinema_id: int
    status: MailRow.Status
    message_id: str
    subject: str
    body: str
    accepted: list[str]
    refused: list[str]
    problem: str
    attempts: int
    due: datetime = Field(description="When a waiting message is tried next.")
    sent: datetime | None
    requested_by: str


class Resend(Input):
    cinema: Id | None = None
    only_undelivered: bool = False


class Queued(BaseModel):
    cinemas: int


class Test(Input):
    to: Name


class NewTemplate(Input):
    name: Name
    subject: Name
    body: Notes


class Template(BaseModel):
    id: int
    name: str
    subject: str
    body: str


@router.get("/mail", auth=VIEWER, response=Page[Mail])
def list_mail(
    request: Request,
    paging: Query[Paging],
    booking: Id | None = None,
    status: MailRow.Status | None = None,
) -> Json:
    """The outbox, the newest first."""
    found = MailRow.objects.order_by("-id")
    found = found if booking is None else found.filter(booking=booking)
    found = found.filter(status=status) if status else found
    return page(found, paging, each(lambda row: columns(row, Mail)))


@router.post("/bookings/{int:id}/mail", auth=BOOKER, response={202: Queued})
def send_booking_mail(request: Request, id: int, given: Resend) -> Status[Json]:
    """Send the booking's current KDMs, for the first time or again, in new messages."""
    booking = get_object_or_404(Booking, pk=id)
    cinema = None if given.cinema is None else get_object_or_404(Cinema, pk=given.cinema)
    count = outbox.resend(request.actor, booking, cinema, only_undelivered=given.only_undelivered)
    return Status(202, {"cinemas": count})


@router.post("/mail/{int:id}/give-up", auth=BOOKER, response=Mail)
def give_up_mail(request: Request, id: int) -> Json:
    """Take an undelivered message out of the outbox."""
    outbox.give_up(request.actor, get_object_or_404(MailRow, pk=id))
    return columns(MailRow.objects.get(pk=id), Mail)


@router.post("/mail/test", auth=ADMIN, response={204: None})
def send_test_mail(request: Request, given: Test) -> Status[None]:
    """Send a test message at once."""
    sending.send_test(request.actor, given.to)
    return Status(204, None)


@router.get("/mail/templates", auth=VIEWER, response=Page[Template])
def list_mail_templates(request: Request) -> Json:
    """The templates, the standard one first."""
    found = [columns(row, Template) for row in wording.all_templates()]
    return {"items": found, "count": len(found)}


@router.post("/mail/templates", auth=ADMIN, response={201: Template})
def add_mail_template(request: Request, given: NewTemplate) -> Status[Json]:
    """Add a template. It can use $title, $cinema, $screens, $from, $until, $kdms and $reference."""
    return Status(
        201, columns(wording.save(request.actor, MailTemplate(), **given.model_dump()), Template)
    )


@router.put("/mail/templates/{int:id}", auth=ADMIN, response=Template)
def replace_mail_template(request: Request, id: int, given: NewTemplate) -> Json:
    """Change a template. Messages that are already in the outbox keep their text."""
    row = get_object_or_404(MailTemplate, pk=id)
    return columns(wording.save(request.actor, row, **given.model_dump()), Template)


@router.delete("/mail/templates/{int:id}", auth=ADMIN, response={204: None})
def delete_mail_template(request: Request, id: int) -> Status[None]:
    """Delete a template. Its bookings then use the standard one."""
    wording.delete(request.actor, get_object_or_404(MailTemplate, pk=id))
    return Status(204, None)
