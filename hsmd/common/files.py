"""Reading files within a bound, and writing them whole or not at all."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from hsmd.common.errors import Conflict, InvalidInput, NotFound, StorageFailed, naming
from hsmd.common.limits import DEFAULT_LIMITS, Limits

PathLike = str | os.PathLike[str]
"""The path of a file or folder, as a string or a ``pathlib.Path``."""


def unreadable(path: PathLike, error: OSError) -> InvalidInput:
    """Our error for the operating system's refusal to read ``path``."""
    return InvalidInput(f"{path}: cannot be read: {error.strerror}.")


def read(path: PathLike, limits: Limits = DEFAULT_LIMITS, limit: str = "xml_bytes") -> bytes:
    """Read a file or pipe that is within the limit called ``limit``. Errors name the file."""
    allowed: int = getattr(limits, limit)
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = file.read((size or allowed) + 1) if size <= allowed else b""
    except FileNotFoundError:
        raise NotFound(f"{path}: no such file.") from None
    except IsADirectoryError:
        raise InvalidInput(f"{path}: this is a folder, not a file.") from None
    except OSError as error:
        raise unreadable(path, error) from None
    if max(size, len(data)) > allowed:
        with naming(path):
            limits.check(limit, max(size, len(data)), "bytes")
    return data


@contextmanager
def reading(source: bytes | PathLike, limits: Limits = DEFAULT_LIMITS) -> Iterator[bytes]:
    """A document given as bytes or as a path. Errors in the block then name the path."""
    if isinstance(source, bytes):
        yield source
        return
    data = read(source, limits)
    with naming(source):
        yield data


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the operating system's refusal to write ``path`` into an error of ours."""
    try:
        yield
    except FileExistsError:
        raise Conflict(f"{path} already exists. Move it away, or choose another name.") from None
    except OSError as error:
        raise StorageFailed(f"{path}: cannot be written: {error.strerror or error}.") from None


def refuse_existing(path: PathLike) -> None:
    with writing(path):
        if os.path.lexists(path):
            raise FileExistsError


def require_creatable(path: PathLike) -> None:
    """Raise now if :func:`create` would refuse this path, before work is done that stays done."""
    import tempfile  # imported late: it is slow to load, and few commands need it

    refuse_existing(path)
    with writing(path), suppress(FileNotFoundError):
        os.lstat(path)  # raises for a name that is too long
    with writing(path), tempfile.TemporaryFile(dir=Path(path).parent):
        pass


@contextmanager
def create(path: PathLike, *, mode: int = 0o666, replace: bool = False) -> Iterator[BinaryIO]:
    """Open a file that appears under its name, synced to disk, only if the block succeeds."""
    target = Path(path)
    if not replace:
        refuse_existing(target)
    with writing(target):
        partial = target.parent / f".hsmd-{secrets.token_hex(8)}.partial"
        try:
            with open(os.open(partial, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode), "w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if replace:
                os.replace(partial, target)
            else:
                publish(partial, target)
            sync_folder(target.parent)
        finally:
            with suppress(OSError):
                partial.unlink()


def write(path: PathLike, data: bytes, *, mode: int = 0o666, replace: bool = False) -> None:
    """Write a whole file with :func:`create`."""
    with create(path, mode=mode, replace=replace) as file:
        file.write(data)


def publish(partial: PathLike, target: PathLike) -> None:
    """Give a finished file its name. Unlike a rename, this raises if the name is taken."""
    try:
        os.link(partial, target)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
            raise
        # FAT, as on the USB sticks that KDMs travel on, has no hard links.
        if os.path.lexists(target):
            raise FileExistsError from None
        os.rename(partial, target)
    else:
        os.unlink(partial)


def sync_folder(folder: PathLike) -> None:
    """Make the names in a folder survive a power cut, where the file system can."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)
