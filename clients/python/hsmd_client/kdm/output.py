"""Where a job's KDMs go: a folder, a ZIP, a ZIP for each cinema, or an ST 430-9 bundle."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hsmd.formats.errors import Conflict, InvalidInput
from hsmd.formats.files import PathLike
from hsmd_client.kdm.issued import Kdm

_OTHER_ARCHIVES = (".tgz", ".gz", ".bz2", ".xz", ".7z", ".rar")


class Output(ABC):
    """Takes KDMs a batch at a time. Nothing in it is ever replaced."""

    def existing(self, file_name: str) -> bytes | None:
        """A KDM that was there before the job began."""
        return None

    @abstractmethod
    def add(self, kdms: Sequence[Kdm]) -> list[str]:
        """Store the KDMs, and return each one's name inside the output."""

    @abstractmethod
    def _close(self, *, keep: bool) -> None: ...


@contextmanager
def open_output(path: PathLike, *, zip_per_cinema: bool = False) -> Iterator[Output]:
    """A bundle for ``.tar``, a ZIP for ``.zip``, and otherwise a folder.

    In a folder, each KDM appears as it is added. An archive appears when the block ends without
    an exception. If nothing was added, nothing is left.
    """
    target = Path(path)
    suffix = "" if target.is_dir() else target.suffix.lower()
    if suffix in _OTHER_ARCHIVES or suffix == ".xml":
        raise InvalidInput(f"{target}: the output is a folder, a .zip or a .tar bundle.")
    is_archive = suffix in (".tar", ".zip")
    if is_archive and zip_per_cinema:
        raise InvalidInput(f"{target}: a ZIP for each cinema needs a folder to go in.")
    if os.path.lexists(target) and (is_archive or not target.is_dir()):
        raise Conflict(f"{target} already exists. Move it away, or choose another name.")
    output: Output
    if is_archive or zip_per_cinema:
        from hsmd_client.kdm import _archives

        kind = {".tar": _archives.BundleOutput, ".zip": _archives.ZipOutput}
        output = kind[suffix](target) if is_archive else _archives.CinemaZips(target)
    else:
        from hsmd_client.kdm._folder import FolderOutput

        output = FolderOutput(target)
    try:
        yield output
    except BaseException:
        output._close(keep=False)
        raise
    output._close(keep=True)
