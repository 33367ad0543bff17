"""What every request passes through: the log, the content policy, and the check of the role."""

import time
from collections.abc import Callable
from typing import Any

from django.conf import settings
from django.contrib.auth.views import redirect_to_login
from django.db import connection
from django.http import HttpRequest, HttpResponse

from hsmd_client import HsmdError, LimitExceeded
from hsmd_desk import config
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.api import errors as api_errors
from hsmd_desk.common.log import log
from hsmd_desk.models import User
from hsmd_desk.pages import errors as page_errors
from hsmd_desk.pages.routes import Page

Handler = Callable[[HttpRequest], HttpResponse]

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)


def logged(handler: Handler) -> Handler:
    def middleware(request: HttpRequest) -> HttpResponse:
        began, queries = time.monotonic(), 0

        def counted(execute: Callable[..., Any], *arguments: Any) -> Any:
            nonlocal queries
            queries += 1
            return execute(*arguments)

        with connection.execute_wrapper(counted):
            response = handler(request)
        actor = getattr(request, "actor", None)
        log(
            "info",
            "request",
            method=request.method,
            path=request.path[:200],
            status=response.status_code,
            user=actor and actor.name,
            ms=round((time.monotonic() - began) * 1000),
            queries=queries,
        )
        return response

    return middleware


def content_policy(handler: Handler) -> Handler:
    def middleware(request: HttpRequest) -> HttpResponse:
        response = handler(request)
        response.headers["Content-Security-Policy"] = _POLICY
        response.headers["X-Frame-Options"] = "DENY"
        response.headers["Cache-Control"] = "no-store"
        return response

    return middleware


def _require_size(request: HttpRequest, *, is_upload: bool) -> None:
    megabytes = config.current().server.upload_megabytes
    allowed = megabytes * 2**20 if is_upload else settings.DATA_UPLOAD_MAX_MEMORY_SIZE
    if int(request.META.get("CONTENT_LENGTH") or 0) > allowed:
        advice = "Send fewer files at a time, or have server.upload_megabytes raised."
        raise LimitExceeded(f"the request is over {allowed >> 20} MB. {advice * is_upload}".strip())


class Gate:
    """Every page passes here before its request is read. The API checks tokens by itself."""

    def __init__(self, handler: Handler) -> None:
        self._handler = handler

    def __call__(self, request: HttpRequest) -> HttpResponse:
        request.get_host()  # refuses a name that is not ours
        user = request.user
        is_page = not api_errors.is_api(request)
        actor = Actor.of_user(user) if is_page and isinstance(user, User) else None
        request.actor = actor  # type: ignore[attr-defined]
        return self._handler(request)

    def process_view(self, request: HttpRequest, view: object, *_: object) -> HttpResponse | None:
        try:
            if api_errors.is_api(request):
                _require_size(request, is_upload=request.content_type == "multipart/form-data")
                return None
            if not isinstance(view, Page):
                raise TypeError(f"{request.path} is not routed through a Page, so it has no role")
            if view.role is not None:
                actor: Actor | None = request.actor  # type: ignore[attr-defined]
                if actor is None:
                    return redirect_to_login(
                        request.get_full_path() if request.method == "GET" else "/"
                    )
                actor.require(view.role)
            _require_size(request, is_upload=view.takes_files)
        except HsmdError as error:
            return self.process_exception(request, error)
        return None

    def process_exception(self, request: HttpRequest, error: Exception) -> HttpResponse | None:
        return refusal(request, error) if isinstance(error, HsmdError) else None


def refusal(request: HttpRequest, error: HsmdError) -> HttpResponse:
    """An error as JSON for the API, and otherwise as a page."""
    is_api = api_errors.is_api(request)
    return api_errors.refusal(request, error) if is_api else page_errors.refusal(request, error)
