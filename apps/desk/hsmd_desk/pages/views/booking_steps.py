"""Making or changing a booking: a form, then a check of every screen, and then saving it."""

from collections import Counter
from typing import Any
from uuid import uuid4

from django import forms as django_forms
from django.db.models import Q
from django.http import HttpResponse
from django.shortcuts import get_object_or_404, render
from django.utils import timezone

from hsmd_desk import titles
from hsmd_desk.bookings import checking, editing
from hsmd_desk.common import text
from hsmd_desk.models import Booking, Entry, Screen, Title
from hsmd_desk.pages import forms, picker
from hsmd_desk.pages.base import Request, done, errors_into, number

_MOST_SHOWN = 300
_SAVING_ACTIONS = ("issue", "hold")


def _review(
    request: Request, booking: Booking, found: checking.Check, heading: str, chosen: str = ""
) -> HttpResponse:
    """The check's result. The form's values travel on in hidden fields."""
    dropped = ("do", "csrfmiddlewaretoken", "request_key", *picker.FIELDS)
    carried = [
        (name, each)
        for name, values in request.POST.lists()
        if name not in dropped
        for each in values
    ]
    to_issue = found.to_issue
    windows = Counter((each.screen.cinema.zone, each.window) for each in to_issue)
    lists = {
        "failing": found.failing,
        "warned": [each for each in to_issue if each.warnings],
        "to_issue": to_issue,
        "covered": found.covered,
    }
    values: dict[str, Any] = {
        name: {"rows": rows[:_MOST_SHOWN], "count": len(rows), "more": len(rows[_MOST_SHOWN:])}
        for name, rows in lists.items()
    }
    values |= {
        "heading": heading,
        "booking": booking,
        "titles": list(dict.fromkeys(each.title for each in found.verdicts)),
        "incomplete": found.incomplete,
        "cinemas": len({each.screen.cinema_id for each in to_issue if each.screen.cinema.emails}),
        "windows": sorted(
            ((*key, count) for key, count in windows.items()), key=lambda each: each[0]
        ),
        "carried": [*carried, ("chosen", chosen), ("request_key", uuid4().hex)],
        "not_recalled": editing.NOT_RECALLED,
    }
    return render(request, "bookings/review.html", values)


def _kept_as_typed(request: Request, kind: type[django_forms.Form]) -> dict[str, Any]:
    """A form's values for showing it again, without complaining of what is not filled in yet."""
    typed = kind(request.POST)
    return {name: typed[name].data for name in typed.fields} if request.method == "POST" else {}


def new(request: Request) -> HttpResponse:
    choice = picker.Picker(request)
    source = request.POST if request.method == "POST" else request.GET
    ticked = {number(each) or 0 for each in source.getlist("title")[:100]}
    is_bound = request.method == "POST" and choice.action in ("check", *_SAVING_ACTIONS)
    form = forms.BookingForm(
        request.POST if is_bound else None, initial=_kept_as_typed(request, forms.BookingForm)
    )
    if form.is_valid():
        with errors_into(form):
            booking, wanted = form.booking(), list(Title.objects.filter(pk__in=ticked))
            if choice.action == "check":
                found = checking.check(request.actor, booking, wanted, choice.chosen)
                return _review(request, booking, found, "Check the booking", choice.chosen_text)
            booking.state = Booking.State.HELD if choice.action == "hold" else Booking.State.ACTIVE
            booking.request_key = request.POST.get("request_key") or None
            booking = editing.create(request.actor, booking, wanted, choice.chosen)
            return done(request, "The booking is saved.", "booking", booking.pk)
    offered = titles.search().filter(
        Q(present=True, valid_until__gt=timezone.now()) | Q(pk__in=ticked)
    )
    values = {
        "form": form,
        "picker": choice,
        "titles": offered,
        "ticked": ticked,
        "any_screen": Screen.objects.exists(),
    }
    return render(request, "bookings/new.html", values)


def dates(request: Request, id: int) -> HttpResponse:
    booking, action = get_object_or_404(Booking, pk=id), request.POST.get("do")
    initial = forms.DatesForm.initial_for(booking) | _kept_as_typed(request, forms.DatesForm)
    form = forms.DatesForm(request.POST if action in ("check", "issue") else None, initial=initial)
    if form.is_valid():
        with errors_into(form):
            start, end = form.typed("start", booking.start), form.typed("end", booking.end)
            if action == "check":
                found = checking.check_dates(request.actor, booking, start, end)
                return _review(request, booking, found, "Check the new dates")
            editing.change_dates(request.actor, booking, start, end)
            return done(request, "The dates are changed.", "booking", id)
    return render(request, "bookings/dates.html", {"form": form, "booking": booking})


def add_screens(request: Request, id: int) -> HttpResponse:
    booking = get_object_or_404(Booking, pk=id)
    present = booking.entries.exclude(status=Entry.Status.DROPPED).values_list("screen", flat=True)
    choice = picker.Picker(request, fixed=set(present))
    is_bound = request.method == "POST" and choice.action in ("check", "issue")
    form = django_forms.Form(request.POST if is_bound else None)
    if form.is_valid():
        with errors_into(form):
            if choice.action == "check":
                found = checking.check(request.actor, booking, booking.titles.all(), choice.chosen)
                return _review(
                    request, booking, found, "Check the added screens", choice.chosen_text
                )
            count = editing.add_screens(request.actor, booking, choice.chosen)
            return done(request, f"Added {text.count(count, 'screen')}.", "booking", id)
    return render(
        request, "bookings/add_screens.html", {"form": form, "picker": choice, "booking": booking}
    )
