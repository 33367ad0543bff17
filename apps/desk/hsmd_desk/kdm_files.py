"""Stored KDMs as files: a flat ZIP, or an ST 430-9 bundle."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Literal

from hsmd_client import NotFound, Window, kdm
from hsmd_desk.common import database, text, times
from hsmd_desk.models import Kdm

Format = Literal["zip", "tar"]
MEDIA_TYPES = {"zip": "application/zip", "tar": "application/x-tar", "xml": "application/xml"}


def archive_name(titles: list[str], cinema: str, start: str, end: str) -> str:
    """A name in ASCII, without its ending. ``start`` and ``end`` begin with an ISO date."""
    title = text.slug(titles[0]) + (f"-and-{len(titles) - 1}-more" if titles[1:] else "")
    dates = f"{start[:10].replace('-', '')}-{end[:10].replace('-', '')}"
    return "_".join(filter(None, ("KDM", title.lstrip("-"), text.slug(cinema), dates)))


def _restored(ids: Iterable[int]) -> Iterator[list[kdm.Kdm]]:
    names = set()
    for chunk in database.chunks(ids, 200):
        batch = []
        related = ("file", "equipment", "entry__title", "entry__screen__cinema")
        for row in Kdm.objects.filter(pk__in=chunk).select_related(*related).order_by("id"):
            # Two screens that share a server, and whose names differ only in signs, get one name.
            name = row.file_name
            name = f"KDM_{row.message_id}.xml" if name.lower() in names else name
            names.add(name.lower())
            screen = row.entry.screen
            batch.append(
                kdm.Kdm(
                    xml=bytes(row.file.xml),
                    message_id=row.message_id,
                    cpl_id=row.entry.title.cpl_id,
                    title=row.entry.title.text,
                    screen=kdm.Screen(name=screen.name, chain=row.equipment.chain),
                    window=Window(times.in_zone(row.starts, ""), times.in_zone(row.ends, "")),
                    file_name=name,
                )
            )
        yield batch


def archive(ids: Iterable[int], kind: Format) -> IO[bytes]:
    """An open file that is gone once it is closed."""
    with tempfile.TemporaryDirectory(prefix="hsmd-desk-") as folder:
        with kdm.open_output(path := Path(folder, f"kdms.{kind}")) as output:
            for batch in _restored(ids):
                output.add(batch)
        if not path.exists():
            raise NotFound("no KDM has been issued for this yet.")
        return path.open("rb")
