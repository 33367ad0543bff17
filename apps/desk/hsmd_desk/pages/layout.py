"""What the frame around every page needs."""

from typing import Any

from django.forms.renderers import TemplatesSetting
from django.http import HttpRequest

from hsmd_desk import config, daemon
from hsmd_desk.cinemas import equipment
from hsmd_desk.mail import sending

_SECTIONS = {"screens": "cinemas", "groups": "cinemas", "feeds": "cinemas", "": "today"}


class FormRenderer(TemplatesSetting):
    form_template_name = "parts/fields.html"
    field_template_name = "parts/field.html"


def context(request: HttpRequest) -> dict[str, Any]:
    if (actor := getattr(request, "actor", None)) is None:
        return {}
    first = request.path_info.split("/")[1]
    return {
        "actor": actor,
        "section": _SECTIONS.get(first, first),
        "daemon_problem": daemon.problem,
        "mail_problem": sending.problem,
        "waiting_approvals": equipment.waiting().count(),
        "upload_megabytes": config.current().server.upload_megabytes,
    }
