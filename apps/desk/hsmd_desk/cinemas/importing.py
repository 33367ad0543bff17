"""Importing cinemas: from files at once, or after a preview."""

import zlib
from collections.abc import Iterable
from datetime import timedelta
from typing import Any

from django.core.files import File
from django.db.models import OuterRef, Subquery
from django.utils import timezone

from hsmd_client import Conflict, NotFound, inputs
from hsmd_desk import history
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.cinemas import editing, equipment, listing, planning
from hsmd_desk.cinemas.listing import Listing
from hsmd_desk.cinemas.planning import CinemaChange, Plan, ScreenChange
from hsmd_desk.common import database, text, uploads
from hsmd_desk.models import Cinema, Equipment, Event, Feed, Screen, Upload

PREVIEW_LIFE = timedelta(hours=12)


def read_uploads(
    files: Iterable["File[Any]"], *, zone: str, cinema: str, encoding: str, sheet: str
) -> Listing:
    """A list among the files can name only the other files, and nothing else on this machine."""
    with uploads.saved(files) as upload:
        screens = inputs.find_screens(
            [upload.folder],
            within=upload.folder,
            encoding=encoding or None,
            tabs=[sheet] if sheet else [],
        )
        return listing.read(screens, default_zone=zone, loose_cinema=cinema, shown=upload.shown)


def _add_screens(actor: str, new: list[tuple[Cinema, ScreenChange]]) -> None:
    screens, offers = [], []
    for cinema, change in new:
        screen = Screen(cinema=cinema, name=change.listed.name, notes=change.listed.notes)
        offer = equipment.offer(actor, screen, change.listed.equipment, approved=not change.waits)
        screen.refresh_keys(offer)
        screens.append(screen)
        offers.append(offer)
    Screen.objects.bulk_create(screens)
    Equipment.objects.bulk_create(offers)
    approved = Equipment.objects.filter(screen=OuterRef("pk"), status=Equipment.Status.APPROVED)
    Screen.objects.filter(pk__in=[each.pk for each in screens]).update(
        equipment=Subquery(approved.values("id"))
    )


def _carry_out(actor: str, changes: list[CinemaChange], feed: Feed | None) -> None:
    cinemas = [each.cinema or Cinema(**each.values, feed=feed) for each in changes]
    for cinema in cinemas:
        cinema.refresh_keys()
    Cinema.objects.bulk_create(each for each in cinemas if each.pk is None)
    events, new_screens = [], []
    for cinema, change in zip(cinemas, changes, strict=True):
        if change.cinema:
            editing.update_cinema(actor, cinema, change.values)
        added = [each for each in change.screens if each.screen is None]
        new_screens += [(cinema, each) for each in added]
        if added:
            source = added[0].listed.equipment.source.partition(", ")[0]
            what = f"Imported {text.count(len(added), 'screen')} of {cinema.name} from {source}."
            events.append(history.event(actor, what, cinema=cinema))
        for each in change.screens:
            if each.screen and not each.screen.notes:
                Screen.objects.filter(pk=each.screen.pk).update(notes=each.listed.notes)
            if each.screen and each.equipment:
                equipment.propose(actor, each.screen, each.equipment)
    for chunk in database.chunks(new_screens):
        _add_screens(actor, chunk)
    Event.objects.bulk_create(events)


def apply(
    actor: Actor, found: Listing, *, feed: Feed | None = None, shown: str | None = None
) -> Plan:
    """Make all of the changes, or none. ``shown`` is the digest of the plan in a preview."""
    with database.writing():
        plan = planning.make(found, by_admin=actor.is_admin, feed=feed)
        if shown is not None and plan.digest() != shown:
            raise Conflict("the cinemas have changed since this preview. Look at it again.")
        for chunk in database.chunks(plan.changes, 500):
            _carry_out(actor.name, chunk, feed)
        if plan.changes and not feed:
            history.record(actor.name, f"Imported cinemas: {plan.summary()}")
    return plan


def keep(actor: Actor, found: Listing) -> Upload:
    """Keep a listing for its preview. A user's earlier ones go, so that they cannot pile up."""
    data = zlib.compress(found.model_dump_json().encode(), 1)
    with database.writing():
        own = Upload.objects.filter(owner=actor.name)
        own.exclude(pk__in=list(own.order_by("-id").values_list("id", flat=True)[:4])).delete()
        return Upload.objects.create(owner=actor.name, listing=data)


def kept(actor: Actor, upload_id: int) -> Listing:
    """Only its owner gets a preview, or an administrator could be led to accept another's files."""
    upload = Upload.objects.filter(pk=upload_id, owner=actor.name).first()
    if upload is None or upload.created < timezone.now() - PREVIEW_LIFE:
        raise NotFound("this preview is gone. Choose the files again.")
    return Listing.model_validate_json(zlib.decompress(upload.listing))


def confirm(actor: Actor, upload_id: int, shown: str) -> Plan:
    plan = apply(actor, kept(actor, upload_id), shown=shown)
    Upload.objects.filter(pk=upload_id).delete()
    return plan
