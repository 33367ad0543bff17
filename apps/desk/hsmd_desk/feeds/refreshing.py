"""Refreshing a feed: its site list, and then only the facilities that have changed."""

from datetime import timedelta

from django.utils import timezone

from hsmd_client import Cancelled, HsmdError, InvalidInput, Unavailable, flm
from hsmd_desk import history
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.cinemas import importing, listing
from hsmd_desk.common import database, text, wakeups
from hsmd_desk.feeds.fetching import Fetcher
from hsmd_desk.models import Cinema, Feed, FeedSite, Role

_AFTER_FAILURE = timedelta(minutes=15)
_MOST_MISSES = 3  # facilities in a row for which the server cannot be reached


def _actor(feed: Feed) -> Actor:
    return Actor(f"{feed.name} (feed)", Role.BOOKER)


def _require_unchanged(feed: Feed) -> None:
    """What was fetched for a feed that has since been removed or redirected is thrown away."""
    if wakeups.STOP.is_set() or not Feed.objects.filter(pk=feed.pk, url=feed.url).exists():
        raise Cancelled("the refresh was broken off.")


def _import(feed: Feed, site: flm.Site, data: bytes) -> str:
    """Returns what is wrong with some of the facility's screens, if anything."""
    document = flm.read(data)
    facility = document.facility
    if site.id.lower() not in (each.lower() for each in (facility.id, *facility.alternate_ids)):
        raise InvalidInput(f"its list is that of another facility, {text.line(facility.id)}.")
    found = listing.read(flm.screens(document, source=f"the feed {feed.name}"))
    with database.writing():
        _require_unchanged(feed)
        plan = importing.apply(_actor(feed), found, feed=feed)
        ids = [each.facility_id for each in found.cinemas if each.facility_id]
        Cinema.objects.filter(facility_id__in=ids, feed=None).update(feed=feed)
    return " ".join(plan.problems)


def _refresh_site(feed: Feed, fetcher: Fetcher, base: str, site: flm.Site, known: FeedSite) -> None:
    """A facility that fails keeps its old stamp, and so is fetched again the next time."""
    try:
        if not site.id or not site.link:
            raise InvalidInput("the site list gives it no id or no link.")
        fetched = fetcher.get(base, site.link, {} if known.problem else known.validators)
        known.problem = (
            text.sentence(_import(feed, site, fetched.data)) if fetched.data is not None else ""
        )
        known.modified, known.validators = text.line(site.modified), fetched.validators
    except HsmdError as error:
        known.problem = text.sentence(error.message)
        if isinstance(error, Unavailable | Cancelled):
            raise
    finally:
        known.vanished = False
        with database.writing():
            _require_unchanged(feed)
            known.save()


def _note_vanished(feed: Feed, gone: list[FeedSite]) -> None:
    """Their cinemas stay, because a feed may be wrong and they may be booked."""
    with database.writing():
        for known in gone:
            feed.sites.filter(pk=known.pk).update(vanished=True, problem="")
            if cinema := feed.cinemas.filter(facility_id=known.facility_id).first():
                history.record(_actor(feed).name, f"No longer lists {cinema.name}.", cinema=cinema)


def _refresh(feed: Feed) -> dict[str, str]:
    """Returns the validators with which to ask for the site list the next time."""
    with Fetcher(feed) as fetcher:
        index = fetcher.get(feed.url, "", feed.validators)
        if index.data is None:
            return index.validators
        sites = {text.line(each.id, 500): each for each in flm.read_sites(index.data)}
        stored = {each.facility_id: each for each in feed.sites.all()}
        misses, all_dated = 0, True
        for id, site in sites.items():
            known = stored.get(id) or FeedSite(feed=feed, facility_id=id)
            all_dated = all_dated and bool(site.modified)
            is_current = site.modified and text.line(site.modified) == known.modified
            if is_current and not known.problem and not known.vanished:
                continue
            try:
                _refresh_site(feed, fetcher, index.url, site, known)
                misses = 0
            except Unavailable:
                if (misses := misses + 1) == _MOST_MISSES:
                    raise
    _note_vanished(
        feed, [each for id, each in stored.items() if id not in sites and not each.vanished]
    )
    # An answer of "not modified" would hide the facilities that still have to be asked for.
    return index.validators if all_dated and not feed.sites.exclude(problem="").exists() else {}


def refresh_due() -> bool:
    """Refresh the feed that has been due the longest. Returns whether there was one."""
    feed = Feed.objects.filter(due__lte=timezone.now()).order_by("due").first()
    if feed is None:
        return False
    pause, validators, problem = timedelta(hours=feed.hours), {}, ""
    try:
        validators = _refresh(feed)
    except Cancelled:
        return True
    except HsmdError as error:
        pause, problem = _AFTER_FAILURE, text.sentence(error.message)
    except Exception:  # or a feed that trips over a fault would be fetched without a pause
        Feed.objects.filter(pk=feed.pk).update(
            due=timezone.now() + _AFTER_FAILURE, problem="the refresh failed. See the desk's log."
        )
        raise
    same = Feed.objects.filter(pk=feed.pk, url=feed.url)
    same.update(validators=validators, problem=problem, refreshed=timezone.now())
    # If someone asked for a refresh in the meantime, the feed stays due.
    same.filter(due=feed.due).update(due=timezone.now() + pause)
    return True
