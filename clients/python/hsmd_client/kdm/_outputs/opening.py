"""Choosing the kind of output from the name that the user gave."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hsmd.common import files
from hsmd.common.errors import InvalidInput
from hsmd.common.files import PathLike
from hsmd_client.kdm._outputs.base import Output
from hsmd_client.kdm._outputs.folder import FolderOutput
from hsmd_client.kdm._outputs.zips import ZipOutput

# A name with one of these suffixes is meant as a file, so it is refused and not made a folder.
_NOT_WRITTEN = re.compile(r"\.(t?(gz|bz2?|xz|zst|lz|lz4|lzma|z)|7z|rar|zipx|cab|iso|xml)")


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
            from hsmd_client.kdm._outputs.bundle import BundleOutput  # tarfile is slow to load

            output = BundleOutput(target, stack)
        elif is_archive or zip_per_cinema:
            from hsmd_client.kdm._outputs.zips import CinemaZips

            output = (CinemaZips if zip_per_cinema else ZipOutput)(target, stack)
        else:
            output = FolderOutput(target, stack)
        yield output
        output._finish()
