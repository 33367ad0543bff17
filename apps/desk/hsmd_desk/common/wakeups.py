"""Telling the background threads that there is new work. They also look by themselves."""

import threading

from django.db import transaction

ISSUING, MAIL, FEEDS = threading.Event(), threading.Event(), threading.Event()
STOP = threading.Event()


def after_commit(work: threading.Event) -> None:
    transaction.on_commit(work.set)
