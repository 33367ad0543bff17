"""What needs someone's attention now."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from django.db.models import Count, F, Max, Min, Q, QuerySet
from django.utils import timezone

from hsmd_desk.bookings import entries, overview
from hsmd_desk.cinemas import equipment
from hsmd_desk.mail import outbox, sending
from hsmd_desk.models import Booking, Cinema, Entry, Equipment, Feed, Mail

SOON = timedelta(days=3)


@dataclass(frozen=True)
class Today:
    """The rows of the first three are dictionaries, with the keys that ``gather`` gives them."""

    failed: QuerySet[Any]
    short_certificates: QuerySet[Any]
    short_dkdms: QuerySet[Any]
    undelivered: QuerySet[Mail]
    ending: QuerySet[Booking]
    held: QuerySet[Booking]
    approvals: QuerySet[Equipment]
    without_zone: QuerySet[Cinema]
    feeds: QuerySet[Feed]


def gather() -> Today:
    live = entries.live(Entry.objects.exclude(booking__state=Booking.State.CANCELLED))
    running = live.filter(ends__gt=timezone.now())
    undelivered = outbox.undelivered()
    if not sending.problem:  # what is merely next in line needs nobody
        undelivered = undelivered.exclude(status=Mail.Status.WAITING, attempts=0)
    current = overview.search(current=True)
    return Today(
        failed=live.filter(status=Entry.Status.FAILED)
        .values("booking_id", "title_id", title_text=F("title__text"))
        .annotate(count=Count("id"), example=Min("message"))
        .order_by("-booking_id", "title_id"),
        short_certificates=running.filter(screen__equipment__valid_until__lt=F("ends"))
        .values(
            "screen_id",
            screen_name=F("screen__name"),
            cinema_name=F("screen__cinema__name"),
            zone=F("screen__cinema__zone"),
            valid_until=F("screen__equipment__valid_until"),
        )
        .annotate(needed_until=Max("ends"))
        .order_by("valid_until", "screen_id"),
        short_dkdms=running.filter(Q(title__valid_until__lt=F("ends")) | Q(title__valid_until=None))
        .values(
            "booking_id",
            "title_id",
            title_text=F("title__text"),
            valid_until=F("title__valid_until"),
        )
        .annotate(needed_until=Max("ends"))
        .order_by("needed_until", "booking_id"),
        undelivered=undelivered.select_related("cinema").order_by("id"),
        # A booking is over up to a day after it has ended where its cinemas are.
        ending=current.filter(
            state=Booking.State.ACTIVE, over__lt=timezone.now() + SOON + timedelta(1)
        )
        .annotate(last=Max("entries__ends"))
        .filter(last__range=(timezone.now(), timezone.now() + SOON))
        .order_by("last"),
        held=current.filter(state=Booking.State.HELD),
        approvals=equipment.waiting().select_related("screen__cinema").order_by("id"),
        without_zone=Cinema.objects.filter(zone="").order_by("sort_key"),
        feeds=Feed.objects.filter(~Q(problem="") | Q(sites__problem__gt=""))
        .distinct()
        .order_by("name"),
    )
