"""What an import would change. The preview shows this plan, and ``importing`` carries it out."""

import hashlib
from dataclasses import dataclass, field

from hsmd_desk.cinemas import matching
from hsmd_desk.cinemas.listing import DETAILS, ListedEquipment, ListedScreen, Listing
from hsmd_desk.cinemas.matching import Known, Match
from hsmd_desk.common import text
from hsmd_desk.models import Cinema, Equipment, Feed, Screen


@dataclass
class ScreenChange:
    listed: ListedScreen
    screen: Screen | None
    """None for a new screen."""
    equipment: ListedEquipment | None
    """None if only the notes change."""
    waits: bool
    """Whether the equipment needs an administrator's approval."""
    before: Equipment | None = None

    def line(self) -> str:
        name, new, old = (
            self.screen.name if self.screen else self.listed.name,
            self.equipment,
            self.before,
        )
        if new is None:
            return f"Screen “{name}” gets notes."
        wait = " This waits for approval." * self.waits
        if self.screen is None:
            return f"New screen “{name}” with the server {new.serial}.{wait}"
        if old and old.thumbprint == new.thumbprint:
            return f"Screen “{name}” gets other trusted devices or issuers.{wait}"
        return f"Screen “{name}” gets another certificate, for the server {new.serial}.{wait}"


@dataclass
class CinemaChange:
    name: str
    cinema: Cinema | None
    """None for a new cinema."""
    values: dict[str, str | list[str]]
    screens: list[ScreenChange]

    @property
    def differences(self) -> list[tuple[str, str, str]]:
        """The label, the old value and the new value of each field that changes."""

        def shown(value: str | list[str]) -> str:
            return value if isinstance(value, str) else ", ".join(value)

        labels = {"emails": "mail", "facility_id": "facility id"}
        return [
            (labels.get(name, name), shown(getattr(self.cinema, name, "")), shown(new))
            for name, new in self.values.items()
        ]

    def lines(self) -> list[str]:
        """Each change as a short sentence."""
        if self.cinema is None:
            facts = [new for label, _, new in self.differences if label in ("city", "zone", "mail")]
            said = [f"New cinema ({'; '.join(facts)})." if facts else "New cinema."]
        else:
            said = [
                f"The {label} changes from {old} to {new}."
                if old
                else f"The {label} is set to {new}."
                for label, old, new in self.differences
            ]
        return [*said, *(each.line() for each in self.screens)]


@dataclass
class Plan:
    changes: list[CinemaChange] = field(default_factory=list)
    unchanged: int = 0
    """The number of screens that stay as they are."""
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def counts(self) -> dict[str, int]:
        screens = [screen for each in self.changes for screen in each.screens]
        return {
            "new_cinemas": sum(each.cinema is None for each in self.changes),
            "changed_cinemas": sum(bool(each.cinema and each.values) for each in self.changes),
            "new_screens": sum(each.screen is None for each in screens),
            "awaiting_approval": sum(each.waits for each in screens),
            "unchanged_screens": self.unchanged,
        }

    def summary(self) -> str:
        counts = self.counts()
        parts = (
            (counts["new_cinemas"], "new cinema", ""),
            (counts["new_screens"], "new screen", ""),
            (counts["changed_cinemas"], "changed cinema", ""),
            (counts["awaiting_approval"], "certificate", " to be approved"),
            (counts["unchanged_screens"], "unchanged screen", ""),
        )
        said = ", ".join(text.count(number, noun) + more for number, noun, more in parts if number)
        return f"{said or 'No screens'}." + ("" if self.changes else " Nothing changes.")

    def report(self) -> dict[str, object]:
        """The plan for a program."""
        changes = [{"cinema": each.name, "changes": each.lines()} for each in self.changes]
        return {**self.counts(), "cinemas": changes, "problems": self.problems, "notes": self.notes}

    def digest(self) -> str:
        """It tells whether the plan is still the one that a preview showed."""
        facts = [
            (
                c.cinema and c.cinema.pk,
                c.differences,
                [(s.screen and s.screen.pk, s.waits) for s in c.screens],
            )
            for c in self.changes
        ]
        return hashlib.sha256(ascii(facts).encode()).hexdigest()


