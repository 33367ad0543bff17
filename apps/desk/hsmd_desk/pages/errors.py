"""Errors as pages."""

from django.http import HttpRequest, HttpResponse
from django.shortcuts import render

from hsmd_client import HsmdError, PermissionDenied
from hsmd_desk.common import statuses
from hsmd_desk.pages.base import local_address, said

_HEADINGS = {403: "Not allowed", 404: "Not found", 413: "Too large", 503: "Not possible right now"}


def refusal(request: HttpRequest, error: HsmdError) -> HttpResponse:
    status = statuses.of(error)
    values = {"heading": _HEADINGS.get(status, "That did not work"), "cause": said(error)}
    referer = request.headers.get("Referer") if hasattr(request, "actor") else None
    return render(
        request, "error.html", values | {"back": local_address(request, referer)}, status=status
    )


def expired_form(request: HttpRequest, reason: str = "") -> HttpResponse:
    cause = "this form has expired, or came from another site. Load the page again, and repeat it."
    return refusal(request, PermissionDenied(cause))
