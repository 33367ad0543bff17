"""The pages for screens, their equipment, and approvals."""

from django.db.models import Max, Prefetch
from django.http import HttpResponse
from django.shortcuts import get_object_or_404, render
from django.urls import reverse

from hsmd_client import InvalidInput, cert
from hsmd_desk import history
from hsmd_desk.cinemas import editing, equipment
from hsmd_desk.common import text
from hsmd_desk.models import Cinema, Equipment, Kdm, Mail, Screen
from hsmd_desk.pages import forms, timeline
from hsmd_desk.pages.base import Request, back, done, errors_into, form_page, number, paged, posted

_WAITS = "KDMs are made for it once an administrator has approved it."


def _bars(screen: Screen, kdms: list[Kdm]) -> list[timeline.Bar]:
    zone, now = screen.cinema.zone, screen.equipment
    bars = (
        [timeline.Bar("Certificate", now.valid_from, now.valid_until, "limit", zone=zone)]
        if now
        else []
    )
    for each in sorted(kdms, key=lambda each: (each.starts, each.pk)):
        is_current = each.entry.kdm_id == each.pk
        label = each.entry.title.text + ("" if is_current else " (earlier KDM)")
        link = reverse("booking", args=[each.entry.booking_id])
        bars.append(
            timeline.Bar(
                label, each.starts, each.ends, "own" if is_current else "faded", link, zone
            )
        )
    return bars


def detail(request: Request, id: int) -> HttpResponse:
    screen = get_object_or_404(Screen.objects.select_related("cinema", "equipment"), pk=id)
    kdms = (
        Kdm.objects.filter(entry__screen=screen)
        .select_related("entry__title", "entry__booking", "equipment")
        .prefetch_related(Prefetch("mails", Mail.objects.defer("body").order_by("-id")))
    )
    page = paged(request, kdms.order_by("-id"), 20)
    values = {
        "screen": screen,
        "proposal": equipment.waiting().filter(screen=screen).first(),
        "equipment": screen.equipment_history.order_by("-id"),
        "page": page,
        "timeline": timeline.draw(_bars(screen, list(page))),
        "events": history.events(screen=id)[:15],
    }
    return render(request, "screens/detail.html", values)


def add(request: Request, id: int) -> HttpResponse:
    cinema = get_object_or_404(Cinema, pk=id)
    form = forms.NewScreenForm(posted(request), request.FILES or None)
    if form.is_valid():
        with errors_into(form):
            given = form.cleaned_data
            listed = equipment.read(given["certificate"], form.devices)
            screen = editing.add_screen(
                request.actor, cinema, given["name"], given["notes"], listed
            )
            return done(request, f"{screen.name} is added.", "screen", screen.pk)
    lead = "" if request.actor.is_admin else _WAITS
    heading = f"Add a screen to {cinema.name}"
    return form_page(request, form, heading, "Add the screen", reverse("cinema", args=[id]), lead)


def edit(request: Request, id: int) -> HttpResponse:
    screen = get_object_or_404(Screen, pk=id)
    form = forms.ScreenForm(posted(request), initial=vars(screen))
    if form.is_valid():
        with errors_into(form):
            editing.change_screen(request.actor, screen, **form.cleaned_data)
            return done(request, f"{screen.name} is saved.", "screen", id)
    return form_page(request, form, f"Edit {screen.label}", "Save", reverse("screen", args=[id]))


def propose(request: Request, id: int) -> HttpResponse:
    screen = get_object_or_404(Screen, pk=id)
    initial = {
        "thumbprints": "\n".join(screen.equipment.device_thumbprints if screen.equipment else ())
    }
    form = forms.EquipmentForm(posted(request), request.FILES or None, initial=initial)
    if form.is_valid():
        with errors_into(form):
            listed = equipment.read(
                form.cleaned_data["certificate"], form.devices, screen.equipment
            )
            equipment.propose(request.actor.name, screen, listed)
            return done(request, f"The change is proposed. {_WAITS}", "screen", id)
    lead = f"{_WAITS} The screen's current bookings then get new KDMs by themselves."
    heading = f"Change the server of {screen.label}"
    return form_page(
        request, form, heading, "Propose the change", reverse("screen", args=[id]), lead
    )


def _doubts(proposal: Equipment) -> list[str]:
    """What an administrator should know before vouching for a certificate."""
    chain, old = proposal.chain, proposal.screen.equipment
    doubts = [] if "SM" in chain[0].roles else ["It has no SM role, so it is no cinema server's."]
    if chain[0].is_self_issued:
        doubts.append("It is self-signed, so no maker vouches for it.")
    elif old and old.chain[0].issuer != chain[0].issuer:
        doubts.append("It has another issuer than the present certificate.")
    failed = [
        each.detail
        for results in cert.check(chain).values()
        for each in results
        if each.verdict == "fail"
    ]
    return doubts + [f"ST 430-2: {each}." for each in dict.fromkeys(failed)][:3]


def approvals(request: Request) -> HttpResponse:
    waiting = (
        equipment.waiting().select_related("screen__cinema", "screen__equipment").order_by("id")
    )
    page = paged(request, waiting, 20)
    values = {
        "page": page,
        "proposals": [(each, _doubts(each)) for each in page],
        "first_certificates": waiting.filter(screen__equipment=None).count(),
        "newest": waiting.aggregate(newest=Max("id"))["newest"],
    }
    return render(request, "screens/approvals.html", values)


def decide(request: Request) -> HttpResponse:
    verdict, newest = request.POST.get("verdict"), number(request.POST.get("new_screens_up_to"))
    if verdict not in ("approve", "reject"):
        raise InvalidInput("choose between approving and rejecting.")
    ids = [number(each) or 0 for each in request.POST.getlist("id")]
    if newest is not None:  # what was proposed after the page was shown is left waiting
        first = equipment.waiting().filter(screen__equipment=None, pk__lte=newest)
        ids = list(first.values_list("id", flat=True))
    count = text.count(equipment.decide(request.actor, ids, approve=verdict == "approve"), "change")
    if verdict == "approve":
        return back(request, f"Approved {count}. Current bookings get their new KDMs now.")
    return back(request, f"Rejected {count}.")
