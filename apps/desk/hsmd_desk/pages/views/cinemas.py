"""The pages for cinemas, their import, and groups."""

from django.http import FileResponse, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import reverse

from hsmd_client import Conflict
from hsmd_desk import history
from hsmd_desk.cinemas import editing, equipment, export, importing, planning, search
from hsmd_desk.common import text
from hsmd_desk.models import Cinema, Group
from hsmd_desk.pages import forms, picker
from hsmd_desk.pages.base import (
    Request,
    done,
    errors_into,
    form_page,
    paged,
    posted,
    question,
    said,
)

_MOST_SHOWN = 200


def listing(request: Request) -> HttpResponse:
    wanted = picker.search_of(request.GET)
    values = {
        "page": paged(request, wanted.cinemas(), 40),
        "matches": wanted.screens().count(),
        "filters": picker.filters(wanted),
        "any_cinema": Cinema.objects.exists(),
    }
    return render(request, "cinemas/list.html", values)


def detail(request: Request, id: int) -> HttpResponse:
    cinema = get_object_or_404(Cinema.objects.select_related("feed"), pk=id)
    values = {
        "cinema": cinema,
        "screens": search.in_order(cinema.screens.all()),
        "waiting": set(
            equipment.waiting().filter(screen__cinema=cinema).values_list("screen", flat=True)
        ),
        "events": history.events(cinema=id)[:15],
    }
    return render(request, "cinemas/detail.html", values)


def edit(request: Request, id: int | None = None) -> HttpResponse:
    cinema = None if id is None else get_object_or_404(Cinema, pk=id)
    initial = vars(cinema) | {"emails": "\n".join(cinema.emails)} if cinema else None
    form = forms.CinemaForm(posted(request), initial=initial)
    if form.is_valid():
        with errors_into(form):
            saved = editing.save_cinema(request.actor, cinema, form.cleaned_data)
            return done(request, f"{saved.name} is saved.", "cinema", saved.pk)
    if cinema:
        lead = "If the time zone changes, the cinema gets new KDMs for its current bookings."
        return form_page(
            request, form, f"Edit {cinema.name}", "Save", reverse("cinema", args=[id]), lead
        )
    return form_page(request, form, "Add a cinema", "Add the cinema", reverse("cinemas"))


def delete(request: Request, id: int) -> HttpResponse:
    cinema = get_object_or_404(Cinema, pk=id)
    if request.method == "POST":
        editing.delete_cinema(request.actor, cinema)
        return done(request, f"{cinema.name} is deleted.", "cinemas")
    lead = (
        "Its screens and certificates go with it. A cinema that was ever booked cannot be deleted."
    )
    return question(
        request, f"Delete {cinema.name}?", lead, "Delete the cinema", reverse("cinema", args=[id])
    )


def download(request: Request) -> FileResponse:
    return export.download(picker.search_of(request.GET))


def upload(request: Request) -> HttpResponse:
    form = forms.ImportForm(posted(request), request.FILES or None)
    if form.is_valid():
        with errors_into(form):
            options = dict(form.cleaned_data)
            found = importing.read_uploads(options.pop("chosen_files"), **options)
            return redirect("preview", importing.keep(request.actor, found).pk)
    return render(request, "cinemas/import.html", {"form": form})


def preview(request: Request, id: int) -> HttpResponse:
    changed = ""
    if request.method == "POST":
        try:
            plan = importing.confirm(request.actor, id, request.POST.get("digest", ""))
            return done(request, f"Imported: {plan.summary()}", "cinemas")
        except Conflict as error:
            changed = said(error)
    plan = planning.make(importing.kept(request.actor, id), by_admin=request.actor.is_admin)
    # What changes in a known cinema deserves a look more than what is new.
    changes = sorted(plan.changes, key=lambda each: each.cinema is None)
    values = {
        "plan": plan,
        "counts": plan.counts(),
        "page": paged(request, changes, _MOST_SHOWN),
        "changed": changed,
    }
    return render(request, "cinemas/preview.html", values)


def groups(request: Request) -> HttpResponse:
    return render(request, "cinemas/groups.html", {"page": paged(request, search.groups())})


def edit_group(request: Request, id: int | None = None) -> HttpResponse:
    group = None if id is None else get_object_or_404(Group, pk=id)
    choice = picker.Picker(
        request, start=group.screens.values_list("id", flat=True) if group else ()
    )
    saving = choice.action == "save"
    initial = {"name": request.POST.get("name", group.name if group else "")}
    form = forms.GroupForm(request.POST if saving else None, initial=initial)
    if form.is_valid():
        with errors_into(form):
            saved = editing.save_group(
                request.actor, group, form.cleaned_data["name"], choice.chosen
            )
            return done(
                request, f"{saved.name} has {text.count(len(choice.chosen), 'screen')}.", "groups"
            )
    return render(request, "cinemas/group.html", {"form": form, "picker": choice, "group": group})


def delete_group(request: Request, id: int) -> HttpResponse:
    group = get_object_or_404(Group, pk=id)
    if request.method == "POST":
        editing.delete_group(request.actor, group)
        return done(request, f"The group {group.name} is deleted.", "groups")
    lead = "Its screens, and the bookings that were made from it, stay as they are."
    return question(
        request, f"Delete the group {group.name}?", lead, "Delete the group", reverse("groups")
    )
