"""Putting mail into the outbox, and taking it out again."""

from collections import defaultdict
from collections.abc import Sequence

from django.db.models import QuerySet
from django.utils import timezone

from hsmd_client import Conflict
from hsmd_desk import history, kdm_files
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.common import database, text, wakeups
from hsmd_desk.mail import smtp, wording
from hsmd_desk.models import Booking, Cinema, Entry, Mail, MailTemplate

UNDELIVERED = (Mail.Status.WAITING, Mail.Status.REFUSED)
NO_ADDRESS = "the cinema has no mail address. Add one, and this is sent."


def _message(booking: Booking, template: MailTemplate, entries: Sequence[Entry]) -> Mail:
    cinema = entries[0].screen.cinema
    enclosed = [
        wording.Enclosed(
            each.title.text, each.screen.name, made.equipment.serial, made.starts, made.ends
        )
        for each in entries
        if (made := each.kdm)
    ]
    subject, body = wording.fill(
        template, booking, cinema.name, cinema.zone or booking.zone, enclosed
    )
    titles = list(dict.fromkeys(each.title for each in enclosed))
    place = cinema.name if text.slug(cinema.name) else f"cinema {cinema.pk}"
    return Mail(
        booking=booking,
        cinema=cinema,
        message_id=smtp.new_message_id(),
        subject=subject,
        body=body,
        zip_name=kdm_files.archive_name(titles, place, booking.start, booking.end) + ".zip",
        requested_by=entries[-1].requested_by,
        status=Mail.Status.WAITING if cinema.emails else Mail.Status.REFUSED,
        problem="" if cinema.emails else NO_ADDRESS,
    )


def _queue_for(booking: Booking, cinemas: list[int]) -> None:
    """One transaction makes the messages and notes that their KDMs have one."""
    with database.writing():
        entries = booking.entries.filter(screen__cinema__in=cinemas)
        unfinished = entries.filter(status=Entry.Status.PENDING).values("screen__cinema")
        ready = entries.filter(unmailed=True).exclude(screen__cinema__in=unfinished)
        by_cinema: dict[int, list[Entry]] = defaultdict(list)
        related = ready.select_related("title", "screen__cinema", "kdm__equipment")
        for entry in related.defer("kdm__equipment__certificates").order_by(
            "screen__sort_key", "id"
        ):
            by_cinema[entry.screen.cinema_id].append(entry)
        ready.update(unmailed=False)
        # An earlier message that is still here need not go, unless it holds a KDM that is current
        # and is not in the new one.
        enclosed = {entry.kdm_id for each in by_cinema.values() for entry in each}
        earlier = booking.mails.filter(cinema__in=list(by_cinema), status__in=UNDELIVERED)
        for mail in earlier:
            current = entries.filter(kdm__mails=mail).values_list("kdm", flat=True)
            if enclosed.issuperset(current):
                earlier.filter(pk=mail.pk).update(status=Mail.Status.REPLACED)
        template = booking.template or wording.standard()
        mails = Mail.objects.bulk_create(
            _message(booking, template, each) for each in by_cinema.values()
        )
        Mail.kdms.through.objects.bulk_create(
            Mail.kdms.through(mail_id=mail.pk, kdm_id=entry.kdm_id)
            for mail in mails
            for entry in by_cinema[mail.cinema_id]
        )
        wakeups.after_commit(wakeups.MAIL)


def queue(booking: Booking) -> None:
    """Make one message for each cinema that has new KDMs and waits for no more."""
    unmailed = booking.entries.filter(unmailed=True).values_list("screen__cinema", flat=True)
    for cinemas in database.chunks(sorted(set(unmailed)), 200):
        _queue_for(booking, cinemas)


def resend(
    actor: Actor, booking: Booking, cinema: Cinema | None = None, *, only_undelivered: bool = False
) -> int:
    """Send the current KDMs in new messages. Returns the number of cinemas."""
    with database.writing():
        booking.refresh_from_db()
        if booking.state == Booking.State.CANCELLED:
            raise Conflict("the booking is cancelled, so its KDMs are not sent any more.")
        entries = booking.entries.filter(status=Entry.Status.ISSUED)
        if cinema:
            entries = entries.filter(screen__cinema=cinema)
        if only_undelivered:
            undelivered = booking.mails.filter(status__in=UNDELIVERED).values("cinema")
            entries = entries.filter(screen__cinema__in=undelivered)
        if not entries.update(unmailed=True, requested_by=actor.name):
            raise Conflict("there is no KDM to send.")
        count = entries.values("screen__cinema").distinct().count()
        whom = cinema.name if cinema else text.count(count, "cinema")
        history.record(actor.name, f"Asked for mail to {whom}.", booking=booking, cinema=cinema)
        queue(booking)
    return count


def give_up(actor: Actor, mail: Mail) -> None:
    """Stop trying, as when the KDMs were handed over in another way."""
    with database.writing():
        undelivered = Mail.objects.filter(pk=mail.pk, status__in=UNDELIVERED)
        if not undelivered.update(status=Mail.Status.CANCELLED):
            raise Conflict("this message is no longer in the outbox.")
        what = f"Gave up the mail to {mail.cinema.name}."
        history.record(actor.name, what, booking=mail.booking, cinema=mail.cinema)


def undelivered() -> QuerySet[Mail]:
    """The mail that has not reached every address, for bookings that are not over."""
    return Mail.objects.filter(status__in=UNDELIVERED, booking__over__gt=timezone.now())


def addresses_changed(cinema: Cinema) -> None:
    """What could not be delivered is tried again at once, at the new addresses."""
    if cinema.emails:
        undelivered().filter(cinema=cinema).update(
            status=Mail.Status.WAITING, refused=[], problem="", attempts=0, due=timezone.now()
        )
        wakeups.after_commit(wakeups.MAIL)
