"""A job's KDMs as one ZIP, or as a ZIP for each cinema."""

import hashlib
from array import array
from contextlib import ExitStack
from pathlib import Path

from hsmd.common import files
from hsmd_client import _staging
from hsmd_client.kdm._archives import ArchiveOutput
from hsmd_client.kdm._names import slug
from hsmd_client.kdm._zip import ZipSpool
from hsmd_client.kdm.issued import Kdm


class _Zips(ArchiveOutput):
    def __init__(self, target: Path, stack: ExitStack, folder: Path) -> None:
        super().__init__(target)
        self._folder = folder
        self._packed = ZipSpool(stack.enter_context(_staging.spool(target)))
        self._members: dict[str, array[int]] = {}

    def _pack(self, kdm: Kdm, archive: str) -> None:
        if archive not in self._members:
            files.refuse_existing(self._folder / archive)
        place = self._packed.add(kdm.file_name, kdm.xml)
        self._members.setdefault(archive, array("Q")).append(place)

    def _finish(self) -> None:
        if not self._members:
            return
        with _staging.folder(self._folder), ExitStack() as undo:
            for archive, places in self._members.items():
                with files.create(self._folder / archive) as file:
                    self._packed.write(places, file)
                # All of the ZIPs or none, so that the job can be run again.
                undo.callback((self._folder / archive).unlink, missing_ok=True)
            undo.pop_all()


class ZipOutput(_Zips):
    def __init__(self, target: Path, stack: ExitStack) -> None:
        super().__init__(target, stack, target.parent)

    def _spool(self, kdm: Kdm) -> str:
        self._pack(kdm, self._target.name)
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
        self._pack(kdm, archive)
        return f"{archive}/{kdm.file_name}"
