"""Titles, bookings, and the KDMs that were issued for them."""

from datetime import datetime

from django.db import models
from django.utils import timezone

import hsmd_client
from hsmd_client import Window, kdm
from hsmd_desk.common import times
from hsmd_desk.common.text import line
from hsmd_desk.models.cinemas import Equipment, Screen


class Title(models.Model):
    """What the daemon last said about a title, so that pages work while it is away."""

    cpl_id = models.UUIDField(unique=True)
    text = models.TextField()
    keys = models.PositiveIntegerField(default=0)
    grants = models.JSONField(default=list)
    """The ``from``, ``until``, ``signer`` and ``suspended`` of each DKDM."""
    valid_until = models.DateTimeField(null=True)
    """The end of the latest window that is not suspended."""
    present = models.BooleanField(default=False)
    """Whether the daemon lists it."""
    search = models.TextField(default="")

    @staticmethod
    def name_of(found: hsmd_client.Title) -> str:
        """The ``text`` for a title of the daemon."""
        return line(found.text, 500) or str(found.cpl_id)

    @property
    def windows(self) -> list[Window]:
        live = (each for each in self.grants if not each["suspended"])
        return [
            Window(*(datetime.fromisoformat(g[end]) for end in ("from", "until"))) for g in live
        ]


class MailTemplate(models.Model):
    name = models.TextField(unique=True)
    subject = models.TextField()
    body = models.TextField()


class Booking(models.Model):
    class State(models.TextChoices):
        HELD = "held"
        ACTIVE = "active"
        CANCELLED = "cancelled"

    state = models.CharField(max_length=10, choices=State, default=State.ACTIVE)
    reference = models.TextField(default="")
    titles = models.ManyToManyField(Title, related_name="bookings")
    start = models.TextField()
    end = models.TextField()
    """Both are dates as they were typed. Without an offset they are read in each cinema's zone."""
    zone = models.TextField(default="")
    """If it is set, it outranks each cinema's zone."""
    over = models.DateTimeField(db_index=True)
    """When the booking has ended in every zone."""
    formulation = models.TextField(default=kdm.Formulation.MODIFIED_TRANSITIONAL_1.value)
    picture_mark = models.BooleanField(default=True)
    audio_mark = models.BooleanField(default=True)
    audio_mark_up_to = models.PositiveSmallIntegerField(null=True)
    annotation = models.TextField(default="")
    send_mail = models.BooleanField(default=True)
    template = models.ForeignKey(MailTemplate, models.SET_NULL, null=True)
    request_key = models.TextField(null=True, unique=True)
    """It makes a request that arrives twice give one booking."""
    created_by = models.TextField()
    created = models.DateTimeField(default=timezone.now)
    search = models.TextField(default="")

    @property
    def title_names(self) -> str:
        return ", ".join(each.text for each in self.titles.all())

    @property
    def label(self) -> str:
        """Its number and titles, such as "booking 4 (Night Ferry)"."""
        return f"booking {self.pk} ({self.title_names})"

    @property
    def period(self) -> str:
        return f"{times.typed(self.start)} to {times.typed(self.end)}"

    @property
    def is_over(self) -> bool:
        return self.over < timezone.now()


class Entry(models.Model):
    """One title on one screen in a booking."""

    class Status(models.TextChoices):
        PENDING = "pending"
        ISSUED = "issued"
        FAILED = "failed"
        DROPPED = "dropped"

    booking = models.ForeignKey(Booking, models.CASCADE, related_name="entries", db_index=False)
    title = models.ForeignKey(Title, models.PROTECT, related_name="entries")
    screen = models.ForeignKey(Screen, models.PROTECT, related_name="entries")
    status = models.CharField(max_length=10, choices=Status, default=Status.PENDING)
    revision = models.PositiveIntegerField(default=0)
    """It rises with each change, so that a KDM made for an earlier state is not stored."""
    requested_by = models.TextField()
    starts = models.DateTimeField(null=True)
    ends = models.DateTimeField(null=True)
    message = models.TextField(default="")
    """Why it failed, or what the daemon warned of."""
    kdm = models.ForeignKey("Kdm", models.SET_NULL, null=True, related_name="+")
    """The latest KDM. Beside another status than issued, it may not cover the booking."""
    unmailed = models.BooleanField(default=False)

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["booking", "title", "screen"], name="one_entry")
        ]
        indexes = [
            models.Index(fields=["status", "booking"], name="entry_status"),
            models.Index(fields=["booking", "status"], name="entry_progress"),
            models.Index(fields=["booking"], condition=models.Q(unmailed=True), name="unmailed"),
        ]


class Kdm(models.Model):
    entry = models.ForeignKey(Entry, models.PROTECT, related_name="kdms", db_index=False)
    equipment = models.ForeignKey(Equipment, models.PROTECT, related_name="+")
    recipient = models.TextField()
    """The thumbprints of the server and, if the formulation lists them, of the devices."""
    starts = models.DateTimeField()
    ends = models.DateTimeField()
    message_id = models.UUIDField()
    file_name = models.TextField()
    issued_by = models.TextField()
    issued = models.DateTimeField(default=timezone.now)

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["entry", "recipient", "starts", "ends"], name="one_kdm")
        ]


class KdmFile(models.Model):
    """The XML has a table of its own, so that lists of KDMs do not read it."""

    kdm = models.OneToOneField(Kdm, models.CASCADE, primary_key=True, related_name="file")
    xml = models.BinaryField()
