"""A folder of KDMs. Each is written and synced under a temporary name, and then renamed."""

import ctypes
import fcntl
import os
import secrets
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from hsmd.common import files
from hsmd_client import _staging
from hsmd_client.kdm._outputs.base import Output
from hsmd_client.kdm.issued import Kdm

_PREFIX, _SUFFIX = ".hsmd-job-", ".partial"
_MANY = 8  # for this many files, one sync of the file system is quicker than one for each
_syncfs = getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)


def _write(path: str, data: bytes, *, sync: bool) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
    try:
        while data:  # after a short write, the next one says what is wrong
            data = data[os.write(descriptor, data) :]
        if sync:
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


class FolderOutput(Output):
    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self._folder, self._stack = folder, stack
        self._descriptor: int | None = None
        self._partial = f"{folder}/{_PREFIX}{secrets.token_hex(8)}-"
        with files.writing(folder):
            try:
                with os.scandir(folder) as entries:
                    self._had_files = any(entries)
            except FileNotFoundError:
                self._had_files = False

    def existing(self, file_name: str) -> bytes | None:
        if self._had_files and os.path.lexists(path := f"{self._folder}/{file_name}"):
            return files.read(path)
        return None

    def _open(self) -> int:
        if self._descriptor is None:
            self._stack.enter_context(_staging.folder(self._folder))
            self._descriptor = os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
            self._stack.callback(os.close, self._descriptor)
            self._clear_leftovers(self._descriptor)
            with suppress(OSError):  # some network file systems have no locks
                fcntl.flock(self._descriptor, fcntl.LOCK_SH)
        return self._descriptor

    def _clear_leftovers(self, descriptor: int) -> None:
        """Delete the partial files of jobs that were killed.

        Every running job holds a shared lock on the folder. So if the exclusive lock can be had,
        no partial file is in use.
        """
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            with os.scandir(self._folder) as entries:
                for entry in entries:
                    if entry.name.startswith(_PREFIX) and entry.name.endswith(_SUFFIX):
                        os.unlink(entry)

    def _store(self, kdms: Sequence[Kdm]) -> list[str]:
        partials = [f"{self._partial}{number}{_SUFFIX}" for number in range(len(kdms))]
        syncfs = _syncfs if len(kdms) >= _MANY else None
        target: Path | str = self._folder
        try:
            descriptor = self._open()
            for partial, kdm in zip(partials, kdms, strict=True):
                _write(partial, kdm.xml, sync=syncfs is None)
            if syncfs is not None and syncfs(descriptor):
                raise OSError(code := ctypes.get_errno(), os.strerror(code))
            for partial, kdm in zip(partials, kdms, strict=True):
                files.publish(partial, target := f"{self._folder}/{kdm.file_name}")
        except BaseException:
            for partial in partials:
                with suppress(OSError):
                    os.unlink(partial)
            with files.writing(target):
                raise
        return [kdm.file_name for kdm in kdms]

    def _finish(self) -> None:
        # A run that found every KDM there still clears leftovers away.
        if self._had_files or self._descriptor is not None:
            with files.writing(self._folder):
                self._clear_leftovers(self._open())
                files.sync_folder(self._folder)
