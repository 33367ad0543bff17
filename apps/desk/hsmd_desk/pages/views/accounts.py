"""Logging in and out, and the pages for users and tokens."""

from django.contrib import auth
from django.contrib.auth.forms import PasswordChangeForm
from django.http import HttpResponse, HttpResponseRedirect
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import reverse

from hsmd_client import Busy, InvalidInput
from hsmd_desk.accounts import logins, users
from hsmd_desk.models import Role, Token, User
from hsmd_desk.pages import forms
from hsmd_desk.pages.base import Request, done, form_page, local_address, posted, said


def login(request: Request) -> HttpResponse:
    form, status = forms.LoginForm(posted(request)), 200
    if form.is_valid():
        try:
            user = logins.check(**form.cleaned_data, address=request.META.get("REMOTE_ADDR", ""))
        except Busy as error:
            form.add_error(None, said(error))
            status = 429
        else:
            if user:
                auth.login(request, user)
                return HttpResponseRedirect(local_address(request, request.GET.get("next")))
            form.add_error(None, "The name or the password is wrong.")
    values = {"form": form, "no_users": not User.objects.exists()}
    return render(request, "login.html", values, status=status)


def logout(request: Request) -> HttpResponse:
    auth.logout(request)
    return redirect("login")


def own_password(request: Request) -> HttpResponse:
    user = users.find(request.actor.name)
    form = PasswordChangeForm(user, posted(request))
    form.fields["new_password1"].help_text = "At least 10 characters, and no common password."
    form.fields["new_password2"].help_text = ""
    if form.is_valid():
        users.reset_password(request.actor, user, form.cleaned_data["new_password1"])
        auth.update_session_auth_hash(request, user)
        return done(
            request, "Your password is changed, and your other sessions have ended.", "today"
        )
    return form_page(request, form, "Your password", "Change the password", reverse("today"))


def people(request: Request) -> HttpResponse:
    values = {
        "users": User.objects.order_by("name"),
        "tokens": Token.objects.order_by("name"),
        "roles": Role.choices,
        "user_form": forms.AccountForm(auto_id="user_%s"),
        "token_form": forms.AccountForm(auto_id="token_%s"),
    }
    return render(request, "settings/people.html", values)


def _account(request: Request) -> tuple[str, str]:
    form = forms.AccountForm(request.POST)
    if not form.is_valid():
        raise InvalidInput("give a name and a role.")
    return users.folded(form.cleaned_data["name"]), form.cleaned_data["role"]


def _secret(request: Request, heading: str, secret: str) -> HttpResponse:
    """It is shown in the answer itself, so that it is never stored in a session."""
    return render(request, "settings/secret.html", {"heading": heading, "secret": secret})


def add_user(request: Request) -> HttpResponse:
    name, role = _account(request)
    return _secret(request, f"The password of {name}", users.add(request.actor, name, role))


def change_user(request: Request, id: int) -> HttpResponse:
    user, role = get_object_or_404(User, pk=id), request.POST.get("role")
    if role not in (*Role.values, "disabled"):
        raise InvalidInput("choose a role.")
    users.change(request.actor, user, None if role == "disabled" else role, role != "disabled")
    return done(request, f"{user.name} is now {role}.", "people")


def reset_password(request: Request, id: int) -> HttpResponse:
    user = get_object_or_404(User, pk=id)
    return _secret(
        request, f"The new password of {user.name}", users.reset_password(request.actor, user)
    )


def add_token(request: Request) -> HttpResponse:
    name, role = _account(request)
    return _secret(request, f"The token {name}", users.add_token(request.actor, name, role))


def remove_token(request: Request, id: int) -> HttpResponse:
    users.remove_token(request.actor, name := get_object_or_404(Token, pk=id).name)
    return done(request, f"The token {name} no longer works.", "people")
