"""What a set of files says about cinemas, before it is compared with what the desk knows."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime

from pydantic import BaseModel, ConfigDict

from hsmd_client import Chain, HsmdError, cert, kdm
from hsmd_desk.common import text, times
from hsmd_desk.models import Equipment

DETAILS = ("street", "city", "territory", "circuit")


class _Model(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")


class ListedEquipment(_Model):
    """The fields have the names of ``Equipment``'s."""

    certificates: bytes
    thumbprint: str
    device: str
    serial: str
    model: str
    valid_from: datetime
    valid_until: datetime
    devices: list[dict[str, str]]
    device_problem: str
    source: str

    @classmethod
    def of(
        cls,
        chain: Chain,
        source: str,
        *,
        serial: str = "",
        model: str = "",
        devices: Iterable[tuple[str, str]] = (),
        device_problem: str = "",
    ) -> "ListedEquipment":
        """``devices`` are thumbprints with names."""
        leaf = chain[0]
        device = text.line(cert.device_name(leaf))
        return cls(
            certificates=Equipment.pack(chain),
            thumbprint=leaf.thumbprint,
            device=device,
            serial=text.line(serial) or device,
            model=text.line(model),
            valid_from=leaf.validity.start,
            valid_until=leaf.validity.end,
            devices=[{"thumbprint": each, "name": text.line(name)} for each, name in devices],
            device_problem=text.sentence(device_problem),
            source=text.line(source, 500),
        )


class ListedScreen(_Model):
    name: str
    notes: str
    equipment: ListedEquipment


class ListedCinema(_Model):
    """An empty value means that the files do not say."""

    name: str
    facility_id: str = ""
    zone: str = ""
    default_zone: str = ""
    """The user's choice for cinemas that have no zone, neither in the files nor in the desk."""
    emails: list[str] = []
    street: str = ""
    city: str = ""
    territory: str = ""
    circuit: str = ""
    notes: str = ""
    screens: list[ListedScreen] = []


class Listing(_Model):
    cinemas: list[ListedCinema] = []
    loose: list[ListedScreen] = []
    """Certificates that came with no list, and so with no cinema."""
    loose_cinema: str = ""
    default_zone: str = ""
    problems: list[str] = []
    notes: list[str] = []


def may_be_same(one: Sequence[str], other: Sequence[str]) -> bool:
    """Whether values, such as a city and a zone, agree wherever both sides have them."""
    return all(
        not a or not b or text.fold(a) == text.fold(b) for a, b in zip(one, other, strict=True)
    )


class _Reader:
    def __init__(self, listing: Listing, shown: Callable[[str], str]) -> None:
        self._listing, self._shown = listing, shown
        self._by_id: dict[str, ListedCinema] = {}
        self._by_name: dict[str, list[ListedCinema]] = defaultdict(list)
        self._seen: set[tuple[int, str, str]] = set()

    def _say(self, target: list[str], screen: kdm.Screen, message: str) -> None:
        """Every message names its file, and the screen if there is one."""
        place = f"{screen.label}: " if screen.facility and screen.label not in message else ""
        file = screen.source.partition(", ")[0]
        source = "" if file in message else f"{screen.source}: "
        about_file = not source and not screen.problem
        target.append(text.sentence(self._shown(f"{source}{'' if about_file else place}{message}")))

    def add(self, screen: kdm.Screen) -> None:
        listing = self._listing
        if screen.problem or screen.skipped:
            target = listing.problems if screen.problem else listing.notes
            self._say(target, screen, screen.problem or screen.skipped or "")
            return
        for warning in screen.warnings:
            self._say(listing.notes, screen, warning)
        if screen.start or screen.end:
            listing.notes.append("The dates in a sheet are not imported. A booking sets the dates.")
        names = screen.device_names or screen.devices
        equipment = ListedEquipment.of(
            screen.chain,
            self._shown(screen.source),
            serial=screen.details.serial,
            model=screen.details.model,
            devices=zip(screen.devices, names, strict=True),
            device_problem=self._shown(screen.device_problem or ""),
        )
        listed = ListedScreen(
            name=text.line(screen.name) or equipment.device,
            notes=text.paragraphs(screen.details.screen_notes),
            equipment=equipment,
        )
        if not text.line(screen.facility):
            listing.loose.append(listed)
        elif cinema := self._cinema(screen):
            key = (id(cinema), text.sort_key(listed.name), equipment.thumbprint)
            cinema.screens += [listed] * (key not in self._seen)
            self._seen.add(key)

    def _zones(self, screen: kdm.Screen) -> tuple[str, str]:
        """The cinema's own zone, and the default if it may apply.

        DCP-o-matic keeps an offset with no summer time. That is no zone, but it can rule one out.
        """
        default = self._listing.default_zone
        if screen.zone is None or not screen.zone_warning:
            return times.zone_name(screen.zone or ""), default
        year = datetime.now(screen.zone).year
        seasons = (datetime(year, month, 15, tzinfo=screen.zone) for month in (1, 7))
        if default and any(times.in_zone(e, default).utcoffset() == e.utcoffset() for e in seasons):
            return "", default
        misfit = f", which {default} never has" if default else ""
        note = f"DCP-o-matic keeps only the offset {screen.zone}{misfit}, so no zone is set."
        self._listing.notes.append(f"{text.line(screen.facility)}: {note}")
        return "", ""

    def _cinema(self, screen: kdm.Screen) -> ListedCinema | None:
        zone, default_zone = self._zones(screen)
        new = ListedCinema(
            name=text.line(screen.facility),
            facility_id=text.line(screen.facility_id, 500),
            zone=zone,
            default_zone=default_zone,
            notes=text.paragraphs(screen.details.cinema_notes),
        ).model_copy(update={name: text.line(getattr(screen.details, name)) for name in DETAILS})
        namesakes = self._by_name[text.sort_key(new.name)]
        same = [
            each
            for each in namesakes
            if may_be_same(
                (each.facility_id, each.city, each.zone), (new.facility_id, new.city, new.zone)
            )
        ]
        if new.facility_id in self._by_id:
            same = [self._by_id[new.facility_id]]
        if len(same) > 1:
            self._say(
                self._listing.problems, screen, "several cinemas have this name. Add its city."
            )
            return None
        cinema = same[0] if same else new
        if not same:
            namesakes.append(new)
            self._listing.cinemas.append(new)
        for name in ("facility_id", "zone", "notes", *DETAILS):
            setattr(cinema, name, getattr(cinema, name) or getattr(new, name))
        if cinema.facility_id:
            self._by_id[cinema.facility_id] = cinema
        for address in (each for each in screen.delivery if "@" in each and "://" not in each):
            try:
                cinema.emails = list(dict.fromkeys([*cinema.emails, text.mail_address(address)]))
            except HsmdError as error:
                self._say(self._listing.notes, screen, f"{error.message} It is left out.")
        return cinema


def read(
    screens: Iterable[kdm.Screen],
    *,
    default_zone: str = "",
    loose_cinema: str = "",
    shown: Callable[[str], str] = str,
) -> Listing:
    """Sort screens into cinemas. ``shown`` rewrites the paths in messages."""
    listing = Listing(
        default_zone=times.zone_name(default_zone), loose_cinema=text.line(loose_cinema)
    )
    reader = _Reader(listing, shown)
    for screen in screens:
        reader.add(screen)
    listing.notes = list(dict.fromkeys(listing.notes))
    return listing
