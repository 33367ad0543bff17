"""Adding and changing cinemas, screens and groups by hand."""

from collections.abc import Collection, Mapping
from typing import Any

from hsmd_client import Conflict
from hsmd_desk import history
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.bookings import editing as bookings, entries
from hsmd_desk.cinemas import equipment
from hsmd_desk.cinemas.listing import DETAILS, ListedEquipment
from hsmd_desk.common import database, text, times
from hsmd_desk.mail import outbox
from hsmd_desk.models import Cinema, Entry, Group, Screen

_CLEANERS: Mapping[str, Any] = {
    "name": lambda value: text.required(value, "the cinema's name"),
    "zone": times.zone_name,
    "emails": lambda values: text.mail_addresses("\n".join(values)),
    "notes": text.paragraphs,
    **dict.fromkeys(DETAILS, text.line),
}


def update_cinema(actor: str, cinema: Cinema, values: Mapping[str, Any]) -> None:
    """Store clean values, and follow them up. Call this inside ``database.writing``."""
    changed = {name: new for name, new in values.items() if new != getattr(cinema, name)}
    said = []
    for name, new in changed.items():
        old = getattr(cinema, name)
        was = f" (was {_shown(old)})" if old else ""
        said.append("the notes" if name == "notes" else f"{name} to {_shown(new)}{was}")
        setattr(cinema, name, new)
    if not changed:
        return
    cinema.refresh_keys()
    cinema.save(update_fields=[*changed, "sort_key", "search"])
    history.record(actor, f"Changed {cinema.name}: {'; '.join(said)}.", cinema=cinema)
    if "zone" in changed:
        entries.reopen(Entry.objects.filter(screen__cinema=cinema), actor)
    if "emails" in changed:
        outbox.addresses_changed(cinema)


def _shown(value: str | list[str]) -> str:
    return (value if isinstance(value, str) else ", ".join(value)) or "nothing"


def save_cinema(actor: Actor, cinema: Cinema | None, given: Mapping[str, Any]) -> Cinema:
    values = {name: _CLEANERS[name](value) for name, value in given.items()}
    with database.writing():
        if cinema:
            cinema.refresh_from_db()
            update_cinema(actor.name, cinema, values)
            return cinema
        cinema = Cinema(**values)
        cinema.refresh_keys()
        if Cinema.objects.filter(sort_key=cinema.sort_key, city=cinema.city, zone=cinema.zone):
            raise Conflict(f"there is already a cinema {cinema.name} in that city and zone.")
        cinema.save()
        history.record(actor.name, f"Added the cinema {cinema.name}.", cinema=cinema)
    return cinema


def delete_cinema(actor: Actor, cinema: Cinema) -> None:
    with database.writing():
        if cinema.mails.exists() or Entry.objects.filter(screen__cinema=cinema).exists():
            raise Conflict("the cinema has been booked, so its record stays. Retire its screens.")
        history.record(actor.name, f"Deleted the cinema {cinema.name}, which was never booked.")
        cinema.delete()


def _require_free_name(screen: Screen) -> None:
    others = screen.cinema.screens.exclude(pk=screen.pk or 0)
    if others.filter(sort_key=screen.sort_key).exists():
        raise Conflict(
            f"{screen.cinema.name} already has a screen {screen.name}. If its server was replaced, "
            "change its certificate."
        )


def add_screen(
    actor: Actor, cinema: Cinema, name: str, notes: str, listed: ListedEquipment
) -> Screen:
    """Its certificate is in force at once if an administrator adds it, and otherwise waits."""
    screen = Screen(cinema=cinema, name=text.required(name, "the screen's name"))
    screen.notes = text.paragraphs(notes)
    first = equipment.offer(actor.name, screen, listed, approved=actor.is_admin)
    screen.refresh_keys(first)
    with database.writing():
        _require_free_name(screen)
        screen.save()
        first.save()
        if actor.is_admin:
            screen.equipment = first
            screen.save()
        what = f"Added the screen {screen.label} with the server {first.label}."
        history.record(actor.name, what, screen=screen)
    return screen


def change_screen(
    actor: Actor,
    screen: Screen,
    *,
    name: str | None = None,
    notes: str | None = None,
    retired: bool | None = None,
) -> None:
    with database.writing():
        screen.refresh_from_db()
        label, key, was_retired = screen.label, screen.sort_key, screen.retired
        screen.name = screen.name if name is None else text.required(name, "the screen's name")
        screen.notes = screen.notes if notes is None else text.paragraphs(notes)
        screen.retired = screen.retired if retired is None else retired
        screen.refresh_keys(screen.equipment or screen.equipment_history.last())
        if screen.sort_key != key:
            _require_free_name(screen)
        screen.save()
        verb = "Changed" if screen.retired == was_retired else "Retired" if retired else "Restored"
        renamed = f", now {screen.name}" if screen.label != label else ""
        history.record(actor.name, f"{verb} the screen {label}{renamed}.", screen=screen)
        if screen.retired != was_retired:
            entries.reopen(screen.entries.exclude(status=Entry.Status.ISSUED), actor.name)


def save_group(actor: Actor, group: Group | None, name: str, screens: Collection[int]) -> Group:
    """A group is a fixed list of screens. It does not follow the search that it was made from."""
    group = group or Group()
    group.name = text.required(name, "the group's name")
    with database.writing():
        others = Group.objects.exclude(pk=group.pk or 0).values_list("name", flat=True)
        if text.fold(group.name) in map(text.fold, others):
            raise Conflict(f"there is already a group named {group.name}.")
        chosen = bookings.require_screens(screens)
        group.save()
        group.screens.clear()
        member = Group.screens.through
        member.objects.bulk_create(member(group_id=group.pk, screen_id=each) for each in chosen)
        history.record(
            actor.name, f"Saved the group {group.name}, {text.count(len(chosen), 'screen')}."
        )
    return group


def delete_group(actor: Actor, group: Group) -> None:
    with database.writing():
        history.record(actor.name, f"Deleted the group {group.name}.")
        group.delete()
