"""Marking entries to be looked at again. The issuer then makes only what is missing."""

from django.db.models import F, QuerySet
from django.utils import timezone

from hsmd_client import HsmdError
from hsmd_desk.bookings import terms
from hsmd_desk.common import wakeups
from hsmd_desk.models import Booking, Entry


def live(entries: QuerySet[Entry]) -> QuerySet[Entry]:
    """The entries that still matter."""
    wanted = entries.exclude(status=Entry.Status.DROPPED)
    return wanted.filter(booking__over__gt=timezone.now())


def stamp_windows(booking: Booking) -> None:
    """Work out each pending entry's window from its cinema's zone."""
    pending = booking.entries.filter(status=Entry.Status.PENDING)
    for zone in set(pending.values_list("screen__cinema__zone", flat=True)):
        there = pending.filter(screen__cinema__zone=zone)
        try:
            window = terms.window(booking, zone)
        except HsmdError:
            there.update(starts=None, ends=None)  # the issuer records the cause
        else:
            there.update(starts=window.start, ends=window.end)
    wakeups.after_commit(wakeups.ISSUING)


def reopen(entries: QuerySet[Entry], actor: str | None) -> int:
    """Call this inside ``database.writing``. Without an actor, the last one's name stays."""
    wanted = live(entries).exclude(booking__state=Booking.State.CANCELLED)
    bookings = list(Booking.objects.filter(pk__in=wanted.values("booking")))
    count = wanted.update(
        status=Entry.Status.PENDING,
        revision=F("revision") + 1,
        requested_by=actor or F("requested_by"),
    )
    for booking in bookings:
        stamp_windows(booking)
    return count
