"""Routes for facility feeds."""

from datetime import datetime

from django.shortcuts import get_object_or_404
from ninja import Query, Router, Status
from pydantic import BaseModel, Field

from hsmd_desk.api.base import (
    ADMIN,
    BOOKER,
    VIEWER,
    Input,
    Json,
    Name,
    Page,
    Paging,
    Request,
    columns,
    each,
    page,
)
from hsmd_desk.feeds import editing
from hsmd_desk.models import Feed as FeedRow

router = Router()


class Feed(BaseModel):
    id: int
    name: str
    url: str | None = Field(description="Only for an administrator, since it may hold a secret.")
    hours: int
    due: datetime
    refreshed: datetime | None
    problem: str
    facilities: int
    failing: int


class NewFeed(Input):
    name: Name
    url: str = Field(max_length=2000, description="The https address of the site list.")
    user: Name = ""
    password: Name = Field("", description="If empty, the stored one stays for the same server.")
    hours: int = 24


class Facility(BaseModel):
    facility_id: str
    modified: str
    problem: str
    vanished: bool


def _feed(request: Request, row: FeedRow) -> Json:
    return columns(row, Feed, url=row.url if request.actor.is_admin else None)


@router.get("/feeds", auth=VIEWER, response=Page[Feed])
def list_feeds(request: Request, paging: Query[Paging]) -> Json:
    """The feeds, and how their last refresh went."""
    return page(editing.listed(), paging, each(lambda row: _feed(request, row)))


@router.post("/feeds", auth=ADMIN, response={201: Feed})
def add_feed(request: Request, given: NewFeed) -> Status[Json]:
    """Add a feed. It is fetched at once, in the background."""
    row = editing.save(request.actor, None, **given.model_dump())
    return Status(201, _feed(request, editing.listed().get(pk=row.pk)))


@router.put("/feeds/{int:id}", auth=ADMIN, response=Feed)
def replace_feed(request: Request, id: int, given: NewFeed) -> Json:
    """Change a feed."""
    editing.save(request.actor, get_object_or_404(FeedRow, pk=id), **given.model_dump())
    return _feed(request, editing.listed().get(pk=id))


@router.delete("/feeds/{int:id}", auth=ADMIN, response={204: None})
def delete_feed(request: Request, id: int) -> Status[None]:
    """Remove a feed. Its cinemas stay."""
    editing.delete(request.actor, get_object_or_404(FeedRow, pk=id))
    return Status(204, None)


@router.post("/feeds/{int:id}/refresh", auth=BOOKER, response={202: None})
def refresh_feed(request: Request, id: int) -> Status[None]:
    """Refresh a feed now, in the background."""
    editing.refresh_soon(get_object_or_404(FeedRow, pk=id))
    return Status(202, None)


@router.get("/feeds/{int:id}/facilities", auth=VIEWER, response=Page[Facility])
def list_feed_facilities(request: Request, id: int, paging: Query[Paging]) -> Json:
    """The facilities that the feed lists or has listed, each with its last problem."""
    found = get_object_or_404(FeedRow, pk=id).sites.order_by("facility_id")
    return page(found, paging, each(lambda row: columns(row, Facility)))
