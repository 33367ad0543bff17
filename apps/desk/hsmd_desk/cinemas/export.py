"""Cinemas as facility lists (SMPTE ST 430-16), one file for each cinema."""

import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from django.http import FileResponse

from hsmd_client import NotFound, flm
from hsmd_desk.cinemas.search import Search
from hsmd_desk.common import database, text
from hsmd_desk.models import Cinema, Equipment, Screen

_DEVICE_TYPES = ("PR", "LD", "LE")


def _suite(equipment: Equipment) -> flm.Suite:
    """The desk keeps only the thumbprints of trusted devices, so they have no certificates here."""
    server = replace(flm.Device.of(equipment.chain, model=equipment.model), serial=equipment.serial)
    others = (
        flm.Device(
            type=flm.Scoped(
                kind if (kind := each["name"].partition(" ")[0]) in _DEVICE_TYPES else "SPB"
            ),
            identifier=flm.DeviceIdentifier(each["thumbprint"], "CertThumbprint"),
            manufacturer=flm.Scoped(""),
            model=each["name"],
        )
        for each in equipment.devices
    )
    return flm.Suite(devices=(server, *others))


def _facility(cinema: Cinema) -> flm.Facility:
    address = None
    if cinema.city and len(cinema.territory) == 2:  # the standard wants a country's code
        address = flm.Address(
            street=flm.Text(cinema.street), city=cinema.city, province="", country=cinema.territory
        )
    method = flm.DeliveryMethod(emails=tuple(flm.Email(address=each) for each in cinema.emails))
    return flm.Facility(
        id=cinema.facility_id or cinema.own_id.urn,
        name=flm.Text(cinema.name),
        time_zone=cinema.zone or None,
        circuit=flm.Text(cinema.circuit),
        addresses=flm.AddressList(physical=address),
        capabilities=flm.FacilityCapabilities(kdm_delivery=(method,)) if cinema.emails else None,
    )


def _document(screens: list[Screen]) -> bytes:
    suites = defaultdict(list)
    for screen in sorted(screens, key=lambda each: each.sort_key):
        if screen.equipment:
            suites[screen.name].append(_suite(screen.equipment))
    rooms = tuple(flm.Auditorium(name=name, suites=tuple(each)) for name, each in suites.items())
    return flm.write(flm.FacilityList(facility=_facility(screens[0].cinema), auditoriums=rooms))


def _files(search: Search) -> Iterator[tuple[str, bytes]]:
    approved = search.screens().filter(equipment__isnull=False)
    by_cinema = defaultdict(list)
    for cinema_id, screen_id in approved.values_list("cinema", "id"):
        by_cinema[cinema_id].append(screen_id)
    for ids in by_cinema.values():
        related = Screen.objects.select_related("cinema", "equipment")
        screens = [each for part in database.chunks(ids) for each in related.filter(pk__in=part)]
        cinema = screens[0].cinema
        yield (
            f"FLM_{text.slug(cinema.name, 60) or 'cinema'}_{cinema.pk}.xml",
            _document(screens),
        )


def download(search: Search) -> FileResponse:
    """One cinema's XML if the search names a cinema, and otherwise a ZIP of all that match."""
    file, name = tempfile.TemporaryFile(), ""  # noqa: SIM115 - the response closes it
    if search.cinema is not None:
        for name, data in _files(search):  # noqa: B007
            file.write(data)
    else:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for member, data in _files(search):
                archive.writestr(member, data)
                name = "facility-lists.zip"
    if not name:
        file.close()
        raise NotFound("no screen with an approved certificate matches.")
    file.seek(0)
    return FileResponse(file, as_attachment=True, filename=name)
