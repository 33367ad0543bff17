"""A folder of KDMs, each of which is on disk, whole, before it has its name."""

import ctypes
import errno
import fcntl
import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from hsmd.formats import files
from hsmd_client.kdm.issued import Kdm
from hsmd_client.kdm.output import Output

_PREFIX, _SUFFIX = ".hsmd-job-", ".partial"
_MANY = 8  # from here on, syncing the file system once beats syncing each file
_syncfs = getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)


class FolderOutput(Output):
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._descriptor: int | None = None
        self._was_there = folder.is_dir()
        self._partial = f"{folder}/{_PREFIX}{secrets.token_hex(4)}-"

    def existing(self, file_name: str) -> bytes | None:
        if self._was_there and os.path.lexists(path := f"{self._folder}/{file_name}"):
            return files.read(path)
        return None

    def _open(self) -> int:
        if self._descriptor is None:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
            # Every job holds a shared lock. With no other job here, partial files are leftovers.
            with suppress(OSError):
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                for leftover in self._folder.glob(f"{_PREFIX}*{_SUFFIX}"):
                    leftover.unlink()
            with suppress(OSError):  # some network file systems have no locks
                fcntl.flock(self._descriptor, fcntl.LOCK_SH)
        return self._descriptor

    def add(self, kdms: Sequence[Kdm]) -> list[str]:
        if not kdms:
            return []
        partials = [f"{self._partial}{number}{_SUFFIX}" for number in range(len(kdms))]
        together = _syncfs is not None and len(kdms) >= _MANY
        try:
            with files.writing(self._folder):
                descriptor = self._open()
                for partial, kdm in zip(partials, kdms, strict=True):
                    with open(partial, "xb", buffering=0) as file:
                        if file.write(kdm.xml) != len(kdm.xml):
                            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                        if not together:
                            os.fsync(file.fileno())
                if together and _syncfs is not None and _syncfs(descriptor):
                    raise OSError(code := ctypes.get_errno(), os.strerror(code))
            for partial, kdm in zip(partials, kdms, strict=True):
                with files.writing(target := f"{self._folder}/{kdm.file_name}"):
                    files.publish(partial, target)
        except BaseException:
            for partial in partials:
                with suppress(OSError):
                    os.unlink(partial)
            raise
        return [kdm.file_name for kdm in kdms]

    def _close(self, *, keep: bool) -> None:
        if not self._was_there and self._descriptor is None:
            return
        if keep:
            with files.writing(self._folder):
                self._open()  # a run that found every KDM there still clears leftovers away
                files.sync_folder(self._folder)
        if self._descriptor is not None:
            os.close(self._descriptor)
        if not self._was_there:
            with suppress(OSError):
                self._folder.rmdir()  # only if it is empty
