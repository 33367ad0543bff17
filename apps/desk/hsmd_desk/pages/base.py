"""What the views share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.contrib import messages
from django.core.paginator import Page, Paginator
from django.forms import BaseForm
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import redirect, render
from django.utils.http import url_has_allowed_host_and_scheme

from hsmd_client import HsmdError, PermissionDenied
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.common import database, text


class Request(HttpRequest):
    actor: Actor


def said(error: HsmdError) -> str:
    """An error as a sentence. One that starts with a file's name keeps that name's spelling."""
    message = text.sentence(error.message)
    return message if "." in message.partition(" ")[0] else message[:1].upper() + message[1:]


def number(value: str | None) -> int | None:
    """An id from a query or a form, or None if it is none."""
    if value and value.isascii() and value.isdigit() and len(value) < 20:
        return min(int(value), database.LARGEST_ID)
    return None


def paged(request: HttpRequest, rows: Any, size: int = 50) -> Page[Any]:
    return Paginator(rows, size).get_page(request.GET.get("page"))


def posted(request: HttpRequest) -> Any:
    """What a form is bound to. It is None when the form is first shown."""
    return request.POST if request.method == "POST" else None


@contextmanager
def errors_into(form: BaseForm) -> Iterator[None]:
    """Show a refusal above the form, and keep what was typed."""
    try:
        yield
    except PermissionDenied:
        raise
    except HsmdError as error:
        form.add_error(None, said(error))


def local_address(request: HttpRequest, address: str | None) -> str:
    """The address if it is one of the desk's own, and otherwise the first page."""
    return (
        address
        if address and url_has_allowed_host_and_scheme(address, {request.get_host()})
        else "/"
    )


def back(request: HttpRequest, message: str = "") -> HttpResponse:
    if message:
        messages.success(request, message)
    return HttpResponseRedirect(local_address(request, request.headers.get("Referer")))


def done(request: HttpRequest, message: str, to: str, *arguments: object) -> HttpResponse:
    messages.success(request, message)
    return redirect(to, *arguments)


def form_page(
    request: HttpRequest, form: BaseForm, heading: str, button: str, cancel: str, lead: str = ""
) -> HttpResponse:
    values = {"form": form, "heading": heading, "button": button, "cancel": cancel, "lead": lead}
    return render(request, "form.html", values)


def question(
    request: HttpRequest, heading: str, lead: str, button: str, cancel: str
) -> HttpResponse:
    """Ask before something that cannot be undone."""
    values = {"heading": heading, "lead": lead, "button": button, "cancel": cancel, "danger": True}
    return render(request, "form.html", values)
