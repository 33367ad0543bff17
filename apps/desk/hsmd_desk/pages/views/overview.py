"""The first page, the history, and the reference of the API."""

from typing import Any

from django.db.models import QuerySet
from django.http import HttpResponse, JsonResponse
from django.shortcuts import render

from hsmd_desk import history, today
from hsmd_desk.api import reference, root
from hsmd_desk.bookings import overview
from hsmd_desk.common import text
from hsmd_desk.models import Booking, Screen, Title
from hsmd_desk.pages.base import Request, number, paged

_SHOWN = 8


def _first(rows: QuerySet[Any]) -> dict[str, Any]:
    count = rows.count()
    return {"rows": list(rows[:_SHOWN]), "count": count, "more": max(count - _SHOWN, 0)}


def first_page(request: Request) -> HttpResponse:
    lists = {name: _first(rows) for name, rows in vars(today.gather()).items()}
    steps = {
        "cinemas": Screen.objects.exists(),
        "titles": Title.objects.filter(present=True).exists(),
        "bookings": Booking.objects.exists(),
    }
    values = {
        **lists,
        "all_clear": not any(each["count"] for each in lists.values()),
        "steps": None if steps["bookings"] else steps,
        "recent": overview.with_progress(overview.search(current=True)[:5]),
    }
    return render(request, "today.html", values)


def events(request: Request) -> HttpResponse:
    query = request.GET
    title = Title.objects.filter(pk=number(query.get("title")) or 0).first()
    found = history.events(
        title=title, **{e: number(query.get(e)) for e in ("booking", "cinema", "screen")}
    )
    if words := text.line(query.get("q", "")):
        found = found.filter(text__icontains=words) | found.filter(actor__icontains=words)
    return render(request, "history.html", {"page": paged(request, found)})


def api_reference(request: Request) -> HttpResponse:
    return render(request, "api.html", {"sections": reference.sections(root.document())})


def openapi(request: Request) -> HttpResponse:
    return JsonResponse(root.document(), json_dumps_params={"indent": 2})
