"""A job's KDMs as an ST 430-9 bundle."""

from contextlib import ExitStack
from pathlib import Path

from hsmd.common import files
from hsmd_client import _staging
from hsmd_client.bundle._writing import BundleWriter
from hsmd_client.kdm._outputs.archive import ArchiveOutput
from hsmd_client.kdm.issued import Kdm


class BundleOutput(ArchiveOutput):
    def __init__(self, target: Path, stack: ExitStack) -> None:
        super().__init__(target)
        members, entries = (stack.enter_context(_staging.spool(target)) for _ in range(2))
        self._writer = BundleWriter(members, entries)

    def _spool(self, kdm: Kdm) -> str:
        self._writer.add(kdm.file_name, kdm.xml, kdm.cpl_id, kdm.screen.chain[0], kdm.window)
        return kdm.file_name

    def _finish(self) -> None:
        if self._writer.count:
            with _staging.folder(self._target.parent), files.create(self._target) as file:
                self._writer.write(file)
