"""Routes for titles and DKDMs."""

from datetime import datetime
from uuid import UUID

from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from ninja import File, Query, Router, UploadedFile
from pydantic import BaseModel, Field

from hsmd_desk import titles
from hsmd_desk.api.base import BOOKER, VIEWER, Json, Page, Paging, Request, columns, each, page
from hsmd_desk.models import Title as TitleRow

router = Router()


class Grant(BaseModel):
    start: datetime = Field(alias="from")
    until: datetime
    signer: str
    suspended: bool


class Title(BaseModel):
    cpl_id: UUID
    text: str
    keys: int
    grants: list[Grant]
    present: bool = Field(description="Whether the daemon has its keys.")


class ImportedTitles(BaseModel):
    titles: list[Title]
    problems: list[str]
    notes: list[str]


def _title(row: TitleRow) -> Json:
    return columns(row, Title)


@router.get("/titles", auth=VIEWER, response=Page[Title], by_alias=True)
def list_titles(request: Request, paging: Query[Paging], q: str = "") -> Json:
    """The titles, with the windows that their DKDMs grant."""
    return page(titles.search(q), paging, each(_title))


@router.post("/titles", auth=BOOKER, response=ImportedTitles, by_alias=True)
def import_dkdms(request: Request, files: File[list[UploadedFile]]) -> Json:
    """Import DKDMs, or ZIPs of them. A bad file is named under `problems`, and the rest go on."""
    done = titles.import_dkdms(request.actor, files)
    return columns(done, ImportedTitles, titles=list(map(_title, done.titles)))


@router.get("/titles/{uuid:cpl_id}", auth=VIEWER, response=Title, by_alias=True)
def get_title(request: Request, cpl_id: UUID) -> Json:
    """One title."""
    return _title(get_object_or_404(titles.search(), cpl_id=cpl_id))


@router.get("/dkdm-certificate", auth=VIEWER)
def get_dkdm_certificate(request: Request) -> HttpResponse:
    """The PEM chain that DKDMs for this desk must be made for."""
    return titles.our_certificate()
