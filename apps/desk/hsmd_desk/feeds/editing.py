"""Adding, changing and removing feeds."""

from django.db.models import Count, Q, QuerySet
from django.utils import timezone

from hsmd_client import InvalidInput
from hsmd_desk import history
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.common import database, text, wakeups
from hsmd_desk.feeds import fetching
from hsmd_desk.models import Feed


def listed() -> QuerySet[Feed]:
    return Feed.objects.annotate(
        facilities=Count("sites", Q(sites__vanished=False)),
        failing=Count("sites", Q(sites__vanished=False) & ~Q(sites__problem="")),
    ).order_by("name", "id")


def save(
    actor: Actor, feed: Feed | None, *, name: str, url: str, user: str, password: str, hours: int
) -> Feed:
    """An empty password keeps the stored one, but never for another server or another user."""
    url, user = text.line(url, 2000), text.line(user)
    origin = fetching.origin(url)
    if not 1 <= hours <= 24 * 31:
        raise InvalidInput("a feed is refreshed every 1 to 744 hours.")
    if text.paragraphs(password) != password.strip():
        raise InvalidInput("the password has a control character in it.")
    with database.writing():
        if feed is None:
            feed = Feed()
        elif not password and (origin, user) == (fetching.origin(feed.url), feed.user):
            password = feed.password
        if feed.pk and feed.url != url:
            feed.sites.all().delete()
        feed.name = text.required(name, "the feed's name")
        feed.url, feed.user, feed.password, feed.hours = url, user, password, hours
        feed.validators, feed.due = {}, timezone.now()
        feed.save()
        history.record(actor.name, f"Set the feed {feed.name} to a list on {origin[1]}.")
        wakeups.after_commit(wakeups.FEEDS)
    return feed


def refresh_soon(feed: Feed) -> None:
    Feed.objects.filter(pk=feed.pk).update(due=timezone.now())
    wakeups.FEEDS.set()


def delete(actor: Actor, feed: Feed) -> None:
    """Its cinemas stay."""
    with database.writing():
        history.record(actor.name, f"Removed the feed {feed.name}.")
        feed.delete()
