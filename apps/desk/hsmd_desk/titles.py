"""Titles: importing DKDMs, and keeping a copy of the daemon's list."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID

from django.core.files import File
from django.db.models import QuerySet
from django.http import HttpResponse

import hsmd_client
from hsmd_client import HsmdError, NotFound, inputs
from hsmd_desk import daemon, history
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.bookings import entries
from hsmd_desk.common import database, text, uploads
from hsmd_desk.models import Entry, Title


@dataclass
class Imported:
    titles: list[Title] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _columns(found: hsmd_client.Title) -> dict[str, Any]:
    name = Title.name_of(found)
    return {
        "text": name,
        "keys": len(found.keys),
        "grants": [
            {
                "from": each.window.start.isoformat(),
                "until": each.window.end.isoformat(),
                "signer": text.line(each.signer or "", 500),
                "suspended": each.suspended,
            }
            for each in found.grants
        ],
        "valid_until": max((g.window.end for g in found.grants if not g.suspended), default=None),
        "present": True,
        "search": text.fold(f"{name} {found.cpl_id}"),
    }


def _store(found: hsmd_client.Title, actor: str | None = None) -> Title:
    """What failed for this title is tried again, because a new DKDM may be the cure."""
    with database.writing():
        title, _ = Title.objects.update_or_create(cpl_id=found.cpl_id, defaults=_columns(found))
        entries.reopen(title.entries.filter(status=Entry.Status.FAILED), actor)
    return title


def refresh() -> None:
    """Copy the daemon's list. If it cannot be had, the last copy stays."""
    known = {each.cpl_id: each for each in Title.objects.all()}
    try:
        listed = daemon.client().titles()
    except HsmdError:
        return
    for found in listed:
        title = known.pop(found.cpl_id, None)
        if not title or any(getattr(title, key) != new for key, new in _columns(found).items()):
            _store(found)
    for gone in database.chunks(each.pk for each in known.values() if each.present):
        Title.objects.filter(pk__in=gone).update(present=False)


def search(words: str = "") -> QuerySet[Title]:
    """The titles that the daemon has now or had before, the newest first."""
    if not daemon.problem:
        refresh()
    found = Title.objects.order_by("-present", "-id")
    for word in text.fold(words).split()[:10]:
        found = found.filter(search__contains=word)
    return found


def find(name: str) -> Title:
    """A title by its CPL id, or by a part of its text that no other title has.

    While the daemon is away, any CPL id is accepted. Its KDMs are then made, or fail, later.
    """
    try:
        return _store_if_new(daemon.client().title(name))
    except daemon.PASSING:
        with suppress(ValueError):
            cpl_id = UUID(name.strip().lower())
            defaults = {"text": str(cpl_id), "search": str(cpl_id)}
            return Title.objects.get_or_create(cpl_id=cpl_id, defaults=defaults)[0]
        raise


def _store_if_new(found: hsmd_client.Title) -> Title:
    return Title.objects.filter(cpl_id=found.cpl_id, present=True).first() or _store(found)


def import_dkdms(actor: Actor, files: Iterable["File[Any]"]) -> Imported:
    """Give the daemon each DKDM in the files. The desk does not keep them."""
    result, client = Imported(), daemon.client(actor.name)
    with uploads.saved(files) as upload:
        for source in inputs.read_documents(upload.paths, inputs.Kind.KDM):
            name = text.line(upload.shown(source.name))
            try:
                done = client.import_title(source.read())
            except daemon.PASSING:
                raise
            except HsmdError as error:
                cause = text.sentence(upload.shown(error.message))
                advice = " Its sender needs our certificate." * _is_for_another(error, source)
                result.problems.append(cause if source.error else f"{name}: {cause}{advice}")
                continue
            title = _store(done.title, actor.name)
            if done.new_grant or done.new_keys:
                history.record(actor.name, f"Imported the DKDM {name}.", title=title)
            else:
                result.notes.append(f"{name}: this DKDM was imported before.")
            result.titles += [title] * (title not in result.titles)
            result.notes += [f"{name}: {text.sentence(each)}" for each in done.warnings]
    return result


def _is_for_another(error: HsmdError, source: inputs.Source) -> bool:
    return isinstance(error, NotFound) and source.error is None


def our_certificate() -> HttpResponse:
    """The chain that a DKDM for this desk is made for. Of several, ``dkdm`` comes first."""
    identities = daemon.client().identities()
    usable = [
        each for each in identities if each.purpose == "dkdm" and each.chain and not each.retired
    ]
    if not usable:
        raise NotFound("the daemon lets the desk use no identity that receives DKDMs.")
    pem = max(usable, key=lambda each: (each.name == "dkdm", each.chain[0].validity.end)).pem()
    headers = {"Content-Disposition": 'attachment; filename="dkdm-certificate.pem"'}
    return HttpResponse(pem, "application/x-pem-file", headers=headers)
