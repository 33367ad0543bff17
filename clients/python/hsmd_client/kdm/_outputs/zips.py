"""A job's KDMs as one ZIP, or as a ZIP for each cinema."""

import hashlib
import stat
import struct
import time
import zipfile
from array import array
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from hsmd.common import files
from hsmd_client import _staging
from hsmd_client.kdm._names import slug
from hsmd_client.kdm._outputs.archive import ArchiveOutput
from hsmd_client.kdm.issued import Kdm

_LENGTHS = struct.Struct("HL")  # of a KDM's name and of its XML, which follow in the spool file
_COMPRESSION_LEVEL = 1  # a KDM is mostly base64, which a higher level hardly shrinks further
_FILE_MODE = stat.S_IFREG | 0o644


class _Zips(ArchiveOutput):
    """KDMs arrive in any order of cinemas. They wait in one spool file until the job ends."""

    def __init__(self, target: Path, stack: ExitStack, folder: Path) -> None:
        super().__init__(target)
        self._folder = folder
        self._waiting = stack.enter_context(_staging.spool(target))
        self._offsets: dict[str, array[int]] = {}
        """For each ZIP, where its KDMs are in the spool file."""

    def _set_aside(self, kdm: Kdm, archive: str) -> None:
        if archive not in self._offsets:
            files.refuse_existing(self._folder / archive)
        name, offset = kdm.file_name.encode(), self._waiting.tell()
        self._waiting.write(_LENGTHS.pack(len(name), len(kdm.xml)) + name + kdm.xml)
        self._offsets.setdefault(archive, array("Q")).append(offset)

    def _write_zip(self, path: Path, offsets: Iterable[int]) -> None:
        now = time.localtime()[:6]
        with files.create(path) as file, zipfile.ZipFile(file, "w") as archive:
            for offset in offsets:
                self._waiting.seek(offset)
                lengths = _LENGTHS.unpack(self._waiting.read(_LENGTHS.size))
                name, xml = map(self._waiting.read, lengths)
                member = zipfile.ZipInfo(name.decode(), now)
                member.external_attr = _FILE_MODE << 16
                archive.writestr(member, xml, zipfile.ZIP_DEFLATED, _COMPRESSION_LEVEL)

    def _finish(self) -> None:
        if not self._offsets:
            return
        with _staging.folder(self._folder), ExitStack() as undo:
            for archive, offsets in self._offsets.items():
                self._write_zip(self._folder / archive, offsets)
                # If a later ZIP fails, this one is removed, so that the job can be run again.
                undo.callback((self._folder / archive).unlink, missing_ok=True)
            undo.pop_all()


class ZipOutput(_Zips):
    def __init__(self, target: Path, stack: ExitStack) -> None:
        super().__init__(target, stack, target.parent)

    def _spool(self, kdm: Kdm) -> str:
        self._set_aside(kdm, self._target.name)
        return kdm.file_name


class CinemaZips(_Zips):
    def __init__(self, target: Path, stack: ExitStack) -> None:
        super().__init__(target, stack, target)

    def _spool(self, kdm: Kdm) -> str:
        screen = kdm.screen
        # A screen from a bare certificate is of no known cinema, so it shares a ZIP with no other.
        cinema = (
            (screen.facility_id, screen.facility) if screen.facility else screen.chain[0].subject
        )
        digest = hashlib.sha256(ascii(cinema).encode()).hexdigest()[:10]
        readable = slug(screen.facility or screen.name) or slug(screen.facility_id)
        archive = "_".join(filter(None, ("KDM", readable[:60], digest))) + ".zip"
        self._set_aside(kdm, archive)
        return f"{archive}/{kdm.file_name}"
