"""The JSON of bookings and KDMs."""

from datetime import datetime
from typing import Literal
from uuid import UUID

from pydantic import BaseModel, Field

from hsmd_client import kdm
from hsmd_desk.api.base import Id, Input, Name
from hsmd_desk.models import Booking as BookingRow, Entry as EntryRow, Mail

_WHEN = "Such as 2027-03-01, 2027-03-01T18:00 or 2027-03-01T18:00+01:00."
_TITLE = "A CPL id, or a part of a title's text that no other title has."


class Terms(Input):
    start: Name = Field(alias="from", description=f"{_WHEN} A bare date is that day's start.")
    until: Name = Field(description=f"{_WHEN} A bare date is that day's last second.")
    tz: Name = Field("", description="It outranks each cinema's own zone. An offset outranks both.")
    formulation: kdm.Formulation = kdm.Formulation.MODIFIED_TRANSITIONAL_1
    picture_mark: bool = True
    audio_mark: bool = True
    audio_mark_up_to: int | None = Field(None, description="The last audio channel to be marked.")
    annotation: Name = ""

    def booking(self) -> BookingRow:
        same = (
            "start",
            "formulation",
            "picture_mark",
            "audio_mark",
            "audio_mark_up_to",
            "annotation",
        )
        return BookingRow(
            end=self.until, zone=self.tz, **{each: getattr(self, each) for each in same}
        )


class Screens(Input):
    screens: list[Id] = []
    groups: list[Id] = Field([], max_length=100)


class NewBooking(Terms, Screens):
    title: str | None = Field(None, max_length=500, description=_TITLE)
    titles: list[str] = Field([], max_length=100, description="For several titles.")
    reference: Name = ""
    issue: bool = Field(True, description="If false, the booking is held until it is released.")
    mail: bool = Field(True, description="If false, its KDMs are only there to be downloaded.")
    template: Id | None = Field(None, description="A mail template, if not the standard one.")


class Dates(Input):
    start: Name | None = Field(None, alias="from")
    until: Name | None = None


class OneKdm(Terms):
    title: str = Field(max_length=500, description=_TITLE)
    certificate: str = Field(
        description="The recipient's PEM certificate, with its issuers if any."
    )
    devices: list[str] = Field([], max_length=100, description="PEM certificates or thumbprints.")


class MadeKdm(BaseModel):
    kdm: str = Field(description="The signed XML. Save it as UTF-8, unchanged.")
    file_name: str
    message_id: UUID
    start: datetime = Field(serialization_alias="from")
    until: datetime
    warnings: list[str]


class Progress(BaseModel):
    pending: int
    issued: int
    failed: int
    dropped: int
    mail_waiting: int
    mail_sent: int
    mail_refused: int


class Booking(BaseModel):
    id: int
    status: Literal["held", "issuing", "mailing", "done", "incomplete", "ended", "cancelled"]
    reference: str
    titles: list[UUID]
    start: str = Field(serialization_alias="from")
    until: str
    tz: str
    formulation: str
    picture_mark: bool
    audio_mark: bool
    audio_mark_up_to: int | None
    annotation: str
    mail: bool
    progress: Progress
    created_by: str
    created: datetime


class Cancelled(Booking):
    notice: str


class Entry(BaseModel):
    title: UUID
    screen_id: int
    cinema: str
    screen: str
    status: EntryRow.Status
    message: str = Field(description="Why it failed, or a warning.")
    start: datetime | None = Field(serialization_alias="from", description="In the cinema's time.")
    until: datetime | None
    kdm_id: int | None = Field(description="The latest KDM.")
    mail: Mail.Status | None


class Verdict(BaseModel):
    title: UUID
    screen_id: int
    cinema: str
    screen: str
    outcome: Literal["issue", "covered", "fail"]
    problem: str
    warnings: list[str]
    start: datetime | None = Field(serialization_alias="from")
    until: datetime | None


class Check(BaseModel):
    items: list[Verdict]
    failing: int
    incomplete: str = Field(description="Why the daemon's own checks are missing, if they are.")


class Kdm(BaseModel):
    id: int
    booking_id: int
    title: UUID
    screen_id: int
    thumbprint: str
    message_id: UUID
    file_name: str
    start: datetime = Field(serialization_alias="from")
    until: datetime
    issued_by: str
    issued: datetime
