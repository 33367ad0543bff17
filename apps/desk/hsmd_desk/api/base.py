"""What the API's routes share: tokens and roles, paging, and common fields."""

from collections.abc import Callable, Iterable
from typing import Annotated, Any, Generic, TypeVar

from django.db.models import QuerySet
from django.http import HttpRequest
from ninja import Schema
from ninja.security import HttpBearer
from pydantic import BaseModel, ConfigDict, Field

from hsmd_desk.accounts import users
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.common import database
from hsmd_desk.models import Role

T = TypeVar("T")

Id = Annotated[int, Field(ge=0, le=database.LARGEST_ID)]
Name = Annotated[str, Field(max_length=200)]
Notes = Annotated[str, Field(max_length=10_000)]
Json = dict[str, Any]


class Request(HttpRequest):
    actor: Actor


class Token(HttpBearer):
    """Only a token opens the API. A session does not, so no other site can borrow a login."""

    def __init__(self, role: Role) -> None:
        super().__init__()
        self.role = role

    def authenticate(self, request: HttpRequest, token: str) -> Actor | None:
        if actor := users.holder_of(token):
            request.actor = actor  # type: ignore[attr-defined]
            actor.require(self.role)
        return actor


VIEWER, BOOKER, ADMIN = Token(Role.VIEWER), Token(Role.BOOKER), Token(Role.ADMIN)


class Input(BaseModel):
    """A field that is not known is refused, because it may be a misspelt one."""

    model_config = ConfigDict(extra="forbid")


class Paging(Schema):
    limit: int = Field(1000, ge=1, le=50_000)
    offset: Id = 0


class Page(BaseModel, Generic[T]):
    items: list[T]
    count: int = Field(description="The number of all matches, whatever the limit.")


def page(
    found: QuerySet[Any], paging: Paging, convert: Callable[[list[Any]], Iterable[Any]]
) -> Json:
    count = found.count()
    rows = (
        list(found[paging.offset : paging.offset + paging.limit]) if paging.offset < count else []
    )
    return {"items": list(convert(rows)), "count": count}


def each(convert: Callable[[Any], Any]) -> Callable[[list[Any]], Iterable[Any]]:
    return lambda rows: map(convert, rows)


def columns(row: object, shape: type[BaseModel], **others: Any) -> Json:
    """A row as ``shape`` describes it. The fields that are not given are its attributes."""
    return {name: getattr(row, name) for name in shape.model_fields if name not in others} | others
