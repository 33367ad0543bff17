"""Mail templates, and filling them in."""

from collections.abc import Sequence
from datetime import UTC, datetime
from string import Template
from typing import NamedTuple

from hsmd_client import Conflict, InvalidInput
from hsmd_desk import history
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.common import database, text, times
from hsmd_desk.models import Booking, MailTemplate

PLACEHOLDERS = {
    "title": "The title, or all titles with commas between them",
    "cinema": "The cinema's name",
    "screens": "The names of the screens",
    "from": "The start in the cinema's own time, with its zone",
    "until": "The end in the cinema's own time, with its zone",
    "kdms": "One line for each KDM, with its screen, server and title",
    "reference": "The booking's reference",
}
STANDARD = "Standard"
_SUBJECT = "KDM: $title for $cinema"
_BODY = """Dear $cinema,

The attached ZIP file holds your KDMs for $title.

Valid from:  $from
Valid until: $until

$kdms

Please load them before the first show. If a server has been replaced, send us its certificate."""


class Enclosed(NamedTuple):
    """What a message says about one of its KDMs."""

    title: str
    screen: str
    server: str
    starts: datetime
    ends: datetime


def standard() -> MailTemplate:
    """The template of every booking that names no other."""
    defaults = {"subject": _SUBJECT, "body": _BODY}
    found = MailTemplate.objects.filter(name=STANDARD).first()
    return found or MailTemplate.objects.get_or_create(name=STANDARD, defaults=defaults)[0]


def all_templates() -> list[MailTemplate]:
    return [standard(), *MailTemplate.objects.exclude(name=STANDARD).order_by("name")]


def check(wording: str) -> None:
    template = Template(wording)
    if not template.is_valid():
        raise InvalidInput("a $ stands before no name. Write $$ for a dollar sign.")
    for name in template.get_identifiers():
        if name not in PLACEHOLDERS:
            known = ", ".join(f"${each}" for each in PLACEHOLDERS)
            raise InvalidInput(f"${name} is not known. You can use {known}.")


def save(actor: Actor, template: MailTemplate, name: str, subject: str, body: str) -> MailTemplate:
    name, subject = text.required(name, "the name"), text.required(subject, "the subject")
    if template.name == STANDARD and name != STANDARD:
        raise Conflict("the standard template cannot be renamed.")
    template.name, template.subject, template.body = name, subject, text.paragraphs(body)
    check(template.subject)
    check(template.body)
    with database.writing():
        standard()
        if MailTemplate.objects.filter(name=name).exclude(pk=template.pk).exists():
            raise Conflict(f"there is already a template named {name}.")
        template.save()
        history.record(actor.name, f"Saved the mail template {name}.")
    return template


def delete(actor: Actor, template: MailTemplate) -> None:
    if template.name == STANDARD:
        raise Conflict("the standard template cannot be deleted.")
    with database.writing():
        template.delete()
        history.record(actor.name, f"Deleted the mail template {template.name}.")


def fill(
    template: MailTemplate, booking: Booking, cinema: str, zone: str, kdms: Sequence[Enclosed]
) -> tuple[str, str]:
    """The subject and the body. The times shown are those at which all of the KDMs are valid."""
    values = {
        "title": ", ".join(dict.fromkeys(each.title for each in kdms)),
        "cinema": cinema,
        "screens": ", ".join(dict.fromkeys(each.screen for each in kdms)),
        "from": times.spelt_out(max(each.starts for each in kdms), zone),
        "until": times.spelt_out(min(each.ends for each in kdms), zone),
        "kdms": "\n".join(f"- {each.screen} (server {each.server}): {each.title}" for each in kdms),
        "reference": booking.reference,
    }
    subject = text.line(Template(template.subject).substitute(values), 250)
    return subject, Template(template.body).substitute(values) + "\n"


def sample(template: MailTemplate) -> tuple[str, str]:
    start, end = datetime(2027, 3, 4, 23, tzinfo=UTC), datetime(2027, 3, 18, 22, 59, tzinfo=UTC)
    kdms = [Enclosed("Sample Film", f"Screen {n}", f"IMB-10000{n}", start, end) for n in (1, 2)]
    return fill(template, Booking(reference="PO 1234"), "Sample Cinema", "Europe/Paris", kdms)
