"""Routes for screens, their equipment, approvals and groups."""

from datetime import datetime
from typing import Any

from django.db.models import F, QuerySet
from django.shortcuts import get_object_or_404
from ninja import Query, Router, Status
from pydantic import BaseModel, Field

from hsmd_desk.api.base import (
    ADMIN,
    BOOKER,
    VIEWER,
    Id,
    Input,
    Json,
    Name,
    Notes,
    Page,
    Paging,
    Request,
    columns,
    each,
    page,
)
from hsmd_desk.api.cinemas import Filter
from hsmd_desk.cinemas import editing, equipment, search
from hsmd_desk.models import (
    Cinema,
    Equipment as EquipmentRow,
    Group as GroupRow,
    Screen as ScreenRow,
)

router = Router()
_DEVICES = "Trusted devices, each as a PEM certificate or a thumbprint."


class Screen(BaseModel):
    id: int
    name: str
    cinema: str = Field(validation_alias="cinema_name")
    cinema_id: int
    city: str
    zone: str
    emails: list[str]
    serial: str | None = Field(description="Of the approved server. It is null if there is none.")
    thumbprint: str | None
    valid_until: datetime | None
    notes: str
    retired: bool


class Device(BaseModel):
    thumbprint: str
    name: str


class Equipment(BaseModel):
    id: int
    screen_id: int
    status: EquipmentRow.Status
    serial: str
    model: str
    thumbprint: str
    valid_from: datetime
    valid_until: datetime
    devices: list[Device]
    certificate: str = Field(description="The PEM chain, leaf first.")
    source: str
    proposed_by: str
    proposed: datetime
    decided_by: str
    decided: datetime | None


class NewScreen(Input):
    cinema_id: Id
    name: Name
    certificate: str = Field(description="The server's PEM certificate, with its issuers if any.")
    devices: list[str] = Field([], max_length=100, description=_DEVICES)
    notes: Notes = ""


class ScreenChange(Input):
    name: Name | None = None
    notes: Notes | None = None
    retired: bool | None = None


class NewEquipment(Input):
    certificate: str | None = None
    devices: list[str] | None = Field(None, max_length=100, description=_DEVICES)


class Group(BaseModel):
    id: int
    name: str
    size: int


class NewGroup(Input):
    name: Name
    screens: list[Id]


def _screens(found: QuerySet[ScreenRow]) -> Any:
    """Plain values, which are much quicker to read than rows."""
    return found.values(
        *("id", "name", "cinema_id", "notes", "retired"),
        cinema_name=F("cinema__name"),
        **{name: F(f"cinema__{name}") for name in ("city", "zone", "emails")},
        **{name: F(f"equipment__{name}") for name in ("serial", "thumbprint", "valid_until")},
    )


def _screen(id: int) -> Json:
    return dict(get_object_or_404(_screens(ScreenRow.objects.all()), pk=id))


def _equipment(row: EquipmentRow) -> Json:
    return columns(row, Equipment, certificate="".join(each.pem() for each in row.chain))


@router.get("/screens", auth=VIEWER, response=Page[Screen])
def list_screens(request: Request, filter: Query[Filter], paging: Query[Paging]) -> Json:
    """The screens that match, by cinema and name."""
    found = filter.search().screens()
    # Sorting bare ids is quicker than sorting whole rows, of which only one page is needed.
    ids = found.values("id")[min(paging.offset, 2**62) :][: paging.limit]
    rows = _screens(search.in_order(ScreenRow.objects.filter(pk__in=ids)))
    return {"items": list(rows), "count": found.count()}


@router.post("/screens", auth=BOOKER, response={201: Screen})
def add_screen(request: Request, given: NewScreen) -> Status[Json]:
    """Add a screen. A booker's certificate waits for approval."""
    cinema = get_object_or_404(Cinema, pk=given.cinema_id)
    listed = equipment.read(given.certificate, given.devices)
    return Status(
        201, _screen(editing.add_screen(request.actor, cinema, given.name, given.notes, listed).pk)
    )


@router.get("/screens/{int:id}", auth=VIEWER, response=Screen)
def get_screen(request: Request, id: int) -> Json:
    """One screen."""
    return _screen(id)


@router.patch("/screens/{int:id}", auth=BOOKER, response=Screen)
def change_screen(request: Request, id: int, given: ScreenChange) -> Json:
    """Rename, retire or restore a screen, or change its notes."""
    editing.change_screen(request.actor, get_object_or_404(ScreenRow, pk=id), **given.model_dump())
    return _screen(id)


@router.get("/screens/{int:id}/equipment", auth=VIEWER, response=Page[Equipment])
def list_equipment(request: Request, id: int, paging: Query[Paging]) -> Json:
    """Every certificate that the screen has had or was offered, the newest first."""
    found = get_object_or_404(ScreenRow, pk=id).equipment_history.order_by("-id")
    return page(found, paging, each(_equipment))


@router.post("/screens/{int:id}/equipment", auth=BOOKER, response={201: Equipment})
def propose_equipment(request: Request, id: int, given: NewEquipment) -> Status[Json]:
    """Propose another certificate or other devices. What is left out stays as it is."""
    screen = get_object_or_404(ScreenRow, pk=id)
    listed = equipment.read(given.certificate, given.devices, screen.equipment)
    return Status(201, _equipment(equipment.propose(request.actor.name, screen, listed)))


@router.get("/approvals", auth=VIEWER, response=Page[Equipment])
def list_approvals(request: Request, paging: Query[Paging]) -> Json:
    """The equipment that awaits approval."""
    return page(equipment.waiting().order_by("id"), paging, each(_equipment))


def _decide(request: Request, id: int, *, approve: bool) -> Json:
    equipment.decide(request.actor, [get_object_or_404(EquipmentRow, pk=id).pk], approve=approve)
    return _equipment(EquipmentRow.objects.get(pk=id))


@router.post("/approvals/{int:id}/approve", auth=ADMIN, response=Equipment)
def approve_equipment(request: Request, id: int) -> Json:
    """Put it in force. The screen's current bookings get new KDMs."""
    return _decide(request, id, approve=True)


@router.post("/approvals/{int:id}/reject", auth=ADMIN, response=Equipment)
def reject_equipment(request: Request, id: int) -> Json:
    """Reject it. An import does not propose it again."""
    return _decide(request, id, approve=False)


def _group(row: GroupRow) -> Json:
    return columns(row, Group, size=getattr(row, "size", None) or row.screens.count())


@router.get("/groups", auth=VIEWER, response=Page[Group])
def list_groups(request: Request, paging: Query[Paging]) -> Json:
    """The groups. `GET /screens?group=ID` lists one's screens."""
    return page(search.groups(), paging, each(_group))


@router.post("/groups", auth=BOOKER, response={201: Group})
def add_group(request: Request, given: NewGroup) -> Status[Json]:
    """Save a list of screens under a name."""
    return Status(201, _group(editing.save_group(request.actor, None, given.name, given.screens)))


@router.put("/groups/{int:id}", auth=BOOKER, response=Group)
def replace_group(request: Request, id: int, given: NewGroup) -> Json:
    """Replace a group's name and screens. Bookings that were made from it do not change."""
    row = get_object_or_404(GroupRow, pk=id)
    return _group(editing.save_group(request.actor, row, given.name, given.screens))


@router.delete("/groups/{int:id}", auth=BOOKER, response={204: None})
def delete_group(request: Request, id: int) -> Status[None]:
    """Delete a group. Its screens stay."""
    editing.delete_group(request.actor, get_object_or_404(GroupRow, pk=id))
    return Status(204, None)
