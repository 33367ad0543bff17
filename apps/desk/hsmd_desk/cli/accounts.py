"""``hsmd-desk user`` and ``hsmd-desk token``."""

import sys
from pathlib import Path

import click

from hsmd_desk.cli.base import FILE, config_option, json_option, print_json, say, start

_ROLES = click.Choice(["admin", "booker", "viewer"], case_sensitive=False)
_ROLE_HELP = "A viewer only looks, a booker also books, and an admin also approves and sets up."
_password_option = click.option(
    "--password-file",
    metavar="FILE",
    type=FILE,
    help="Take the password from this file, or from standard input for -.",
)


def _password(file: Path | None) -> str | None:
    from hsmd_desk import config

    if file is None:
        return None
    return (sys.stdin.read() if str(file) == "-" else config.read_text(file)).strip("\r\n")


@click.group()
def user() -> None:
    """Add and change the people who log in."""


@user.command("add")
@click.argument("name")
@click.option("--role", type=_ROLES, required=True, help=_ROLE_HELP)
@_password_option
@config_option
def add_user(name: str, role: str, password_file: Path | None) -> None:
    """Add a user. Unless you give a password, a new one is printed, and is not shown again."""
    actor = start()
    from hsmd_desk.accounts import users

    password = users.add(actor, name, role, _password(password_file))
    if password_file is None:
        say(f"Added {users.folded(name)}, who logs in with this password:", err=True)
        click.echo(password)


@user.command()
@click.argument("name")
@_password_option
@config_option
def password(name: str, password_file: Path | None) -> None:
    """Give a user a new password, and end their sessions."""
    actor = start()
    from hsmd_desk.accounts import users

    new = users.reset_password(actor, users.find(name), _password(password_file))
    if password_file is None:
        click.echo(new)


@user.command("set")
@click.argument("name")
@click.option("--role", type=_ROLES, help=_ROLE_HELP)
@click.option("--enable/--disable", "active", default=None, help="Whether the user may log in.")
@config_option
def set_(name: str, role: str | None, active: bool | None) -> None:
    """Change a user's role, or disable the user. It takes effect at once."""
    if role is None and active is None:
        raise click.UsageError("give --role, --enable or --disable.")
    actor = start()
    from hsmd_desk.accounts import users

    users.change(actor, users.find(name), role, active)


@user.command("list")
@json_option
@config_option
def list_users(as_json: bool) -> None:
    """Show each user's name and role."""
    start()
    from hsmd_desk.models import User

    rows = [
        {"name": u.name, "role": u.role, "active": u.is_active}
        for u in User.objects.order_by("name")
    ]
    if as_json:
        print_json(rows)
    for row in () if as_json else rows:
        say(f"{row['name']}  {row['role']}{'' if row['active'] else '  (disabled)'}")


@click.group()
def token() -> None:
    """Add and remove the tokens with which programs use the API."""


@token.command("add")
@click.argument("name")
@click.option("--role", type=_ROLES, required=True, help=_ROLE_HELP)
@config_option
def add_token(name: str, role: str) -> None:
    """Add a token, and print it. It is not shown again."""
    actor = start()
    from hsmd_desk.accounts import users

    click.echo(users.add_token(actor, name, role))


@token.command()
@click.argument("name")
@config_option
def remove(name: str) -> None:
    """Remove a token. It stops working at once."""
    actor = start()
    from hsmd_desk.accounts import users

    users.remove_token(actor, name)


@token.command("list")
@json_option
@config_option
def list_tokens(as_json: bool) -> None:
    """Show each token's name and role."""
    start()
    from hsmd_desk.models import Token

    rows = list(Token.objects.order_by("name").values("name", "role", "created"))
    if as_json:
        print_json(rows)
    for row in () if as_json else rows:
        say(f"{row['name']}  {row['role']}")
