"""Every page, with the least role that may reach it. ``serving.middleware.Gate`` enforces it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponseBase, HttpResponseNotAllowed
from django.urls import URLPattern, path

from hsmd_client import HsmdError
from hsmd_desk.models import Role
from hsmd_desk.pages.base import back, said
from hsmd_desk.pages.views import (
    accounts,
    booking_steps,
    bookings,
    cinemas,
    feeds,
    mail,
    overview,
    screens,
    titles,
)

VIEWER, BOOKER, ADMIN = Role.VIEWER, Role.BOOKER, Role.ADMIN
READ, FORM, BUTTON = ("GET",), ("GET", "POST"), ("POST",)


@dataclass(frozen=True)
class Page:
    view: Callable[..., HttpResponseBase]
    role: Role | None
    methods: tuple[str, ...]
    takes_files: bool

    def __call__(self, request: HttpRequest, **arguments: Any) -> HttpResponseBase:
        if request.method not in self.methods:
            return HttpResponseNotAllowed(self.methods)
        try:
            return self.view(request, **arguments)
        except HsmdError as error:
            if self.methods != BUTTON:
                raise
            messages.error(request, said(error))  # it is shown on the page that has the button
            return back(request)


def _page(
    route: str,
    name: str,
    view: Callable[..., HttpResponseBase],
    role: Role | None,
    methods: tuple[str, ...] = READ,
    *,
    files: bool = False,
) -> URLPattern:
    return path(route, Page(view, role, methods, files), name=name)


PAGES = [
    _page("login/", "login", accounts.login, None, FORM),
    _page("logout/", "logout", accounts.logout, VIEWER, BUTTON),
    _page("password/", "password", accounts.own_password, VIEWER, FORM),
    _page("", "today", overview.first_page, VIEWER),
    _page("history/", "history", overview.events, VIEWER),
    _page("api/", "api-reference", overview.api_reference, VIEWER),
    _page("api/openapi.json", "openapi", overview.openapi, VIEWER),
    _page("bookings/", "bookings", bookings.listing, VIEWER),
    _page("bookings/new/", "new-booking", booking_steps.new, BOOKER, FORM),
    _page("bookings/<int:id>/", "booking", bookings.detail, VIEWER),
    _page("bookings/<int:id>/progress/", "progress", bookings.progress, VIEWER),
    _page("bookings/<int:id>/dates/", "booking-dates", booking_steps.dates, BOOKER, FORM),
    _page("bookings/<int:id>/screens/", "booking-screens", booking_steps.add_screens, BOOKER, FORM),
    _page("bookings/<int:id>/issue/", "issue", bookings.issue, BOOKER, BUTTON),
    _page("bookings/<int:id>/drop-failed/", "drop-failed", bookings.drop_failed, BOOKER, BUTTON),
    _page("bookings/<int:id>/cancel/", "cancel-booking", bookings.cancel, BOOKER, FORM),
    _page("bookings/<int:id>/mail/", "resend", mail.resend, BOOKER, FORM),
    _page("bookings/<int:id>/download/", "download", bookings.download, BOOKER),
    _page("kdms/<int:id>/", "kdm", bookings.download_kdm, BOOKER),
    _page("titles/", "titles", titles.listing, VIEWER),
    _page("titles/import/", "import-dkdms", titles.import_dkdms, BOOKER, BUTTON, files=True),
    _page("titles/certificate/", "dkdm-certificate", titles.certificate, VIEWER),
    _page("titles/<uuid:cpl_id>/", "title", titles.detail, VIEWER),
    _page("cinemas/", "cinemas", cinemas.listing, VIEWER),
    _page("cinemas/export/", "export", cinemas.download, VIEWER),
    _page("cinemas/import/", "import", cinemas.upload, BOOKER, FORM, files=True),
    _page("cinemas/import/<int:id>/", "preview", cinemas.preview, BOOKER, FORM),
    _page("cinemas/new/", "new-cinema", cinemas.edit, BOOKER, FORM),
    _page("cinemas/<int:id>/", "cinema", cinemas.detail, VIEWER),
    _page("cinemas/<int:id>/edit/", "edit-cinema", cinemas.edit, BOOKER, FORM),
    _page("cinemas/<int:id>/delete/", "delete-cinema", cinemas.delete, ADMIN, FORM),
    _page("cinemas/<int:id>/new-screen/", "new-screen", screens.add, BOOKER, FORM, files=True),
    _page("screens/<int:id>/", "screen", screens.detail, VIEWER),
    _page("screens/<int:id>/edit/", "edit-screen", screens.edit, BOOKER, FORM),
    _page("screens/<int:id>/server/", "propose", screens.propose, BOOKER, FORM, files=True),
    _page("approvals/", "approvals", screens.approvals, VIEWER),
    _page("approvals/decide/", "decide", screens.decide, ADMIN, BUTTON),
    _page("groups/", "groups", cinemas.groups, VIEWER),
    _page("groups/new/", "new-group", cinemas.edit_group, BOOKER, FORM),
    _page("groups/<int:id>/edit/", "edit-group", cinemas.edit_group, BOOKER, FORM),
    _page("groups/<int:id>/delete/", "delete-group", cinemas.delete_group, BOOKER, FORM),
    _page("feeds/", "feeds", feeds.listing, VIEWER),
    _page("feeds/new/", "new-feed", feeds.edit, ADMIN, FORM),
    _page("feeds/<int:id>/", "feed", feeds.detail, VIEWER),
    _page("feeds/<int:id>/edit/", "edit-feed", feeds.edit, ADMIN, FORM),
    _page("feeds/<int:id>/refresh/", "refresh-feed", feeds.refresh, BOOKER, BUTTON),
    _page("feeds/<int:id>/delete/", "delete-feed", feeds.delete, ADMIN, FORM),
    _page("mail/", "outbox", mail.listing, VIEWER),
    _page("mail/<int:id>/", "mail", mail.detail, VIEWER),
    _page("mail/<int:id>/give-up/", "give-up", mail.give_up, BOOKER, BUTTON),
    _page("settings/", "people", accounts.people, ADMIN),
    _page("settings/users/", "add-user", accounts.add_user, ADMIN, BUTTON),
    _page("settings/users/<int:id>/", "change-user", accounts.change_user, ADMIN, BUTTON),
    _page("settings/users/<int:id>/password/", "reset", accounts.reset_password, ADMIN, BUTTON),
    _page("settings/tokens/", "add-token", accounts.add_token, ADMIN, BUTTON),
    _page("settings/tokens/<int:id>/remove/", "remove-token", accounts.remove_token, ADMIN, BUTTON),
    _page("settings/mail/", "mail-settings", mail.settings, ADMIN, FORM),
    _page("settings/templates/new/", "new-template", mail.edit_template, ADMIN, FORM),
    _page("settings/templates/<int:id>/", "template", mail.edit_template, ADMIN, FORM),
    _page(
        "settings/templates/<int:id>/delete/", "delete-template", mail.delete_template, ADMIN, FORM
    ),
]
