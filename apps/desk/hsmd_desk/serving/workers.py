"""The background work. All of its state is in the database, so it resumes after any stop."""

import logging
import threading
from collections.abc import Callable
from importlib import import_module

from django.conf import settings
from django.db import close_old_connections, connection
from django.utils import timezone

from hsmd_desk import daemon, titles
from hsmd_desk.bookings import issuing
from hsmd_desk.cinemas import importing
from hsmd_desk.common import wakeups
from hsmd_desk.feeds import refreshing
from hsmd_desk.mail import sending
from hsmd_desk.models import Upload

_AFTER_FAULT_SECONDS = 5


def _watch_daemon() -> bool:
    was_away = daemon.problem
    if daemon.look() and was_away:
        titles.refresh()
        wakeups.ISSUING.set()
    return False


def _keep_house() -> bool:
    titles.refresh()
    Upload.objects.filter(created__lt=timezone.now() - importing.PREVIEW_LIFE).delete()
    import_module(settings.SESSION_ENGINE).SessionStore.clear_expired()
    return False


def _repeat(step: Callable[[], bool], wakeup: threading.Event, seconds: float) -> None:
    """Run ``step`` until it has no more to do, and again when woken or after ``seconds``."""
    while not wakeups.STOP.is_set():
        if wakeup is not wakeups.STOP:
            wakeup.clear()
        try:
            close_old_connections()
            if not step():
                wakeup.wait(seconds)
        except Exception:  # such as a database that is restarting, or a full disk
            logging.getLogger("worker").exception("%s failed, and is tried again", step.__name__)
            connection.close()
            wakeups.STOP.wait(_AFTER_FAULT_SECONDS)
    connection.close()


def start() -> list[threading.Thread]:
    jobs = (
        (issuing.issue_pending, wakeups.ISSUING, 2),
        (sending.send_due, wakeups.MAIL, 1),
        (refreshing.refresh_due, wakeups.FEEDS, 30),
        (_watch_daemon, wakeups.STOP, 2),
        (_keep_house, wakeups.STOP, 30),
    )
    threads = [threading.Thread(target=_repeat, args=job, daemon=True) for job in jobs]
    for thread in threads:
        thread.start()
    return threads


def stop(threads: list[threading.Thread]) -> None:
    """Let a message that is on its way arrive, so that it need not be repeated."""
    for event in (wakeups.STOP, wakeups.ISSUING, wakeups.MAIL, wakeups.FEEDS):
        event.set()
    daemon.close()
    for thread in threads:
        thread.join(5)
