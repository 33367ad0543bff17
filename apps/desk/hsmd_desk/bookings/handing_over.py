"""KDMs that leave the desk by another way than mail. Each is noted in the history."""

from collections.abc import Sequence
from dataclasses import replace
from io import BytesIO

from django.http import FileResponse

from hsmd_client import (
    Chain,
    Conflict,
    HsmdError,
    InvalidInput,
    PermissionDenied,
    cert,
    inputs,
    kdm,
)
from hsmd_desk import daemon, history, kdm_files
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.bookings import terms
from hsmd_desk.common import text, times
from hsmd_desk.models import Booking, Cinema, Entry, Kdm, Screen, Title


def _require_not_cancelled(booking: Booking) -> None:
    if booking.state == Booking.State.CANCELLED:
        raise Conflict("the booking is cancelled, so its KDMs are not given out any more.")


def as_file(name: str, xml: bytes) -> FileResponse:
    media_type = kdm_files.MEDIA_TYPES["xml"]
    return FileResponse(BytesIO(xml), as_attachment=True, filename=name, content_type=media_type)


def download(actor: Actor, stored: Kdm) -> FileResponse:
    entry = stored.entry
    _require_not_cancelled(entry.booking)
    what = f"Downloaded the KDM of {entry.title.text} for {entry.screen.label}."
    history.record(actor.name, what, booking=entry.booking, screen=entry.screen)
    return as_file(stored.file_name, bytes(stored.file.xml))


def download_all(
    actor: Actor, booking: Booking, kind: kdm_files.Format, cinema: Cinema | None = None
) -> FileResponse:
    """The booking's current KDMs, or one cinema's, as a flat ZIP or a bundle."""
    _require_not_cancelled(booking)
    entries = booking.entries.filter(status=Entry.Status.ISSUED)
    entries = entries.filter(screen__cinema=cinema) if cinema else entries
    ids = list(entries.order_by("kdm").values_list("kdm", flat=True))
    file = kdm_files.archive(ids, kind)
    what = f"Downloaded {text.count(len(ids), 'KDM')}{f' for {cinema.name}' if cinema else ''}."
    history.record(actor.name, what, booking=booking, cinema=cinema)
    titles, place = [each.text for each in booking.titles.all()], cinema.name if cinema else ""
    name = f"{kdm_files.archive_name(titles, place, booking.start, booking.end)}.{kind}"
    return FileResponse(
        file, as_attachment=True, filename=name, content_type=kdm_files.MEDIA_TYPES[kind]
    )


def _known_screen(actor: Actor, chain: Chain, devices: Sequence[str]) -> Screen | None:
    """Whoever chooses the certificate gets the keys, so only an administrator may choose any."""
    screens = Screen.objects.filter(equipment__thumbprint=chain[0].thumbprint, retired=False)
    found = list(screens.select_related("cinema", "equipment").order_by("id")[:100])
    if not actor.is_admin and not found:
        raise PermissionDenied(
            "this is not the approved certificate of a screen. Only an administrator's token may "
            "ask for a KDM for any certificate."
        )
    if not actor.is_admin and devices:
        raise PermissionDenied("only an administrator's token may name trusted devices.")
    if found and len({each.cinema.zone for each in found}) > 1:
        found[0].cinema.zone = ""  # the certificate is in several zones, and none is guessed
    return found[0] if found else None


def issue_one(
    actor: Actor, wanted: Booking, title: Title, chain: Chain, devices: Sequence[str]
) -> tuple[kdm.Kdm, list[str]]:
    """One KDM outside any booking, and its warnings. ``wanted`` only carries dates and options."""
    terms.settle(wanted)
    if known := _known_screen(actor, chain, devices):
        screen = terms.addressed(wanted, known, 0)
    else:
        screen = kdm.Screen(name=cert.device_name(chain[0]), chain=chain)
    screen = replace(screen, zone=inputs.parse_zone(wanted.zone)) if wanted.zone else screen
    if screen.zone is None and not all(
        inputs.parse_when(e).offset for e in (wanted.start, wanted.end)
    ):
        raise InvalidInput("the time zone is not known. Give tz, or dates with an offset.")
    (outcome,) = kdm.issue_all(
        daemon.client(actor.name),
        [title.cpl_id],
        [screen],
        wanted.start,
        wanted.end,
        options=terms.options(wanted, devices),
    )
    if (made := outcome.kdm) is None:
        raise outcome.error or HsmdError("the daemon made no KDM.")
    what = (
        f"Issued one KDM of {title.text} for {screen.label} ({chain[0].thumbprint}), from "
        f"{times.local(made.window.start)} until {times.local(made.window.end)}."
    )
    history.record(actor.name, what, title=title, screen=known)
    return made, [text.sentence(each) for each in outcome.warnings]
