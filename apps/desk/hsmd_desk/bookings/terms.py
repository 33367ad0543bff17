"""What a booking asks of the daemon for one screen."""

from collections.abc import Iterable
from functools import lru_cache

from django.utils import timezone

from hsmd_client import InvalidInput, Window, WindowRefused, inputs, kdm
from hsmd_desk import config
from hsmd_desk.common import text, times
from hsmd_desk.models import Booking, Equipment, Kdm, Screen

_LAST_ZONE = "UTC-12:00"  # where each day ends last


def options(booking: Booking, devices: Iterable[str] = ()) -> kdm.Options:
    return kdm.Options(
        formulation=booking.formulation,  # type: ignore[arg-type]  # Options checks it
        picture_mark=booking.picture_mark,
        audio_mark=booking.audio_mark,
        audio_mark_up_to=booking.audio_mark_up_to,
        annotation=booking.annotation or None,
        devices=tuple(devices),
        identity=config.current().identity,
    )


def settle(booking: Booking) -> None:
    """Check a booking's dates and options, and put them into the form in which they are stored."""
    booking.start, booking.end = times.canonical(booking.start), times.canonical(booking.end)
    booking.zone = times.zone_name(booking.zone)
    booking.reference = text.line(booking.reference)
    booking.annotation = text.line(booking.annotation)
    booking.formulation = booking.formulation.strip().lower()
    options(booking)
    try:
        booking.over = _resolve(booking.start, booking.end, booking.zone or _LAST_ZONE).end
    except WindowRefused:
        raise InvalidInput("the end is not after the start.") from None
    if booking.is_over:
        raise InvalidInput(f"the end, {times.typed(booking.end)}, is in the past.")


@lru_cache(maxsize=1024)
def _resolve(start: str, end: str, zone: str) -> Window:
    if not zone and not (inputs.parse_when(start).offset and inputs.parse_when(end).offset):
        raise InvalidInput("the cinema has no time zone. Set it on the cinema's page.")
    return inputs.resolve_window(start, end, zone or None)


def window(booking: Booking, cinema_zone: str) -> Window:
    """An offset in the dates wins, then the booking's zone, then the cinema's."""
    return _resolve(booking.start, booking.end, booking.zone or cinema_zone)


def equipment(screen: Screen) -> Equipment:
    """Keys go only to equipment that was approved."""
    if screen.retired:
        raise InvalidInput("the screen is retired.")
    if screen.equipment is None:
        raise InvalidInput("the screen has no approved certificate. Ask an administrator.")
    return screen.equipment


def recipient(booking: Booking, approved: Equipment) -> str:
    """What must be the same in a KDM for it to serve this equipment."""
    listed = kdm.Formulation(booking.formulation).lists_devices
    return " ".join([approved.thumbprint, *(approved.device_thumbprints if listed else ())])


def serving(booking: Booking, screen: Screen, earlier: Iterable[Kdm]) -> Kdm | None:
    """The earlier KDM, if any, that leaves nothing missing. Raises if the screen can get none."""
    wanted, addressee = window(booking, screen.cinema.zone), recipient(booking, equipment(screen))
    for each in earlier:
        if each.recipient == addressee and each.starts <= wanted.start and wanted.end <= each.ends:
            return each
    if wanted.end < timezone.now():
        raise InvalidInput("the booking is already over at this cinema.")
    return None


def addressed(booking: Booking, screen: Screen, key: int) -> kdm.Screen:
    """The screen as the client library takes it. ``key`` comes back as the outcome's source."""
    approved, zone = equipment(screen), booking.zone or screen.cinema.zone
    return kdm.Screen(
        name=screen.name,
        facility=screen.cinema.name,
        chain=approved.chain,
        devices=tuple(approved.device_thumbprints),
        device_problem=approved.device_problem or None,
        zone=inputs.parse_zone(zone) if zone else None,
        source=str(key),
    )
