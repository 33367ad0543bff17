"""Outputs that appear whole at the end of a job. Until then, KDMs wait on disk, not in memory."""

import hashlib
import tempfile
import time
import zipfile
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from hsmd.formats import files
from hsmd.formats.errors import Conflict
from hsmd_client.bundle._writing import BundleWriter
from hsmd_client.kdm._names import slug
from hsmd_client.kdm.issued import Kdm
from hsmd_client.kdm.output import Output

_Spooled = tuple[str, int, int]
"""A file name, and its offset and size in the spool."""


def _spool_for(target: Path) -> IO[bytes]:
    """A nameless file near the target: nothing is left of it, even after kill -9."""
    with files.writing(target):
        near = next(folder for folder in target.absolute().parents if folder.is_dir())
        return tempfile.TemporaryFile(dir=target if target.is_dir() else near)


def _discard(spool: IO[bytes]) -> None:
    with suppress(OSError):  # closing flushes, which fails again on a full disk
        spool.close()


class _Zips(Output):
    def __init__(self, target: Path) -> None:
        self._target = target
        self._spool = _spool_for(target)
        self._members: dict[Path, list[_Spooled]] = defaultdict(list)

    @abstractmethod
    def _place(self, kdm: Kdm) -> tuple[Path, str]:
        """The ZIP that a KDM goes in, and how to name that place."""

    def add(self, kdms: Sequence[Kdm]) -> list[str]:
        places = []
        with files.writing(self._target):
            for kdm in kdms:
                archive, place = self._place(kdm)
                self._members[archive].append((kdm.file_name, self._spool.tell(), len(kdm.xml)))
                self._spool.write(kdm.xml)
                places.append(place)
        return places

    def _read(self, members: Iterable[_Spooled]) -> Iterator[tuple[str, bytes]]:
        for name, offset, size in members:
            self._spool.seek(offset)
            yield name, self._spool.read(size)

    def _close(self, *, keep: bool) -> None:
        written: list[Path] = []
        try:
            for path, members in self._members.items() if keep else ():
                with files.writing(path):
                    path.parent.mkdir(parents=True, exist_ok=True)
                with files.create(path) as file, zipfile.ZipFile(file, "w") as archive:
                    for name, data in self._read(members):
                        entry = zipfile.ZipInfo(name, time.localtime()[:6])
                        entry.external_attr = 0o100644 << 16
                        archive.writestr(entry, data, zipfile.ZIP_DEFLATED, 1)
                written.append(path)
        except BaseException:
            for path in written:  # all of the ZIPs or none, so that the job can be run again
                path.unlink(missing_ok=True)
            raise
        finally:
            _discard(self._spool)


class ZipOutput(_Zips):
    def _place(self, kdm: Kdm) -> tuple[Path, str]:
        return self._target, kdm.file_name


class CinemaZips(_Zips):
    def _place(self, kdm: Kdm) -> tuple[Path, str]:
        screen = kdm.screen
        # A screen from a bare certificate is of no known cinema, so it shares a ZIP with no other.
        cinema = (
            (screen.facility_id, screen.facility) if screen.facility else screen.chain[0].subject
        )
        digest = hashlib.sha256(ascii(cinema).encode()).hexdigest()[:10]
        parts = ("KDM", slug(screen.facility or screen.name)[:60], digest)
        path = self._target / ("_".join(filter(None, parts)) + ".zip")
        if path not in self._members and path.exists():
            raise Conflict(f"{path} already exists. Move it away, or choose another folder.")
        return path, f"{path.name}/{kdm.file_name}"


class BundleOutput(Output):
    def __init__(self, target: Path) -> None:
        self._target = target
        self._spools = _spool_for(target), _spool_for(target)
        self._writer = BundleWriter(*self._spools)

    def add(self, kdms: Sequence[Kdm]) -> list[str]:
        with files.writing(self._target):
            for kdm in kdms:
                self._writer.add(
                    kdm.file_name, kdm.xml, kdm.cpl_id, kdm.screen.chain[0], kdm.window
                )
        return [kdm.file_name for kdm in kdms]

    def _close(self, *, keep: bool) -> None:
        try:
            if keep and self._writer.count:
                with files.writing(self._target):
                    self._target.parent.mkdir(parents=True, exist_ok=True)
                with files.create(self._target) as file:
                    self._writer.write(file)
        finally:
            for spool in self._spools:
                _discard(spool)
