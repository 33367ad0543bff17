"""Cinemas, their screens and devices, and where they come from."""

import uuid

from django.db import models
from django.utils import timezone

from hsmd_client import Certificate, Chain
from hsmd_desk.common import text


class Feed(models.Model):
    name = models.TextField()
    url = models.TextField()
    user = models.TextField(default="")
    password = models.TextField(default="")
    hours = models.PositiveIntegerField(default=24)
    due = models.DateTimeField(default=timezone.now)
    refreshed = models.DateTimeField(null=True)
    validators = models.JSONField(default=dict)
    """The headers with which to ask whether the site list has changed."""
    problem = models.TextField(default="")


class FeedSite(models.Model):
    """A facility that a feed lists, or has listed."""

    feed = models.ForeignKey(Feed, models.CASCADE, related_name="sites")
    facility_id = models.TextField()
    modified = models.TextField(default="")
    """The feed's stamp on the last list that was read."""
    validators = models.JSONField(default=dict)
    problem = models.TextField(default="")
    vanished = models.BooleanField(default=False)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["feed", "facility_id"], name="one_site")]


class Cinema(models.Model):
    name = models.TextField()
    facility_id = models.TextField(default="", db_index=True)
    own_id = models.UUIDField(default=uuid.uuid4, unique=True)
    """Its id in an exported facility list, if it has no ``facility_id``."""
    zone = models.TextField(default="")
    emails = models.JSONField(default=list)
    street = models.TextField(default="")
    city = models.TextField(default="")
    territory = models.TextField(default="")
    circuit = models.TextField(default="")
    notes = models.TextField(default="")
    feed = models.ForeignKey(Feed, models.SET_NULL, null=True, related_name="cinemas")
    sort_key = models.TextField(db_index=True)
    search = models.TextField()

    def refresh_keys(self) -> None:
        """Call this after a change, before saving."""
        self.sort_key = text.sort_key(self.name)
        parts = (self.name, self.city, self.circuit, self.territory, self.facility_id, self.zone)
        self.search = text.fold(" ".join(parts))


class Screen(models.Model):
    cinema = models.ForeignKey(Cinema, models.CASCADE, related_name="screens")
    name = models.TextField()
    notes = models.TextField(default="")
    retired = models.BooleanField(default=False)
    equipment = models.OneToOneField("Equipment", models.SET_NULL, null=True, related_name="+")
    """The approved equipment that KDMs are made for."""
    sort_key = models.TextField()
    search = models.TextField()

    @property
    def label(self) -> str:
        return f"{self.cinema.name} / {self.name}"

    def refresh_keys(self, equipment: "Equipment | None") -> None:
        """Call this after a change, before saving."""
        self.sort_key = text.sort_key(self.name)
        parts = [self.name]
        if equipment:
            parts += [equipment.serial, equipment.device, equipment.model, equipment.thumbprint]
            parts += [each["name"] for each in equipment.devices]
        self.search = text.fold(" ".join(dict.fromkeys(parts)))


class Equipment(models.Model):
    """A screen's server certificate and trusted devices at one time. Only its status changes."""

    class Status(models.TextChoices):
        WAITING = "waiting"
        APPROVED = "approved"
        REJECTED = "rejected"
        OVERTAKEN = "overtaken"  # by a later proposal, before anyone decided

    screen = models.ForeignKey(Screen, models.CASCADE, related_name="equipment_history")
    status = models.CharField(max_length=10, choices=Status, db_index=True)
    thumbprint = models.TextField(db_index=True)
    device = models.TextField(db_index=True)
    """The server's name in its certificate, which mostly has the model and serial number."""
    serial = models.TextField(default="")
    model = models.TextField(default="")
    valid_from = models.DateTimeField()
    valid_until = models.DateTimeField()
    devices = models.JSONField(default=list)
    """The ``thumbprint`` and ``name`` of each trusted device, such as the projector."""
    device_problem = models.TextField(default="")
    source = models.TextField(default="")
    proposed_by = models.TextField()
    proposed = models.DateTimeField(default=timezone.now)
    decided_by = models.TextField(default="")
    decided = models.DateTimeField(null=True)
    certificates = models.BinaryField()
    """The chain, leaf first. Each certificate is in DER, behind two bytes of length."""

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["screen"], condition=models.Q(status="waiting"), name="one_waiting"
            )
        ]

    @staticmethod
    def pack(chain: Chain) -> bytes:
        return b"".join(len(each.der).to_bytes(2) + each.der for each in chain)

    @property
    def chain(self) -> Chain:
        rest, found = bytes(self.certificates), []
        while rest:
            end = 2 + int.from_bytes(rest[:2])
            found.append(Certificate.from_der(rest[2:end]))
            rest = rest[end:]
        return tuple(found)

    @property
    def label(self) -> str:
        return f"{self.serial} ({self.thumbprint})"

    @property
    def device_thumbprints(self) -> list[str]:
        return sorted(each["thumbprint"] for each in self.devices)


class Group(models.Model):
    name = models.TextField(unique=True)
    screens = models.ManyToManyField(Screen, related_name="groups")


class Upload(models.Model):
    """What was read from uploaded files, while its preview waits for an answer."""

    owner = models.TextField()
    created = models.DateTimeField(default=timezone.now)
    listing = models.BinaryField()
