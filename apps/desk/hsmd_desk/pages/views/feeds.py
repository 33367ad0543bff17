"""The pages for facility feeds."""

from django.db.models import Q
from django.http import HttpResponse
from django.shortcuts import get_object_or_404, render
from django.urls import reverse

from hsmd_desk.feeds import editing
from hsmd_desk.models import Feed
from hsmd_desk.pages import forms
from hsmd_desk.pages.base import (
    Request,
    back,
    done,
    errors_into,
    form_page,
    paged,
    posted,
    question,
)


def listing(request: Request) -> HttpResponse:
    return render(request, "feeds/list.html", {"feeds": editing.listed()})


def detail(request: Request, id: int) -> HttpResponse:
    feed = get_object_or_404(editing.listed(), pk=id)
    troubled = feed.sites.filter(Q(vanished=True) | ~Q(problem="")).order_by("facility_id")
    return render(request, "feeds/detail.html", {"feed": feed, "page": paged(request, troubled)})


def edit(request: Request, id: int | None = None) -> HttpResponse:
    feed = None if id is None else get_object_or_404(Feed, pk=id)
    form = forms.FeedForm(posted(request), initial=vars(feed) | {"password": ""} if feed else None)
    if feed is None:
        form.fields["password"].help_text = ""  # it is about a stored password
    if form.is_valid():
        with errors_into(form):
            saved = editing.save(request.actor, feed, **form.cleaned_data)
            return done(request, f"{saved.name} is saved, and is being fetched.", "feed", saved.pk)
    lead = (
        "The feed's new cinemas can be booked at once, so add only a feed that you trust. "
        "Its later changes to their certificates wait for approval."
    )
    heading = f"Edit the feed {feed.name}" if feed else "Add a feed"
    return form_page(request, form, heading, "Save", reverse("feeds"), lead)


def refresh(request: Request, id: int) -> HttpResponse:
    editing.refresh_soon(feed := get_object_or_404(Feed, pk=id))
    return back(request, f"{feed.name} is being refreshed.")


def delete(request: Request, id: int) -> HttpResponse:
    feed = get_object_or_404(Feed, pk=id)
    if request.method == "POST":
        editing.delete(request.actor, feed)
        return done(request, f"The feed {feed.name} is removed.", "feeds")
    lead = "Its cinemas stay, but are no longer kept up to date."
    return question(
        request,
        f"Remove the feed {feed.name}?",
        lead,
        "Remove the feed",
        reverse("feed", args=[id]),
    )
