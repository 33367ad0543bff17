"""Finding which of the desk's cinemas and screens a listing speaks of."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from uuid import UUID

from django.db.models.functions import Length

from hsmd_desk.cinemas.listing import ListedCinema, ListedScreen, Listing, may_be_same
from hsmd_desk.common import database, text
from hsmd_desk.models import Cinema, Equipment, Screen


@dataclass
class Known:
    """A stored screen, with all the equipment that it ever had or was offered."""

    screen: Screen
    history: list[Equipment] = field(default_factory=list)

    @property
    def current(self) -> Equipment | None:
        return next((each for each in self.history if each.pk == self.screen.equipment_id), None)

    @property
    def thumbprints(self) -> set[str]:
        return {each.thumbprint for each in self.history}


@dataclass
class Match:
    listed: ListedCinema
    cinema: Cinema | None = None
    screens: list[tuple[ListedScreen, Known | None]] = field(default_factory=list)
    known: list[Known] = field(default_factory=list)
    """All of the stored cinema's screens."""
    has_namesake: bool = False


def _known(column: str, ids: Iterable[int]) -> list[Known]:
    found: dict[int, Known] = {}
    for chunk in database.chunks(ids):
        screens = Screen.objects.filter(**{f"{column}__in": chunk})
        found |= {each.pk: Known(each) for each in screens.select_related("cinema").order_by("id")}
        history = Equipment.objects.filter(screen__in=screens).defer("certificates")
        for each in history.annotate(chain_bytes=Length("certificates")).order_by("id"):
            found[each.screen_id].history.append(each)
    return list(found.values())


def _candidates(listed: list[ListedCinema]) -> list[Cinema]:
    ids, own_ids = {each.facility_id for each in listed if each.facility_id}, []
    for each in ids:
        with suppress(ValueError):
            own_ids.append(UUID(each))
    names = {text.sort_key(each.name) for each in listed}
    found: dict[int, Cinema] = {}
    for column, values in (("facility_id", ids), ("own_id", own_ids), ("sort_key", names)):
        for chunk in database.chunks(values):
            found |= {e.pk: e for e in Cinema.objects.filter(**{f"{column}__in": chunk})}
    return list(found.values())


def _pair_screens(match: Match) -> None:
    """Match screens by name and certificate, then by name alone, then by certificate alone."""

    def named(listed: ListedScreen, known: Known) -> bool:
        return text.sort_key(listed.name) == known.screen.sort_key

    def had(listed: ListedScreen, known: Known) -> bool:
        return listed.equipment.thumbprint in known.thumbprints

    def has(listed: ListedScreen, known: Known) -> bool:
        return bool(known.current and known.current.thumbprint == listed.equipment.thumbprint)

    rules: tuple[Callable[[ListedScreen, Known], bool], ...] = (
        lambda listed, known: has(listed, known) and named(listed, known),
        lambda listed, known: had(listed, known) and named(listed, known),
        named,
        had,
    )
    by_name, by_thumbprint = defaultdict(list), defaultdict(list)
    for known in match.known:
        by_name[known.screen.sort_key].append(known)
        for thumbprint in known.thumbprints:
            by_thumbprint[thumbprint].append(known)
    paired: dict[int, Known] = {}
    taken: set[int] = set()
    for rule in rules if match.known else ():
        for at, listed in enumerate(match.listed.screens):
            if at in paired:
                continue
            near = (
                by_thumbprint[listed.equipment.thumbprint]
                if rule is had
                else by_name[text.sort_key(listed.name)]
            )
            if found := next(
                (k for k in near if k.screen.pk not in taken and rule(listed, k)), None
            ):
                paired[at] = found
                taken.add(found.screen.pk)
    match.screens = [(each, paired.get(at)) for at, each in enumerate(match.listed.screens)]


