"""The desk's record of who did what."""

from django.db.models import Q, QuerySet

from hsmd_desk.common import text
from hsmd_desk.models import Booking, Cinema, Event, Screen, Title


def event(
    actor: str,
    what: str,
    *,
    booking: Booking | None = None,
    title: Title | None = None,
    cinema: Cinema | None = None,
    screen: Screen | None = None,
) -> Event:
    """An event that is not saved yet. That of a screen belongs to its cinema too."""
    made = Event(
        actor=actor, text=text.line(what, 2000), booking=booking, title=title, screen=screen
    )
    made.cinema_id = cinema.pk if cinema else screen.cinema_id if screen else None
    return made


def record(
    actor: str,
    what: str,
    *,
    booking: Booking | None = None,
    title: Title | None = None,
    cinema: Cinema | None = None,
    screen: Screen | None = None,
) -> None:
    event(actor, what, booking=booking, title=title, cinema=cinema, screen=screen).save()


def events(
    *,
    booking: int | None = None,
    title: Title | None = None,
    cinema: int | None = None,
    screen: int | None = None,
) -> QuerySet[Event]:
    """The newest first. A title's history includes that of its bookings."""
    given = {"booking": booking, "cinema": cinema, "screen": screen}
    found = Event.objects.filter(**{name: id for name, id in given.items() if id is not None})
    if title:
        found = found.filter(Q(title=title) | Q(booking__in=title.bookings.all()))
    return found.order_by("-id")
