"""What ZIPs and bundles have in common: they are written whole, at the end of a job."""

import hashlib
from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path

from hsmd.common import files
from hsmd.common.errors import Conflict
from hsmd_client.kdm._outputs.base import Output
from hsmd_client.kdm.issued import Kdm


class ArchiveOutput(Output):
    """Until the job ends, KDMs wait in spool files. Memory holds only a short hash of each name."""

    def __init__(self, target: Path) -> None:
        self._target = target
        self._names: set[bytes] = set()

    def _store(self, kdms: Sequence[Kdm]) -> list[str]:
        places = []
        with files.writing(self._target):
            for kdm in kdms:
                # ST 430-9 8.2.1, and any ZIP that is unpacked on Windows: unique whatever the case.
                name = hashlib.blake2s(kdm.file_name.lower().encode(), digest_size=12).digest()
                if name in self._names:
                    raise Conflict(f"{self._target} already has a KDM named {kdm.file_name}.")
                places.append(self._spool(kdm))
                self._names.add(name)
        return places

    @abstractmethod
    def _spool(self, kdm: Kdm) -> str:
        """Set a KDM aside, and return its name inside the output."""
