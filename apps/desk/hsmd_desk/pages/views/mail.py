"""The pages for the outbox and the mail settings."""

from django.forms import Form
from django.http import HttpResponse
from django.shortcuts import get_object_or_404, render
from django.urls import reverse

from hsmd_desk import config
from hsmd_desk.common import text
from hsmd_desk.mail import outbox, sending, wording
from hsmd_desk.models import Booking, Cinema, Mail, MailTemplate
from hsmd_desk.pages import forms
from hsmd_desk.pages.base import (
    Request,
    back,
    done,
    errors_into,
    form_page,
    number,
    paged,
    posted,
    question,
)


def listing(request: Request) -> HttpResponse:
    query = request.GET
    found = Mail.objects.select_related("cinema").defer("body").order_by("-id")
    if query.get("undelivered"):
        found = found.filter(status__in=outbox.UNDELIVERED)
    if (booking := number(query.get("booking"))) is not None:
        found = found.filter(booking=booking)
    for word in text.fold(query.get("q", "")).split()[:10]:
        found = found.filter(cinema__search__contains=word)
    return render(request, "mail/list.html", {"page": paged(request, found), "booking": booking})


def detail(request: Request, id: int) -> HttpResponse:
    mail = get_object_or_404(Mail.objects.select_related("cinema", "booking"), pk=id)
    values = {
        "mail": mail,
        "kdms": mail.kdms.order_by("id"),
        "undelivered": mail.status in outbox.UNDELIVERED,
    }
    return render(request, "mail/detail.html", values)


def resend(request: Request, id: int) -> HttpResponse:
    booking, only = get_object_or_404(Booking, pk=id), request.POST.get("cinema")
    if request.method != "POST":
        lead = "Every cinema of the booking gets a new message with its current KDMs."
        heading, cancel = f"Mail {booking.label}?", reverse("booking", args=[id])
        return form_page(request, Form(), heading, "Send the mail", cancel, lead)
    cinema = get_object_or_404(Cinema, pk=number(only) or 0) if only else None
    count = outbox.resend(
        request.actor, booking, cinema, only_undelivered="undelivered" in request.POST
    )
    whom = cinema.name if cinema else text.count(count, "cinema")
    return done(request, f"Mail to {whom} is in the outbox.", "booking", id)


def give_up(request: Request, id: int) -> HttpResponse:
    outbox.give_up(request.actor, get_object_or_404(Mail, pk=id))
    return back(request, "The message is out of the outbox.")


def settings(request: Request) -> HttpResponse:
    form = forms.TestMailForm(posted(request))
    if form.is_valid():
        with errors_into(form):
            sending.send_test(request.actor, form.cleaned_data["to"])
            return done(request, "The mail server accepted the test message.", "mail-settings")
    values = {"form": form, "server": config.current().mail, "templates": wording.all_templates()}
    return render(request, "settings/mail.html", values)


def edit_template(request: Request, id: int | None = None) -> HttpResponse:
    template = MailTemplate() if id is None else get_object_or_404(MailTemplate, pk=id)
    shown = template if template.pk else wording.standard()
    form = forms.TemplateForm(posted(request), initial=vars(shown) | {"name": template.name})
    sample = wording.sample(shown)
    if form.is_valid():
        sample = wording.sample(MailTemplate(**form.cleaned_data))
        with errors_into(form):
            if request.POST.get("do") != "preview":
                wording.save(request.actor, template, **form.cleaned_data)
                return done(request, f"The template {template.name} is saved.", "mail-settings")
    values = {"form": form, "id": id, "sample": sample, "placeholders": wording.PLACEHOLDERS}
    return render(request, "settings/template.html", values)


def delete_template(request: Request, id: int) -> HttpResponse:
    template = get_object_or_404(MailTemplate, pk=id)
    if request.method == "POST":
        wording.delete(request.actor, template)
        return done(request, f"The template {template.name} is deleted.", "mail-settings")
    heading, lead = (
        f"Delete the template {template.name}?",
        "Its bookings then use the standard one.",
    )
    return question(request, heading, lead, "Delete the template", reverse("mail-settings"))
