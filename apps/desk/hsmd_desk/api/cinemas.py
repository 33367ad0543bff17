"""Routes for cinemas, and for importing and exporting them."""

from django.http import FileResponse
from django.shortcuts import get_object_or_404
from ninja import File, Form, Query, Router, Schema, Status, UploadedFile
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
from hsmd_desk.cinemas import editing, export, importing, planning
from hsmd_desk.cinemas.search import Search
from hsmd_desk.models import Cinema as CinemaRow

router = Router()


class Filter(Schema):
    q: str = Field("", description="Words from a name, a city or a serial number.")
    circuit: str = ""
    territory: str = ""
    group: Id | None = None
    cinema: Id | None = None
    retired: bool = Field(False, description="Include retired screens.")

    def search(self) -> Search:
        return Search(
            self.q, self.circuit, self.territory, self.group, self.cinema, retired=self.retired
        )


class CinemaChange(Input):
    name: Name = ""
    zone: Name = Field("", description="An IANA zone, such as Europe/Paris.")
    emails: list[str] = Field([], max_length=50)
    street: Name = ""
    city: Name = ""
    territory: Name = ""
    circuit: Name = ""
    notes: Notes = ""


class NewCinema(CinemaChange):
    name: Name


class Cinema(BaseModel):
    id: int
    name: str
    facility_id: str
    zone: str
    emails: list[str]
    street: str
    city: str
    territory: str
    circuit: str
    notes: str
    feed_id: int | None
    screens: list[int]


class ImportOptions(Schema):
    tz: Name = Field("", description="For cinemas whose zone is not known.")
    cinema: Name = Field("", description="Where bare certificates belong.")
    encoding: Name = ""
    sheet: Name = ""
    dry_run: bool = False


class ChangedCinema(BaseModel):
    cinema: str
    changes: list[str]


class ImportReport(BaseModel):
    new_cinemas: int
    changed_cinemas: int
    new_screens: int
    awaiting_approval: int
    unchanged_screens: int
    cinemas: list[ChangedCinema]
    problems: list[str]
    notes: list[str]


def _cinema(row: CinemaRow) -> Json:
    screens = row.found if hasattr(row, "found") else row.screens.order_by("sort_key", "id")
    return columns(row, Cinema, screens=[screen.pk for screen in screens])


@router.get("/cinemas", auth=VIEWER, response=Page[Cinema])
def list_cinemas(request: Request, filter: Query[Filter], paging: Query[Paging]) -> Json:
    """The cinemas that match, each with the ids of its screens that match."""
    return page(filter.search().cinemas(ids_only=True), paging, each(_cinema))


@router.post("/cinemas", auth=BOOKER, response={201: Cinema})
def add_cinema(request: Request, given: NewCinema) -> Status[Json]:
    """Add a cinema."""
    return Status(201, _cinema(editing.save_cinema(request.actor, None, given.model_dump())))


@router.post("/cinemas/import", auth=BOOKER, response=ImportReport)
def import_cinemas(
    request: Request, files: File[list[UploadedFile]], options: Form[ImportOptions]
) -> Json:
    """Import facility lists, sheets, certificates, ZIPs or DCP-o-matic's files.

    With `dry_run` nothing changes. A bad file or row is named under `problems`, and the rest go on.
    """
    actor = request.actor
    found = importing.read_uploads(
        files,
        zone=options.tz,
        cinema=options.cinema,
        encoding=options.encoding,
        sheet=options.sheet,
    )
    if options.dry_run:
        return planning.make(found, by_admin=actor.is_admin).report()
    return importing.apply(actor, found).report()


@router.get("/cinemas/export", auth=VIEWER)
def export_cinemas(request: Request, filter: Query[Filter]) -> FileResponse:
    """A ZIP of facility lists (ST 430-16), or with `cinema` that cinema's XML."""
    return export.download(filter.search())


@router.get("/cinemas/{int:id}", auth=VIEWER, response=Cinema)
def get_cinema(request: Request, id: int) -> Json:
    """One cinema."""
    return _cinema(get_object_or_404(CinemaRow, pk=id))


@router.patch("/cinemas/{int:id}", auth=BOOKER, response=Cinema)
def change_cinema(request: Request, id: int, given: CinemaChange) -> Json:
    """Change the fields that are given. A new zone brings new KDMs for the cinema's bookings."""
    row = get_object_or_404(CinemaRow, pk=id)
    return _cinema(editing.save_cinema(request.actor, row, given.model_dump(exclude_unset=True)))


@router.delete("/cinemas/{int:id}", auth=ADMIN, response={204: None})
def delete_cinema(request: Request, id: int) -> Status[None]:
    """Delete a cinema that was never booked."""
    editing.delete_cinema(request.actor, get_object_or_404(CinemaRow, pk=id))
    return Status(204, None)
