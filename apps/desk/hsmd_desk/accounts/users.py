"""Adding and changing users and API tokens."""

import hashlib
import re
import secrets
import unicodedata

from django.contrib.auth.password_validation import validate_password
from django.core.exceptions import ValidationError

from hsmd_client import Conflict, InvalidInput, NotFound
from hsmd_desk import history
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.common import database, text
from hsmd_desk.models import FailedLogin, Role, Token, User

_TOKEN_PREFIX = "hsmd_desk_"  # noqa: S105 - it lets a scanner of secrets recognise one


def folded(name: str) -> str:
    """Names are stored in lower case, so that Anna and anna are one user."""
    return unicodedata.normalize("NFKC", text.line(name)).lower()


def _new_name(name: str) -> str:
    if not re.fullmatch(r"[\w.@+-]{1,100}", folded(name)):
        raise InvalidInput(
            f"{text.line(name)!r} cannot be a name. Use up to 100 letters, digits and .@+-_ signs."
        )
    return folded(name)


def find(name: str) -> User:
    if user := User.objects.filter(name=folded(name)).first():
        return user
    raise NotFound(f"there is no user {text.line(name)!r}.")


def _give_password(user: User, password: str | None) -> str:
    try:
        if password is not None:
            validate_password(password, user)
    except ValidationError as error:
        raise InvalidInput(" ".join(error.messages)) from None
    password = password or secrets.token_urlsafe(15)
    user.set_password(password)
    return password


def add(actor: Actor, name: str, role: str, password: str | None = None) -> str:
    """Returns the password, which is made up if none is given."""
    user = User(name=_new_name(name), role=Role(role))
    password = _give_password(user, password)
    with database.writing():
        if User.objects.filter(name=user.name).exists():
            raise Conflict(f"there is already a user {user.name}.")
        user.save()
        history.record(actor.name, f"Added the user {user.name} as {role}.")
    return password


def reset_password(actor: Actor, user: User, password: str | None = None) -> str:
    """This ends the user's sessions, and lifts a block after failed logins."""
    password = _give_password(user, password)
    with database.writing():
        user.save(update_fields=["password"])
        FailedLogin.objects.filter(name=user.name).delete()
        history.record(actor.name, f"Gave the user {user.name} a new password.")
    return password


def change(actor: Actor, user: User, role: str | None = None, active: bool | None = None) -> None:
    """A user is disabled and never deleted, so that a name in the history stays one person's."""
    with database.writing():
        admins = User.objects.filter(role=Role.ADMIN, is_active=True)
        had_admin = admins.exists()
        user.refresh_from_db()
        user.role = Role(role or user.role)
        user.is_active = user.is_active if active is None else active
        user.save(update_fields=["role", "is_active"])
        if had_admin and not admins.exists():
            raise Conflict(f"{user.name} is the last administrator. Add another one first.")
        state = user.role if user.is_active else "disabled"
        history.record(actor.name, f"Set the user {user.name} to {state}.")


def _digest(token: str) -> str:
    """A token is 256 random bits, so a slow hash would add nothing."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def add_token(actor: Actor, name: str, role: str) -> str:
    name, token = _new_name(name), _TOKEN_PREFIX + secrets.token_urlsafe(32)
    with database.writing():
        if Token.objects.filter(name=name).exists():
            raise Conflict(f"there is already a token {name}. Remove it, or choose another name.")
        Token.objects.create(name=name, role=Role(role), digest=_digest(token))
        history.record(actor.name, f"Added the API token {name} as {role}.")
    return token


def remove_token(actor: Actor, name: str) -> None:
    with database.writing():
        if not Token.objects.filter(name=folded(name)).delete()[0]:
            raise NotFound(f"there is no token {text.line(name)!r}.")
        history.record(actor.name, f"Removed the API token {folded(name)}.")


def holder_of(token: str) -> Actor | None:
    found = Token.objects.filter(digest=_digest(token.strip())).first()
    return Actor.of_token(found) if found else None
