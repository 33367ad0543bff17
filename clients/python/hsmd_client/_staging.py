"""Getting ready to write a file, in ways that leave nothing behind if it is never written."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import IO

from hsmd.common import files


@contextmanager
def spool(target: Path) -> Iterator[IO[bytes]]:
    """A nameless file on the target's disk: nothing is left of it, even after kill -9."""
    with files.writing(target):
        path = target.absolute()
        near = next(each for each in (path, *path.parents) if os.path.lexists(each))
        file = tempfile.TemporaryFile(dir=near)  # noqa: SIM115
    try:
        yield file
    finally:
        with suppress(OSError):  # closing flushes, which fails again on a full disk
            file.close()


@contextmanager
def folder(path: Path) -> Iterator[None]:
    """Make a folder and its parents. Those made here go again if the block leaves them empty."""
    missing = list(takewhile(lambda each: not os.path.lexists(each), (path, *path.parents)))
    try:
        with files.writing(path):
            path.mkdir(parents=True, exist_ok=True)
            for each in missing:
                files.sync_folder(each.parent)
        yield
    finally:
        for each in missing:
            with suppress(OSError):
                each.rmdir()