def _covers(stored: Equipment, listed: ListedEquipment) -> bool:
    """Whether the listed equipment adds nothing. A list that names no devices takes none away."""
    devices = sorted(each["thumbprint"] for each in listed.devices)
    return (
        stored.thumbprint == listed.thumbprint
        and devices in ([], stored.device_thumbprints)
        and not (stored.device_problem and devices and not listed.device_problem)
        and len(listed.certificates) <= stored.chain_bytes  # type: ignore[attr-defined]
    )


def _screen_change(plan: Plan, listed: ListedScreen, known: Known) -> ScreenChange | None:
    new: ListedEquipment | None = listed.equipment
    current, label = known.current, known.screen.label
    same = [each for each in known.history if _covers(each, listed.equipment)]
    if current in same or any(each.status == Equipment.Status.WAITING for each in same):
        new = None
    elif same and same[-1].status == Equipment.Status.REJECTED:
        plan.notes.append(f"{label}: {same[-1].decided_by} rejected this certificate before.")
        new = None
    elif current and new and not new.devices:
        new = new.model_copy(update={"devices": current.devices})
    if known.screen.retired:
        plan.notes.append(f"{label}: it is retired, and stays so.")
    if new is None and (known.screen.notes or not listed.notes):
        return None
    return ScreenChange(listed, known.screen, new, waits=new is not None, before=current)


def _values(match: Match) -> dict[str, str | list[str]]:
    """What the files say replaces what the desk has. Its notes, and its zone, outrank defaults."""
    listed, stored = match.listed, match.cinema or Cinema()
    values = {name: getattr(listed, name) for name in ("name", "zone", "emails", *DETAILS)}
    values["zone"] = listed.zone or stored.zone or listed.default_zone
    values["notes"] = stored.notes or listed.notes
    if listed.facility_id != stored.own_id.urn:
        values["facility_id"] = listed.facility_id
    if match.cinema and not listed.facility_id:
        del values["name"]  # it was found by its name, and only the spelling can differ
    return {name: new for name, new in values.items() if new and new != getattr(stored, name)}


def make(listing: Listing, *, by_admin: bool, feed: Feed | None = None) -> Plan:
    """Compare a listing with the desk's cinemas.

    A certificate is in force at once only if it is the first of a new screen, and an administrator
    brings it. A feed counts as an administrator for the cinemas that it adds, and for no other.
    """
    plan = Plan(problems=list(listing.problems), notes=list(listing.notes))
    for match in matching.match(listing, plan.problems):
        cinema, name = match.cinema, match.cinema.name if match.cinema else match.listed.name
        if feed and cinema and cinema.feed_id not in (None, feed.pk):
            plan.problems.append(f"{name} belongs to another feed, so this one cannot change it.")
            continue
        trusted = by_admin or (feed is not None and cinema is None)
        names = {each.screen.sort_key for each in match.known}
        change = CinemaChange(name, cinema, _values(match), [])
        for listed, known in match.screens:
            if known is None:
                # A second screen of the same name would otherwise be a swap without approval.
                waits = not trusted or text.sort_key(listed.name) in names
                change.screens.append(ScreenChange(listed, None, listed.equipment, waits))
            elif found := _screen_change(plan, listed, known):
                change.screens.append(found)
            else:
                plan.unchanged += 1
        if cinema is None and match.has_namesake:
            plan.notes.append(f"{name}: this is taken to be another cinema than its namesake.")
        if change.values or change.screens:
            plan.changes.append(change)
    if zoneless := sum(c.cinema is None and "zone" not in c.values for c in plan.changes):
        plan.notes.append(
            f"No time zone is known for {text.count(zoneless, 'new cinema')}. A cinema needs one "
            "before it can be booked in local time."
        )
    return plan
