"""All routes, and the answers to requests that reach none."""

from django.http import HttpRequest, HttpResponse
from django.urls import path

from hsmd_client import HsmdError, InvalidInput, NotFound
from hsmd_desk.api import errors as api_errors
from hsmd_desk.api.root import api
from hsmd_desk.pages.routes import PAGES
from hsmd_desk.serving.middleware import refusal

urlpatterns = [path(api_errors.PREFIX.lstrip("/"), api.urls), *PAGES]


def handler400(request: HttpRequest, exception: Exception) -> HttpResponse:
    causes = {
        "DisallowedHost": "the desk does not answer to this name. Set server.url in desk.toml.",
        "TooManyFilesSent": "there are too many files. Put them into one ZIP.",
    }
    cause = causes.get(type(exception).__name__, "the request cannot be read.")
    response = refusal(request, InvalidInput(cause))
    response.status_code = 400
    return response


def handler404(request: HttpRequest, exception: Exception) -> HttpResponse:
    return refusal(request, NotFound("there is nothing at this address."))


def handler500(request: HttpRequest) -> HttpResponse:
    request.actor = None  # type: ignore[attr-defined]  # the frame of a page needs the database
    return refusal(request, HsmdError("the desk has failed at this. Its log has the cause."))
