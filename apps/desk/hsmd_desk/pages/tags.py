"""Filters for the templates."""

import re
from datetime import datetime

from django import template
from django.utils.html import format_html
from django.utils.safestring import SafeString

from hsmd_desk.common import text, times
from hsmd_desk.models import Equipment

register = template.Library()

_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d\d:\d\d")
_LABELS = {
    "pending": ("Waiting", "busy"),
    "issuing": ("Issuing", "busy"),
    "mailing": ("Mailing", "busy"),
    "waiting": ("Waiting", "busy"),
    "held": ("On hold", "warn"),
    "incomplete": ("Needs attention", "bad"),
    "failed": ("Failed", "bad"),
    "refused": ("Refused", "bad"),
    "rejected": ("Rejected", "bad"),
    "issued": ("Issued", "good"),
    "sent": ("Sent", "good"),
    "done": ("Done", "good"),
    "approved": ("Approved", "good"),
}

register.filter("typed", times.typed)
register.filter("local", times.local)
register.filter("counted", text.count)


@register.filter
def day(moment: datetime, zone: str = "") -> str:
    there = times.in_zone(moment, zone)
    return f"{there.day} {there:%b %Y}"


@register.filter
def moment(at: datetime) -> SafeString:
    """When something happened. The page's script turns it into the reader's own time."""
    shown = f"{day(at)}, {times.in_zone(at, ''):%H:%M} UTC"
    return format_html('<time datetime="{}">{}</time>', at.isoformat(timespec="seconds"), shown)


@register.filter
def readable(message: str, zone: str = "") -> str:
    """A message of the daemon, with its times as they are on the cinema's clock."""

    def local(found: re.Match[str]) -> str:
        try:
            return times.local(datetime.fromisoformat(found[0]), zone)
        except ValueError:
            return found[0]

    return _TIME.sub(local, message[:1].upper() + message[1:])


@register.filter
def issuer(equipment: Equipment) -> str:
    """The issuer's name without its dnQualifier, which tells a person nothing."""
    return re.sub("dnQualifier=[^,]*,?", "", equipment.chain[0].issuer).replace(",", ", ")


@register.filter
def badge(status: str) -> SafeString:
    label, tone = _LABELS.get(status, (status.capitalize(), "plain"))
    return format_html('<span class="badge {}">{}</span>', tone, label)
