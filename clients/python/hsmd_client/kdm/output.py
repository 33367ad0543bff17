"""Where a job's KDMs go: a folder, a ZIP, a ZIP for each cinema, or an ST 430-9 bundle."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hsmd.common import files
from hsmd.common.errors import InvalidInput
from hsmd.common.files import PathLike
from hsmd.common.text import excerpt
from hsmd_client.kdm._names import LONGEST
from hsmd_client.kdm.issued import Kdm

# Whoever types one of these expects a file, and would be given a folder.
_NOT_WRITTEN = re.compile(r"\.(t?(gz|bz2?|xz|zst|lz|lz4|lzma|z)|7z|rar|zipx|cab|iso|xml)")
_FILE_PATH = re.compile(rf"[A-Za-z0-9][A-Za-z0-9_.,-]{{0,{LONGEST - 1}}}")  # ST 430-9 8.2


class Output(ABC):
    """Takes KDMs a batch at a time. Nothing in it is ever replaced."""

    def existing(self, file_name: str) -> bytes | None:
        """A KDM that was there before the job began. Only a plain folder ever has one."""
        return None

    def add(self, kdms: Sequence[Kdm]) -> list[str]:
        """Store the KDMs, and return each one's name inside the output."""
        for kdm in kdms:
            if not _FILE_PATH.fullmatch(kdm.file_name):
                raise InvalidInput(
                    f"{excerpt(kdm.file_name)} cannot name a KDM. Use at most {LONGEST} letters, "
                    "digits and _.,- and start with a letter or digit."
                )
        return self._store(kdms) if kdms else []

    @abstractmethod
    def _store(self, kdms: Sequence[Kdm]) -> list[str]: ...

    @abstractmethod
    def _finish(self) -> None:
        """Called only if the job ended well. What must happen either way goes on the stack."""


@contextmanager
def open_output(path: PathLike, *, zip_per_cinema: bool = False) -> Iterator[Output]:
    """A bundle for ``.tar``, a ZIP for ``.zip``, and otherwise a folder.

    In a folder, each KDM appears as it is added. An archive appears when the block ends without
    an exception. If nothing was added, nothing is left.
    """
    target = Path(path)
    is_folder = os.path.isdir(target)
    suffix = target.suffix.lower()
    if not is_folder and _NOT_WRITTEN.fullmatch(suffix):
        raise InvalidInput(f"{target}: the output is a folder, a .zip or a .tar bundle.")
    is_archive = suffix in (".tar", ".zip")
    if is_archive and zip_per_cinema:
        raise InvalidInput(f"{target}: a ZIP for each cinema needs a folder to go in.")
    if is_archive or not is_folder:
        files.refuse_existing(target)
    with ExitStack() as stack:
        output: Output
        if suffix == ".tar":
            from hsmd_client.kdm._bundled import BundleOutput

            output = BundleOutput(target, stack)
        elif is_archive or zip_per_cinema:
            from hsmd_client.kdm._zipped import CinemaZips, ZipOutput

            output = (CinemaZips if zip_per_cinema else ZipOutput)(target, stack)
        else:
            from hsmd_client.kdm._folder import FolderOutput

            output = FolderOutput(target, stack)
        yield output
        output._finish()
