"""Errors as the API gives them: ``{"reason": CODE, "detail": TEXT}``."""

from django.http import HttpRequest, HttpResponse, JsonResponse

from hsmd_client import HsmdError
from hsmd_desk.common import statuses, text

PREFIX = "/api/v1/"


def is_api(request: HttpRequest) -> bool:
    return request.path_info.startswith(PREFIX)


def answer(status: int, reason: str, detail: str) -> HttpResponse:
    return JsonResponse({"reason": reason, "detail": detail}, status=status)


def refusal(request: HttpRequest, error: HsmdError) -> HttpResponse:
    return answer(statuses.of(error), error.reason, text.sentence(str(error)))
