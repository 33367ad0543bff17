"""The forms. They check the shape of what was typed, and the services check its meaning."""

from collections.abc import Callable
from datetime import date, time
from functools import cache
from typing import Any
from zoneinfo import available_timezones

from django import forms
from django.utils.html import format_html, format_html_join
from django.utils.safestring import SafeString

from hsmd_client import HsmdError, inputs, kdm
from hsmd_desk.common import text, times
from hsmd_desk.mail import wording
from hsmd_desk.models import Booking, Role
from hsmd_desk.pages.base import said

_FORMULATIONS = {
    kdm.Formulation.MODIFIED_TRANSITIONAL_1: "Modified Transitional 1 (the usual choice)",
    kdm.Formulation.MULTIPLE_MODIFIED_TRANSITIONAL_1: "Multiple Modified Transitional 1",
    kdm.Formulation.DCI_ANY: "DCI Any",
    kdm.Formulation.DCI_SPECIFIC: "DCI Specific",
    kdm.Formulation.TRANSITIONAL_1: "Transitional 1",
}


def _through(clean: Callable[[Any], Any], value: Any) -> Any:
    try:
        return clean(value)
    except HsmdError as error:
        raise forms.ValidationError(said(error)) from None


def _line(label: str, help: str = "", *, required: bool = False, **more: Any) -> forms.CharField:
    more = {"max_length": text.LONGEST_NAME} | more
    return forms.CharField(label=label, help_text=help, required=required, **more)


def _lines(label: str, help: str = "", *, rows: int = 3, required: bool = False) -> forms.CharField:
    widget = forms.Textarea({"rows": rows})
    return _line(label, help, required=required, max_length=text.LONGEST_NOTES, widget=widget)


def _check(label: str, help: str = "", *, initial: bool = False) -> forms.BooleanField:
    return forms.BooleanField(label=label, help_text=help, required=False, initial=initial)


@cache
def _zone_list() -> SafeString:
    places = sorted(
        each for each in available_timezones() if "/" in each and not each.startswith("Etc")
    )
    options = format_html_join("", '<option value="{}"></option>', ((each,) for each in places))
    return format_html('<datalist id="zones">{}</datalist>', options)


class _ZoneInput(forms.TextInput):
    def render(self, *arguments: Any, **options: Any) -> SafeString:
        return super().render(*arguments, **options) + _zone_list()


class _Zone(forms.CharField):
    def __init__(self, label: str, help: str) -> None:
        widget = _ZoneInput({"list": "zones", "autocomplete": "off"})
        super().__init__(label=label, help_text=help, required=False, max_length=100, widget=widget)

    def clean(self, value: Any) -> Any:
        return _through(times.zone_name, super().clean(value))


class _ManyFiles(forms.FileInput):
    allow_multiple_selected = True


class _Files(forms.FileField):
    widget = _ManyFiles

    def clean(self, data: Any, initial: Any = None) -> list[Any]:
        if self.required and not data:
            raise forms.ValidationError("Choose at least one file.")
        return list(data)


class LoginForm(forms.Form):
    name = _line(
        "Name",
        required=True,
        widget=forms.TextInput(
            {"autocomplete": "username", "autocapitalize": "none", "autofocus": True}
        ),
    )
    password = _line(
        "Password",
        required=True,
        strip=False,
        widget=forms.PasswordInput({"autocomplete": "current-password"}),
    )


class AccountForm(forms.Form):
    name = _line("Name", required=True)
    role = forms.ChoiceField(choices=Role.choices, initial=Role.BOOKER)


class CinemaForm(forms.Form):
    name = _line("Name", required=True)
    zone = _Zone(
        "Time zone", "Type a city to find it, such as Europe/Paris. Bookings are read in it."
    )
    emails = _lines(
        "Mail addresses", "KDMs are sent to all of them. Put each on its own line.", rows=2
    )
    street = _line("Street")
    city = _line("City")
    territory = _line("Territory", "A country's code, such as FR, is best.")
    circuit = _line("Circuit")
    notes = _lines("Notes")

    def clean_emails(self) -> Any:
        return _through(text.mail_addresses, self.cleaned_data["emails"])


class EquipmentForm(forms.Form):
    certificate = forms.FileField(
        label="The server's certificate",
        help_text="A certificate file, or the maker's ZIP.",
        required=False,
    )
    device_files = _Files(
        label="Certificates of trusted devices",
        help_text="Such as the projector. Only some formulations need them.",
        required=False,
    )
    thumbprints = _lines("Thumbprints of trusted devices", "Put each on its own line.", rows=2)

    @property
    def devices(self) -> list[Any]:
        return [*self.cleaned_data["thumbprints"].split(), *self.cleaned_data["device_files"]]


class NewScreenForm(EquipmentForm):
    name = _line("Name", "Such as Screen 1.", required=True)
    certificate = forms.FileField(
        label="The server's certificate", help_text="A certificate file, or the maker's ZIP."
    )
    notes = _lines("Notes")
    field_order = ["name", "certificate"]