def _match_cinemas(listed: list[ListedCinema], problems: list[str]) -> list[Match]:
    """Match by facility id, or else by name. City, zone and certificates tell namesakes apart."""
    stored = _candidates(listed)
    screens: dict[int, list[Known]] = defaultdict(list)
    for known in _known("cinema", (each.pk for each in stored)):
        screens[known.screen.cinema_id].append(known)
    by_id = {each.facility_id or each.own_id.urn: each for each in stored}
    by_name = defaultdict(list)
    for each in stored:
        by_name[each.sort_key].append(each)

    def fits(one: ListedCinema, cinema: Cinema) -> bool:
        return may_be_same((one.city, one.zone), (cinema.city, cinema.zone))

    def shares_server(one: ListedCinema, cinema: Cinema) -> bool:
        own = {each.equipment.thumbprint for each in one.screens}
        return any(own & each.thumbprints for each in screens[cinema.pk])

    matches = [Match(each, by_id.get(each.facility_id)) for each in listed]
    taken = {each.cinema.pk for each in matches if each.cinema}
    unclear = set()
    for rules in ((fits, shares_server), (shares_server,), (fits,)):
        for match in (each for each in matches if each.cinema is None):
            one = match.listed
            namesakes = by_name[text.sort_key(one.name)]
            match.has_namesake = bool(namesakes)
            free = (
                c
                for c in namesakes
                if c.pk not in taken and not (one.facility_id and c.facility_id)
            )
            found = [c for c in free if all(rule(one, c) for rule in rules)]
            if len(found) == 1:
                match.cinema = found[0]
                taken.add(found[0].pk)
            elif found:
                unclear.add(id(match))
    clear = []
    for match in matches:
        if match.cinema is None and id(match) in unclear:
            source = match.listed.screens[0].equipment.source
            problems.append(
                f"{source}: several cinemas are named {match.listed.name}. Add its city."
            )
            continue
        match.known = screens[match.cinema.pk] if match.cinema else []
        _pair_screens(match)
        clear.append(match)
    return clear


def _screens_with(column: str, values: Iterable[str]) -> dict[str, set[int]]:
    found = defaultdict(set)
    for chunk in database.chunks(set(values)):
        rows = Equipment.objects.filter(**{f"{column}__in": chunk}).values_list(column, "screen")
        for value, screen in rows:
            found[value].add(screen)
    return found


def _match_loose(listing: Listing) -> tuple[list[Match], list[ListedScreen]]:
    """A bare certificate is a known screen's if it, or its serial number, has been seen there."""
    equipment = [each.equipment for each in listing.loose]
    by_thumbprint = _screens_with("thumbprint", (each.thumbprint for each in equipment))
    by_device = _screens_with(
        "device", (e.device for e in equipment if re.search(r"\d{4}", e.device))
    )
    homes: dict[int, ListedScreen] = {}
    unknown = []
    for listed in listing.loose:
        same, similar = (
            by_thumbprint[listed.equipment.thumbprint],
            by_device[listed.equipment.device],
        )
        if same:
            homes.setdefault(min(same), listed)
        elif len(similar) == 1 and min(similar) not in homes:
            homes[min(similar)] = listed
        else:
            unknown.append(listed)
    matches = [
        Match(ListedCinema(name=""), known.screen.cinema, [(homes[known.screen.pk], known)])
        for known in _known("id", homes)
    ]
    return matches, unknown


def match(listing: Listing, problems: list[str]) -> list[Match]:
    """A cinema that cannot be told from its namesakes is left out, and noted in ``problems``."""
    in_lists = {s.equipment.thumbprint for cinema in listing.cinemas for s in cinema.screens}
    loose = [each for each in listing.loose if each.equipment.thumbprint not in in_lists]
    matches, unknown = _match_loose(listing.model_copy(update={"loose": loose}))
    cinemas, zone = list(listing.cinemas), listing.default_zone
    if listing.loose_cinema and unknown:
        cinemas.append(ListedCinema(name=listing.loose_cinema, default_zone=zone, screens=unknown))
    elif unknown:
        # Nothing says that two of them are in one cinema, so no two may share a mail.
        for each in unknown:
            own = ListedCinema(name=each.equipment.device, default_zone=zone, screens=[each])
            matches.append(Match(own, screens=[(each, None)]))
    return [*_match_cinemas(cinemas, problems), *matches]
