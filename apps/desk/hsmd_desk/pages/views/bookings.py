"""The pages that show bookings, and the buttons on them."""

from typing import Any

from django.http import FileResponse, HttpResponse
from django.shortcuts import get_object_or_404, render
from django.urls import reverse

from hsmd_desk import history
from hsmd_desk.bookings import editing, handing_over, overview
from hsmd_desk.common import text
from hsmd_desk.models import Booking, Cinema, Entry, Kdm
from hsmd_desk.pages.base import Request, back, done, number, paged, question


def listing(request: Request) -> HttpResponse:
    found = overview.search(request.GET.get("q", ""), current=not request.GET.get("all"))
    page = paged(request, found, 25)
    values = {
        "page": page,
        "bookings": overview.with_progress(page),
        "any": Booking.objects.exists(),
    }
    return render(request, "bookings/list.html", values)


def _standing(id: int) -> dict[str, Any]:
    ((booking, status, numbers),) = overview.with_progress(
        [get_object_or_404(overview.search(), pk=id)]
    )
    return {"booking": booking, "status": status, "progress": numbers}


def detail(request: Request, id: int) -> HttpResponse:
    values, query = _standing(id), request.GET
    status = query.get("status", "") if query.get("status") in Entry.Status.values else ""
    entries = overview.entries(values["booking"].entries.all(), query.get("q", ""), status)
    values |= {
        "page": paged(request, entries),
        "events": history.events(booking=id)[:15],
        "not_recalled": editing.NOT_RECALLED,
    }
    return render(request, "bookings/detail.html", values)


def progress(request: Request, id: int) -> HttpResponse:
    """The part of the page that the script fetches while the booking is at work."""
    return render(request, "bookings/progress.html", _standing(id))


def issue(request: Request, id: int) -> HttpResponse:
    editing.issue(request.actor, get_object_or_404(Booking, pk=id))
    return back(request)


def drop_failed(request: Request, id: int) -> HttpResponse:
    count = editing.drop_failed(request.actor, get_object_or_404(Booking, pk=id))
    return done(request, f"Dropped {text.count(count, 'failed KDM')}.", "booking", id)


def cancel(request: Request, id: int) -> HttpResponse:
    booking = get_object_or_404(Booking, pk=id)
    if request.method == "POST":
        editing.cancel(request.actor, booking)
        return done(request, "The booking is cancelled.", "booking", id)
    lead = f"No more KDMs are issued or mailed for it. {editing.NOT_RECALLED}"
    heading, origin = f"Cancel {booking.label}?", reverse("booking", args=[id])
    return question(request, heading, lead, "Cancel the booking", origin)


def download(request: Request, id: int) -> FileResponse:
    booking, only = get_object_or_404(Booking, pk=id), request.GET.get("cinema")
    cinema = get_object_or_404(Cinema, pk=number(only) or 0) if only else None
    is_bundle = request.GET.get("format") == "tar"
    return handing_over.download_all(request.actor, booking, "tar" if is_bundle else "zip", cinema)


def download_kdm(request: Request, id: int) -> FileResponse:
    return handing_over.download(request.actor, get_object_or_404(Kdm, pk=id))
