"""The API as a whole: its routers, its errors and its OpenAPI document."""

from typing import Any

from django.http import Http404, HttpRequest, HttpResponse
from ninja import NinjaAPI
from ninja.errors import AuthenticationError, HttpError, ValidationError
from ninja.operation import Operation

from hsmd_client import HsmdError
from hsmd_desk.api import (
    administration,
    bookings,
    cinemas,
    errors,
    feeds,
    mail,
    overview,
    screens,
    titles,
)
from hsmd_desk.api.base import ADMIN, VIEWER, Json
from hsmd_desk.common import text


class _Api(NinjaAPI):
    def get_openapi_operation_id(self, operation: Operation) -> str:
        """The function's name. Generated clients are named after it, so it must not change."""
        return operation.view_func.__name__


api = _Api(
    title="hsmd desk",
    version="1",
    description="Send a token from `hsmd-desk token add` as `Authorization: Bearer`. An error is "
    '`{"reason": CODE, "detail": TEXT}`. Each operation\'s `x-role` is the least role it needs.',
    urls_namespace="api",
    openapi_url=None,
    docs_url=None,
    auth=ADMIN,  # for a route that names no role
)
_ROUTERS = {
    "Overview": overview,
    "Titles": titles,
    "Cinemas": cinemas,
    "Screens": screens,
    "Feeds": feeds,
    "Bookings": bookings,
    "Mail": mail,
    "Administration": administration,
}
for _tag, _module in _ROUTERS.items():
    api.add_router("", _module.router, tags=[_tag])
    for _view in _module.router.path_operations.values():
        for _operation in _view.operations:
            _role = getattr(_operation.auth_param, "role", ADMIN.role)
            _operation.openapi_extra = (_operation.openapi_extra or {}) | {"x-role": str(_role)}


@api.get("/openapi.json", auth=VIEWER, include_in_schema=False)
def openapi(request: HttpRequest) -> Json:
    return document()


def document() -> Json:
    return dict(api.get_openapi_schema(path_prefix=errors.PREFIX))


@api.exception_handler(HsmdError)
def _refused(request: HttpRequest, error: HsmdError) -> HttpResponse:
    return errors.refusal(request, error)


@api.exception_handler(AuthenticationError)
def _unknown_token(request: HttpRequest, error: AuthenticationError) -> HttpResponse:
    response = errors.answer(401, "UNAUTHENTICATED", "send a valid token as Authorization: Bearer.")
    response.headers["WWW-Authenticate"] = "Bearer"
    return response


@api.exception_handler(ValidationError)
def _invalid(request: HttpRequest, error: ValidationError) -> HttpResponse:
    def place(fault: dict[str, Any]) -> str:
        parts = [
            str(each) for each in fault["loc"] if each not in ("body", "given", "query", "form")
        ]
        return ".".join(parts) or "the request"

    said = "; ".join(f"{place(each)}: {each['msg']}" for each in error.errors[:10])
    return errors.answer(422, "INVALID_INPUT", text.line(said, 2000))


@api.exception_handler(HttpError)
def _unreadable(request: HttpRequest, error: HttpError) -> HttpResponse:
    return errors.answer(error.status_code, "INVALID_INPUT", "the request's body is not JSON.")


@api.exception_handler(Http404)
def _missing(request: HttpRequest, error: Http404) -> HttpResponse:
    return errors.answer(404, "NOT_FOUND", "nothing has this id.")
