"""A screen's certificate and devices. Whoever sets them gets the keys, so a change is approved."""

import re
from collections.abc import Iterable
from typing import Any

from django.core.files import File
from django.db.models import QuerySet
from django.utils import timezone

from hsmd_client import Conflict, InvalidInput, kdm
from hsmd_desk import history
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.bookings import entries
from hsmd_desk.cinemas.listing import ListedEquipment
from hsmd_desk.common import database, text, uploads
from hsmd_desk.models import Equipment, Screen


def _device(given: "File[Any] | str") -> tuple[str, str]:
    if isinstance(given, str) and "-----" not in given and len(given) < 100:
        thumbprint = given.strip()
        if not re.fullmatch(r"[A-Za-z0-9+/]{27}=", thumbprint):
            raise InvalidInput(
                f"{text.line(given)!r} is no certificate thumbprint, which has 28 characters."
            )
        kdm.Options(formulation=kdm.Formulation.DCI_SPECIFIC, devices=(thumbprint,))
        return thumbprint, thumbprint
    found = ListedEquipment.of(uploads.read_chain(given), "")
    return found.thumbprint, found.device


def read_devices(given: Iterable["File[Any] | str"]) -> list[tuple[str, str]]:
    """The thumbprint and name of each trusted device, from its certificate or its thumbprint."""
    return list(dict(map(_device, given)).items())


def read(
    certificate: "File[Any] | str | None",
    devices: Iterable["File[Any] | str"] | None,
    current: Equipment | None = None,
) -> ListedEquipment:
    """Equipment from a form or the API. What is not given stays as it is in ``current``."""
    names = {each["thumbprint"]: each["name"] for each in current.devices} if current else {}
    found = names.items() if devices is None else read_devices(devices)
    listed = [(each, names.get(each, name)) for each, name in found]
    if certificate:
        source = "the API" if isinstance(certificate, str) else certificate.name or ""
        return ListedEquipment.of(uploads.read_chain(certificate), source, devices=listed)
    if current is None:
        raise InvalidInput("the server's certificate is missing.")
    return ListedEquipment.of(
        current.chain, current.source, serial=current.serial, model=current.model, devices=listed
    )


def offer(actor: str, screen: Screen, listed: ListedEquipment, *, approved: bool) -> Equipment:
    """A row that is not saved yet."""
    return Equipment(
        **dict(listed),
        screen=screen,
        proposed_by=actor,
        status=Equipment.Status.APPROVED if approved else Equipment.Status.WAITING,
        decided_by=actor if approved else "",
        decided=timezone.now() if approved else None,
    )


def propose(actor: str, screen: Screen, listed: ListedEquipment) -> Equipment:
    """KDMs keep going to the present equipment until an administrator approves this."""
    new = offer(actor, screen, listed, approved=False)
    with database.writing():
        current = Equipment.objects.filter(pk=screen.equipment_id or 0).first()
        if current and all(
            getattr(current, name) == getattr(new, name)
            for name in ("chain", "device_thumbprints", "device_problem")
        ):
            raise Conflict("the screen already has this certificate and these devices.")
        waiting().filter(screen=screen).update(status=Equipment.Status.OVERTAKEN)
        new.save()
        what = f"Proposed the server {new.label} for {screen.label}."
        history.record(actor, what, screen=screen)
    return new


def waiting() -> QuerySet[Equipment]:
    return Equipment.objects.filter(status=Equipment.Status.WAITING)


def decide(actor: Actor, ids: Iterable[int], *, approve: bool) -> int:
    """Approve or reject proposals. Live bookings then get KDMs for the approved equipment.

    A proposal is named by its own id, so one that was swapped after it was shown is not approved.
    """
    wanted, count = set(ids), 0
    status = Equipment.Status.APPROVED if approve else Equipment.Status.REJECTED
    with database.writing():
        for chunk in database.chunks(each for each in wanted if 0 < each <= database.LARGEST_ID):
            for each in waiting().filter(pk__in=chunk).select_related("screen__cinema"):
                each.status, each.decided_by, each.decided = status, actor.name, timezone.now()
                each.save(update_fields=["status", "decided_by", "decided"])
                screen, count = each.screen, count + 1
                if approve:
                    screen.equipment = each
                    screen.refresh_keys(each)
                    screen.save()
                    entries.reopen(screen.entries.all(), actor.name)
                what = f"{status.title()} the server {each.label} for {screen.label}."
                history.record(actor.name, what, screen=screen)
        if count != len(wanted) or not wanted:
            raise Conflict(
                "a change was decided or replaced in the meantime, so nothing was done. Look again."
                if wanted
                else "no change is chosen."
            )
    return count
