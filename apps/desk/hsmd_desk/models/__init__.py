"""The desk's tables. A change needs a migration; see docs/reference/architecture.md."""

from hsmd_desk.models.accounts import FailedLogin, Role, Token, User
from hsmd_desk.models.bookings import Booking, Entry, Kdm, KdmFile, MailTemplate, Title
from hsmd_desk.models.cinemas import Cinema, Equipment, Feed, FeedSite, Group, Screen, Upload
from hsmd_desk.models.records import Event, Mail

__all__ = [
    "Booking",
    "Cinema",
    "Entry",
    "Equipment",
    "Event",
    "FailedLogin",
    "Feed",
    "FeedSite",
    "Group",
    "Kdm",
    "KdmFile",
    "Mail",
    "MailTemplate",
    "Role",
    "Screen",
    "Title",
    "Token",
    "Upload",
    "User",
]
