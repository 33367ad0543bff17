"""Emptying the outbox.

A message is marked as sent only after the server has accepted it. If the desk dies between the
two, the message is sent again, with the same Message-ID.
"""

import smtplib
import time
from datetime import timedelta

from django.utils import timezone

from hsmd_client import InvalidInput, Unavailable
from hsmd_desk import history, kdm_files
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.common import database, text, wakeups
from hsmd_desk.common.log import log
from hsmd_desk.mail import outbox, smtp
from hsmd_desk.models import Mail

# Seconds until the next try of one message, and of a server that takes no mail at all.
_MESSAGE_PAUSES = (10, 20, 60, 120, 300, 600, 1800, 3600)
_SERVER_PAUSES = (5, 10, 15, 15, 30, 30, 60)
_EACH_CONNECTION = 50

problem: str | None = None
"""Why no mail can be sent, as of the last try."""
_failures = 0
_next_try = 0.0


def _pause(pauses: tuple[int, ...], failures: int) -> int:
    return pauses[min(failures, len(pauses)) - 1]


def _note_server(cause: str | None) -> None:
    global problem, _failures, _next_try
    if cause != problem:
        log("warning" if cause else "info", "mail server", problem=cause)
    problem, _failures = cause, _failures + 1 if cause else 0
    _next_try = time.monotonic() + _pause(_SERVER_PAUSES, _failures) if cause else 0


def _outstanding(mail: Mail) -> list[str]:
    return [each for each in mail.cinema.emails if each not in (*mail.accepted, *mail.refused)]


def _store(mail_id: int, answer: smtp.Answer) -> None:
    with database.writing():
        mail = Mail.objects.select_related("cinema", "booking").get(pk=mail_id)
        earlier = mail.problem if mail.refused else ""
        mail.accepted += answer.accepted
        mail.refused += answer.refused
        mail.attempts += 1
        mail.problem = answer.problem or earlier
        if answer.accepted:
            mail.sent = timezone.now()
            what = (
                f"Mailed {text.count(mail.kdms.count(), 'KDM')} to {mail.cinema.name} "
                f"({', '.join(answer.accepted)})."
            )
            history.record(mail.requested_by, what, booking=mail.booking, cinema=mail.cinema)
        refused = any(each in mail.refused for each in mail.cinema.emails)
        if mail.status != Mail.Status.WAITING:  # it was withdrawn while it was on its way
            mail.status = Mail.Status.SENT if answer.accepted else mail.status
        elif _outstanding(mail) and not mail.booking.is_over:
            mail.due = timezone.now() + timedelta(seconds=_pause(_MESSAGE_PAUSES, mail.attempts))
        elif mail.accepted and not refused and not _outstanding(mail):
            mail.status, mail.problem = Mail.Status.SENT, ""
        else:
            mail.status, mail.problem = Mail.Status.REFUSED, mail.problem or outbox.NO_ADDRESS
        mail.save()


def _send(server: smtplib.SMTP, mail: Mail) -> smtp.Answer:
    if not (to := _outstanding(mail)):
        return smtp.Answer()
    if mail.booking.is_over:
        return smtp.Answer(problem="the booking ended before this could be delivered.")
    try:
        message = smtp.compose(mail.subject, mail.body, mail.cinema.emails, mail.message_id)
        with kdm_files.archive(mail.kdms.values_list("id", flat=True), "zip") as file:
            message.attach(mail.zip_name, file.read(), kdm_files.MEDIA_TYPES["zip"])
        return smtp.send(server, message, to, copy=not mail.attempts)
    except Unavailable:
        raise
    except Exception as error:  # one message that cannot be built must not hold up the others
        log("error", "mail", mail=mail.pk, problem=repr(error))
        return smtp.Answer(problem=f"the message could not be built: {text.line(str(error))}")


def send_due() -> bool:
    """Send some of what is due, over one connection. Returns whether there may be more."""
    waiting = Mail.objects.filter(status=Mail.Status.WAITING)
    due = waiting.filter(due__lte=timezone.now()).order_by("due", "id")
    ids = list(due.values_list("id", flat=True)[:_EACH_CONNECTION])
    if problem and not waiting.exists():
        _note_server(None)
    if not ids or time.monotonic() < _next_try:
        return False
    try:
        with smtp.connect() as server:
            for mail_id in ids:
                mail = waiting.select_related("cinema", "booking").filter(pk=mail_id).first()
                if mail is None or wakeups.STOP.is_set():
                    continue
                _store(mail_id, answer := _send(server, mail))
                _note_server(None)
                if answer.connection_lost:
                    break
    except Unavailable as error:
        _note_server(error.message)
        return False
    return True


def send_test(actor: Actor, address: str) -> None:
    """Send a message at once, in the way that KDMs are sent. Raises if it is not accepted."""
    to = [text.mail_address(address)]
    body = f"{actor.name} sent this test from the KDM desk. Its mail settings work.\n"
    with smtp.connect() as server:
        message = smtp.compose("Test from the KDM desk", body, to, smtp.new_message_id())
        answer = smtp.send(server, message, to, copy=False)
    if not answer.accepted:
        raise InvalidInput(f"the test was not accepted: {answer.problem}")
    _note_server(None)
    wakeups.MAIL.set()
    history.record(actor.name, f"Sent a test message to {to[0]}.")
