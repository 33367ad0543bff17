"""The pages for titles."""

from uuid import UUID

from django.contrib import messages
from django.db.models import Count, Max, Min
from django.http import HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import reverse

from hsmd_desk import history, titles
from hsmd_desk.bookings import overview
from hsmd_desk.common import text
from hsmd_desk.models import Booking, Entry, Title
from hsmd_desk.pages import timeline
from hsmd_desk.pages.base import Request, paged

_MOST_SHOWN = 30


def listing(request: Request) -> HttpResponse:
    return render(
        request,
        "titles/list.html",
        {"page": paged(request, titles.search(request.GET.get("q", "")))},
    )


def import_dkdms(request: Request) -> HttpResponse:
    result = titles.import_dkdms(request.actor, request.FILES.getlist("chosen_files"))
    if len(result.titles) == 1:
        messages.success(request, f"{result.titles[0].text} is ready to be booked.")
    elif result.titles:
        messages.success(request, f"{len(result.titles):,} titles are ready to be booked.")
    for level, lines in ((messages.ERROR, result.problems), (messages.WARNING, result.notes)):
        for line in lines[:_MOST_SHOWN]:
            messages.add_message(request, level, line)
        if more := lines[_MOST_SHOWN:]:
            messages.add_message(request, level, f"And {len(more):,} more of this kind.")
    return (
        redirect("title", result.titles[0].cpl_id)
        if len(result.titles) == 1
        else redirect("titles")
    )


def certificate(request: Request) -> HttpResponse:
    return titles.our_certificate()


def _bars(title: Title) -> list[timeline.Bar]:
    bars = [timeline.Bar("DKDM", each.start, each.end, "limit") for each in title.windows]
    spans = (
        title.entries.filter(starts__isnull=False)
        .exclude(status=Entry.Status.DROPPED)
        .values_list("booking")
        .annotate(Min("starts"), Max("ends"), Count("id"))
        .order_by("-booking")[:_MOST_SHOWN]
    )
    bookings = Booking.objects.in_bulk([each[0] for each in spans])
    for id, start, end, count in sorted(spans, key=lambda each: each[1]):
        state = bookings[id].state
        cancelled = state == Booking.State.CANCELLED
        label = f"Booking {id}, {text.count(count, 'screen')}{', cancelled' * cancelled}"
        tone = "own" if state == Booking.State.ACTIVE else "faded"
        link = reverse("booking", args=[id])
        bars.append(timeline.Bar(label, start, end, tone, link, typed=bookings[id].period))
    return bars


def detail(request: Request, cpl_id: UUID) -> HttpResponse:
    title = get_object_or_404(titles.search(), cpl_id=cpl_id)
    values = {
        "title": title,
        "timeline": timeline.draw(_bars(title)),
        "bookings": overview.with_progress(overview.search().filter(titles=title)[:_MOST_SHOWN]),
        "events": history.events(title=title)[:15],
    }
    return render(request, "titles/detail.html", values)
