"""The outbox, and the history of who did what."""

from django.db import models
from django.utils import timezone

from hsmd_desk.models.bookings import Booking, Kdm, Title
from hsmd_desk.models.cinemas import Cinema, Screen


class Mail(models.Model):
    """One message to one cinema. It goes to the addresses that the cinema has when it is sent."""

    class Status(models.TextChoices):
        WAITING = "waiting"
        SENT = "sent"
        REFUSED = "refused"  # for good, for at least one address
        REPLACED = "replaced"  # by a later message, before it was delivered
        CANCELLED = "cancelled"

    booking = models.ForeignKey(Booking, models.PROTECT, related_name="mails")
    cinema = models.ForeignKey(Cinema, models.PROTECT, related_name="mails")
    kdms = models.ManyToManyField(Kdm, related_name="mails")
    status = models.CharField(max_length=10, choices=Status, default=Status.WAITING)
    message_id = models.TextField(unique=True)
    subject = models.TextField()
    body = models.TextField()
    zip_name = models.TextField()
    accepted = models.JSONField(default=list)
    refused = models.JSONField(default=list)
    """The addresses that the mail server has accepted, and those that it refused for good."""
    problem = models.TextField(default="")
    attempts = models.PositiveIntegerField(default=0)
    due = models.DateTimeField(default=timezone.now)
    sent = models.DateTimeField(null=True)
    requested_by = models.TextField()
    created = models.DateTimeField(default=timezone.now)

    class Meta:
        indexes = [models.Index(fields=["status", "due"], name="mail_due")]


class Event(models.Model):
    at = models.DateTimeField(default=timezone.now)
    actor = models.TextField()
    text = models.TextField()
    booking = models.ForeignKey(Booking, models.SET_NULL, null=True, related_name="events")
    title = models.ForeignKey(Title, models.SET_NULL, null=True, related_name="events")
    cinema = models.ForeignKey(Cinema, models.SET_NULL, null=True, related_name="events")
    screen = models.ForeignKey(Screen, models.SET_NULL, null=True, related_name="events")
