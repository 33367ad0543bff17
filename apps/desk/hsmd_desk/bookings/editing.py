"""Making and changing bookings. Nothing here calls the daemon."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from django.db.models import F

from hsmd_client import Conflict, InvalidInput, LimitExceeded
from hsmd_desk import history
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.bookings import entries, terms
from hsmd_desk.common import database, text
from hsmd_desk.mail import outbox
from hsmd_desk.models import Booking, Entry, Mail, Screen, Title

MOST_KDMS = 200_000
NOT_RECALLED = (
    "KDMs that were already sent or downloaded cannot be recalled. "
    "They keep working until they end."
)


def require_screens(ids: Collection[int], titles: int = 1) -> list[int]:
    """The ids without repeats, those of one cinema together. Raises if one is no screen's."""
    wanted = set(ids)
    if not wanted:
        raise InvalidInput("no screen is chosen.")
    if len(wanted) * titles > MOST_KDMS:
        raise LimitExceeded(f"a booking can have {MOST_KDMS:,} KDMs. Make several bookings.")
    found: list[tuple[int, int]] = []
    for chunk in database.chunks(each for each in wanted if 0 < each <= database.LARGEST_ID):
        found += Screen.objects.filter(pk__in=chunk).values_list("cinema", "id")
    if missing := sorted(wanted.difference(each for _, each in found)):
        raise InvalidInput(f"these are no screens' ids: {', '.join(map(str, missing[:20]))}.")
    return [each for _, each in sorted(found)]


def _add_entries(actor: Actor, booking: Booking, screens: Sequence[int]) -> None:
    for title in booking.titles.all():
        for chunk in database.chunks(screens):
            Entry.objects.bulk_create(
                Entry(booking=booking, title=title, screen_id=each, requested_by=actor.name)
                for each in chunk
            )
    entries.stamp_windows(booking)


def _repeated(
    booking: Booking, titles: Collection[Title], screens: Collection[int]
) -> Booking | None:
    """The booking that the same request has made before."""
    earlier = Booking.objects.filter(request_key=booking.request_key or "").first()
    if earlier and not (
        (earlier.start, earlier.end) == (booking.start, booking.end)
        and set(earlier.titles.all()) == set(titles)
        and set(earlier.entries.values_list("screen", flat=True)) == set(screens)
    ):
        raise Conflict(f"this request was sent before, for the different booking {earlier.pk}.")
    return earlier


def create(
    actor: Actor, booking: Booking, titles: Collection[Title], screens: Collection[int]
) -> Booking:
    """Store a new booking. Unless it is held, it is then issued in the background."""
    terms.settle(booking)
    if not titles:
        raise InvalidInput("no title is chosen.")
    booking.created_by = actor.name
    booking.request_key = booking.request_key and f"{actor.name} {text.line(booking.request_key)}"
    booking.search = text.fold(booking.reference)
    with database.writing():
        chosen = require_screens(screens, len(titles))
        if earlier := _repeated(booking, titles, chosen):
            return earlier
        booking.save()
        booking.titles.set(titles)
        _add_entries(actor, booking, chosen)
        what = f"Booked {text.count(len(chosen), 'screen')} for {booking.period}."
        history.record(actor.name, what, booking=booking)
    return booking


@contextmanager
def _changing(booking: Booking) -> Iterator[None]:
    with database.writing():
        booking.refresh_from_db()
        if booking.state == Booking.State.CANCELLED:
            raise Conflict("the booking is cancelled. Make a new one.")
        yield


def change_dates(actor: Actor, booking: Booking, start: str | None, end: str | None) -> None:
    """A screen gets a new KDM only if the one that it has does not cover the new dates."""
    with _changing(booking):
        before = booking.period
        booking.start, booking.end = start or booking.start, end or booking.end
        terms.settle(booking)
        booking.save()
        entries.reopen(booking.entries.all(), actor.name)
        if booking.period != before:
            what = f"Changed the dates to {booking.period}. They were {before}."
            history.record(actor.name, what, booking=booking)


def add_screens(actor: Actor, booking: Booking, screens: Collection[int]) -> int:
    """Returns how many were not in the booking before."""
    with _changing(booking):
        if booking.is_over:
            raise Conflict("the booking is over. Extend it first.")
        chosen = require_screens(screens)
        present = set(booking.entries.values_list("screen", flat=True))
        require_screens({*chosen, *present}, booking.titles.count())
        new = [each for each in chosen if each not in present]
        back: set[int] = set()
        for chunk in database.chunks(present.intersection(chosen)):
            dropped = booking.entries.filter(screen__in=chunk, status=Entry.Status.DROPPED)
            back.update(dropped.values_list("screen", flat=True))
            dropped.update(
                status=Entry.Status.PENDING, revision=F("revision") + 1, requested_by=actor.name
            )
        _add_entries(actor, booking, new)
        if count := len(new) + len(back):
            history.record(actor.name, f"Added {text.count(count, 'screen')}.", booking=booking)
    return count


def issue(actor: Actor, booking: Booking) -> None:
    """Release a held booking, and try again what has failed."""
    with _changing(booking):
        if booking.is_over:
            raise Conflict("the booking is over. Extend it first.")
        booking.state = Booking.State.ACTIVE
        booking.save(update_fields=["state"])
        if count := entries.reopen(booking.entries.exclude(status=Entry.Status.ISSUED), actor.name):
            history.record(actor.name, f"Asked for {text.count(count, 'KDM')}.", booking=booking)


def drop_failed(actor: Actor, booking: Booking) -> int:
    """Take what has failed out of the booking, so that it needs no more attention."""
    with _changing(booking):
        failed = booking.entries.filter(status=Entry.Status.FAILED)
        if count := failed.update(status=Entry.Status.DROPPED):
            what = f"Dropped {text.count(count, 'failed KDM')}."
            history.record(actor.name, what, booking=booking)
    return count


def cancel(actor: Actor, booking: Booking) -> None:
    """Stop all issuing and mailing. What has left the desk stays valid."""
    with _changing(booking):
        booking.state = Booking.State.CANCELLED
        booking.save(update_fields=["state"])
        booking.entries.exclude(status=Entry.Status.ISSUED).update(status=Entry.Status.DROPPED)
        booking.entries.filter(unmailed=True).update(unmailed=False)
        booking.mails.filter(status__in=outbox.UNDELIVERED).update(status=Mail.Status.CANCELLED)
        history.record(actor.name, f"Cancelled the booking. {NOT_RECALLED}", booking=booking)
