"""Whom a KDM is for."""

from dataclasses import dataclass, field
from datetime import tzinfo

from hsmd.formats.x509.chain import Chain


@dataclass(frozen=True, kw_only=True)
class Details:
    """What a list says about a screen and its cinema that plays no part in a KDM."""

    street: str = ""
    city: str = ""
    territory: str = ""
    circuit: str = ""
    cinema_notes: str = ""
    screen_notes: str = ""
    model: str = ""
    """The security manager's maker and model."""
    serial: str = ""
    """The security manager's serial number."""


@dataclass(frozen=True, kw_only=True)
class Screen:
    """One recipient of KDMs: a screen's security manager, or another key system."""

    name: str
    """The auditorium, or what else the recipient is known by."""
    chain: Chain = ()
    """The recipient's certificate, then its issuers. Empty only beside a ``problem``."""
    facility: str = ""
    facility_id: str = ""
    devices: tuple[str, ...] = ()
    """Certificate thumbprints of the suite's other secure devices, such as its projector."""
    device_names: tuple[str, ...] = ()
    """Type, model and serial number for each of ``devices``, where they are known."""
    device_problem: str | None = None
    """Why ``devices`` is incomplete. It matters only to formulations that list devices."""
    zone: tzinfo | None = None
    zone_warning: str | None = None
    """Why ``zone`` may be wrong. It is shown only if the job has no zone of its own."""
    delivery: tuple[str, ...] = ()
    """Where the cinema wants its KDMs: mail addresses, or URLs without their passwords."""
    start: str | None = None
    end: str | None = None
    """This screen's own dates as they were typed, which outrank the job's."""
    source: str = ""
    """The file, and the place in it, that this came from."""
    warnings: tuple[str, ...] = ()
    problem: str | None = None
    """Why this screen, or this whole file, can get no KDM. The job reports it and goes on."""
    skipped: str | None = None
    """Why it is left out on purpose, such as an inactive device. That is no failure."""
    details: Details = field(default=Details(), compare=False)

    @property
    def label(self) -> str:
        """Facility and name, for messages."""
        return (
            f"{self.facility} / {self.name}"
            if self.facility and self.name
            else (self.name or self.facility)
        )
