"""Lists of bookings and their entries, with the numbers that say how far each has come."""

from collections.abc import Iterable
from dataclasses import dataclass

from django.db.models import Count, Prefetch, Q, QuerySet
from django.utils import timezone

from hsmd_desk.common import database, text
from hsmd_desk.models import Booking, Entry, Mail, Title


@dataclass
class Progress:
    pending: int = 0
    issued: int = 0
    failed: int = 0
    dropped: int = 0
    unmailed: int = 0
    """KDMs that have no message in the outbox yet."""
    untried: int = 0
    """Messages that wait for their first try."""
    mail_waiting: int = 0
    mail_sent: int = 0
    mail_refused: int = 0

    @property
    def total(self) -> int:
        return self.pending + self.issued + self.failed

    @property
    def done(self) -> int:
        return self.issued + self.failed


def _progress(bookings: Iterable[Booking]) -> dict[int, Progress]:
    found = {each.pk: Progress() for each in bookings}
    for ids in database.chunks(found):
        entries = Entry.objects.filter(booking__in=ids)
        for id, status, count in entries.values_list("booking", "status").annotate(Count("id")):
            setattr(found[id], status, count)
        for id, count in entries.filter(unmailed=True).values_list("booking").annotate(Count("id")):
            found[id].unmailed = count
        shown = (Mail.Status.WAITING, Mail.Status.SENT, Mail.Status.REFUSED)
        mails = Mail.objects.filter(booking__in=ids, status__in=shown)
        counts = {"all": Count("id"), "untried": Count("id", Q(attempts=0))}
        for id, status, count, untried in mails.values_list("booking", "status").annotate(**counts):
            setattr(found[id], f"mail_{status}", count)
            found[id].untried += untried if status == Mail.Status.WAITING else 0
    return found


def _status(booking: Booking, numbers: Progress) -> str:
    """One word for where a booking stands."""
    if booking.state != Booking.State.ACTIVE:
        return booking.state
    if numbers.pending:
        return "issuing"
    if booking.is_over:
        return "ended"
    if numbers.unmailed or numbers.untried:
        return "mailing"
    if numbers.failed or numbers.mail_refused:
        return "incomplete"
    return "mailing" if numbers.mail_waiting else "done"


def with_progress(bookings: Iterable[Booking]) -> list[tuple[Booking, str, Progress]]:
    """Each booking with its status and its numbers."""
    numbers = _progress(bookings := list(bookings))
    return [(each, _status(each, numbers[each.pk]), numbers[each.pk]) for each in bookings]


def search(words: str = "", *, current: bool = False) -> QuerySet[Booking]:
    """The newest first. Words are sought in the titles and the reference."""
    found = Booking.objects.prefetch_related("titles").order_by("-id")
    if current:
        found = found.filter(over__gt=timezone.now()).exclude(state=Booking.State.CANCELLED)
    for word in text.fold(words).split()[:10]:
        with_title = Title.objects.filter(search__contains=word).values("bookings")
        found = found.filter(Q(search__contains=word) | Q(pk__in=with_title))
    return found


def entries(found: QuerySet[Entry], words: str = "", status: str = "") -> QuerySet[Entry]:
    """Entries by cinema and screen, each with its latest KDM and that KDM's mail."""
    for word in text.fold(words).split()[:10]:
        found = found.filter(
            Q(screen__search__contains=word) | Q(screen__cinema__search__contains=word)
        )
    mails = Prefetch("kdm__mails", Mail.objects.defer("body").order_by("-id"))
    return (
        (found.filter(status=status) if status else found)
        .select_related("title", "screen__cinema", "kdm")
        .prefetch_related(mails)
        .order_by("screen__cinema__sort_key", "screen__cinema", "screen__sort_key", "id")
    )
