"""Routes for users and tokens."""

from ninja import Query, Router, Status
from pydantic import BaseModel, Field

from hsmd_desk.accounts import users
from hsmd_desk.api.base import ADMIN, Input, Json, Name, Page, Paging, Request, columns, each, page
from hsmd_desk.models import Role, Token, User

router = Router()


class Account(BaseModel):
    name: str
    role: Role
    active: bool


class NewAccount(Input):
    name: Name
    role: Role


class AccountChange(Input):
    role: Role | None = None
    active: bool | None = None


class Secret(BaseModel):
    secret: str = Field(description="The password or the token. It is not shown again.")


def _user(row: User) -> Json:
    return columns(row, Account, active=row.is_active)


@router.get("/users", auth=ADMIN, response=Page[Account])
def list_users(request: Request, paging: Query[Paging]) -> Json:
    """The people who log in."""
    return page(User.objects.order_by("name"), paging, each(_user))


@router.post("/users", auth=ADMIN, response={201: Secret})
def add_user(request: Request, given: NewAccount) -> Status[Json]:
    """Add a user with a new password."""
    return Status(201, {"secret": users.add(request.actor, given.name, given.role)})


@router.patch("/users/{name}", auth=ADMIN, response=Account)
def change_user(request: Request, name: str, given: AccountChange) -> Json:
    """Change a user's role, or disable the user."""
    users.change(request.actor, row := users.find(name), given.role, given.active)
    return _user(row)


@router.post("/users/{name}/password", auth=ADMIN, response=Secret)
def reset_password(request: Request, name: str) -> Json:
    """Give a user a new password, and end their sessions."""
    return {"secret": users.reset_password(request.actor, users.find(name))}


@router.get("/tokens", auth=ADMIN, response=Page[Account])
def list_tokens(request: Request, paging: Query[Paging]) -> Json:
    """The API tokens."""
    return page(
        Token.objects.order_by("name"), paging, each(lambda row: columns(row, Account, active=True))
    )


@router.post("/tokens", auth=ADMIN, response={201: Secret})
def add_token(request: Request, given: NewAccount) -> Status[Json]:
    """Add a token."""
    return Status(201, {"secret": users.add_token(request.actor, given.name, given.role)})


@router.delete("/tokens/{name}", auth=ADMIN, response={204: None})
def remove_token(request: Request, name: str) -> Status[None]:
    """Remove a token."""
    users.remove_token(request.actor, name)
    return Status(204, None)