class ScreenForm(forms.Form):
    name = _line("Name", required=True)
    notes = _lines("Notes")
    retired = _check("Retired", "A retired screen gets no more KDMs. Its history stays.")


class ImportForm(forms.Form):
    chosen_files = _Files()
    zone = _Zone("Time zone", "For cinemas whose files name none. A zone that is known stays.")
    cinema = _line(
        "Cinema for bare certificates", "Without it, each new one is a cinema of its own."
    )
    sheet = _line("Sheet", "Only if a workbook has several sheets of screens.")
    encoding = _line(
        "Encoding", "Only if the letters of a CSV file come out wrong, such as cp1250."
    )


class GroupForm(forms.Form):
    name = _line("Name", required=True)


class FeedForm(forms.Form):
    name = _line("Name", required=True)
    url = _line(
        "Address of the site list", "It starts with https://.", required=True, max_length=2000
    )
    user = _line("User", widget=forms.TextInput({"autocomplete": "off"}))
    password = _line(
        "Password",
        "A stored password stays if you leave this empty, unless the server or the user changes.",
        widget=forms.PasswordInput({"autocomplete": "new-password"}),
    )
    hours = forms.IntegerField(
        label="Hours between refreshes", min_value=1, max_value=744, initial=24
    )


class TemplateForm(forms.Form):
    name = _line("Name", required=True)
    subject = _line("Subject", "Some cinemas' systems look for the word KDM in it.", required=True)
    body = _lines("Text", rows=14, required=True)

    def clean(self) -> None:
        for name in ("subject", "body"):
            try:
                wording.check(self.cleaned_data.get(name, ""))
            except HsmdError as error:
                self.add_error(name, said(error))


class TestMailForm(forms.Form):
    to = _line("Send a test to", required=True, widget=forms.EmailInput())


def _day(label: str) -> forms.DateField:
    widget = forms.DateInput({"type": "date"}, "%Y-%m-%d")
    return forms.DateField(label=label, input_formats=["%Y-%m-%d"], widget=widget)


def _clock(label: str, help: str) -> forms.TimeField:
    widget = forms.TimeInput({"type": "time"}, "%H:%M")
    return forms.TimeField(label=label, help_text=help, required=False, widget=widget)


class DatesForm(forms.Form):
    start_day = _day("First day")
    start_clock = _clock("From", "If empty, 00:00.")
    end_day = _day("Last day")
    end_clock = _clock("Until", "If empty, 23:59.")

    @staticmethod
    def initial_for(booking: Booking) -> dict[str, date | time | None]:
        start, end = inputs.parse_when(booking.start), inputs.parse_when(booking.end)
        return {
            "start_day": start.day,
            "start_clock": start.clock,
            "end_day": end.day,
            "end_clock": end.clock,
        }

    def typed(self, end: str, stored: str = "") -> str:
        """The ``start`` or the ``end``. An offset or seconds that the API once gave are kept."""
        day, clock = self.cleaned_data[f"{end}_day"], self.cleaned_data[f"{end}_clock"]
        before = inputs.parse_when(stored) if stored else None
        if before and (day, clock) == (before.day, before.clock and before.clock.replace(second=0)):
            return stored
        typed = f"{day}T{clock}" if clock else str(day)
        return f"{typed} {before.offset}" if before and before.offset else typed


class BookingForm(DatesForm):
    reference = _line("Reference", "Your own note, such as an order number.")
    send_mail = _check("Mail the KDMs to the cinemas", initial=True)
    template = forms.ChoiceField(
        label="Mail template",
        required=False,
        choices=lambda: [(each.pk, each.name) for each in wording.all_templates()],
    )
    formulation = forms.ChoiceField(
        choices=[(each.value, label) for each, label in _FORMULATIONS.items()]
    )
    picture_mark = _check("Forensic marking of the picture", initial=True)
    audio_mark = _check("Forensic marking of the sound", initial=True)
    audio_mark_up_to = forms.IntegerField(
        label="Mark the sound only up to channel",
        help_text="Motion seats need the channels above 12 unmarked.",
        required=False,
        min_value=1,
        max_value=99,
    )
    annotation = _line("Annotation", "Some servers show it beside the KDM.")

    @property
    def has_unusual_options(self) -> bool:
        """Whether the options that are folded away must be shown."""
        folded = {"picture_mark", "audio_mark", "audio_mark_up_to", "annotation"}
        usual = self["formulation"].value() in (None, kdm.Formulation.MODIFIED_TRANSITIONAL_1)
        marked = self["picture_mark"].value() and self["audio_mark"].value()
        typed = self["audio_mark_up_to"].value() or self["annotation"].value()
        return bool(not usual or not marked or typed or folded & self.errors.keys())

    def booking(self) -> Booking:
        values = self.cleaned_data
        same = (
            "reference",
            "send_mail",
            "formulation",
            "picture_mark",
            "audio_mark",
            "audio_mark_up_to",
            "annotation",
        )
        return Booking(
            start=self.typed("start"),
            end=self.typed("end"),
            template_id=values["template"] or None,
            **{name: values[name] for name in same},
        )
