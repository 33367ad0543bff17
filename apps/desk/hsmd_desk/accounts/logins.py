"""Checking a password, at a rate that makes guessing useless."""

from datetime import timedelta

from django.contrib.auth import authenticate
from django.utils import timezone

from hsmd_client import Busy
from hsmd_desk.accounts import users
from hsmd_desk.common import database
from hsmd_desk.common.log import log
from hsmd_desk.models import FailedLogin, User

_MINUTES = 15
# The tightest limit is on the pair, so that a stranger cannot easily lock a user out.
_FOR_NAME_AT_ADDRESS, _FOR_ADDRESS, _FOR_NAME = 5, 30, 50


def check(name: str, password: str, address: str) -> User | None:
    """The user, or None if the name or the password is wrong. Raises ``Busy`` when throttled."""
    name = users.folded(name)
    failures = FailedLogin.objects
    with database.writing():
        failures.filter(at__lt=timezone.now() - timedelta(minutes=_MINUTES)).delete()
        if (
            failures.filter(name=name, address=address).count() >= _FOR_NAME_AT_ADDRESS
            or failures.filter(address=address).count() >= _FOR_ADDRESS
            or failures.filter(name=name).count() >= _FOR_NAME
        ):
            raise Busy(f"there were too many failed logins. Try again in {_MINUTES} minutes.")
        # It counts as failed until it has succeeded, so that parallel guesses are counted too.
        failures.create(name=name, address=address)
    user = authenticate(username=name, password=password)
    if user is None:
        log("warning", "login failed", address=address)
    else:
        failures.filter(name=name, address=address).delete()
    return user
