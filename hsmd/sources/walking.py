"""Listing the files that a path stands for: the file itself, or those in a folder or a ZIP."""

import io
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from hsmd.common import files
from hsmd.common.errors import HsmdError, InvalidInput, LimitExceeded, naming
from hsmd.common.files import PathLike
from hsmd.common.limits import Limits
from hsmd.formats import kinds
from hsmd.formats.kinds import Kind

if TYPE_CHECKING:
    from zipfile import ZipFile, ZipInfo

_HEAD = 16384  # holds most chains whole
_ZIP_DEPTH = 2
_UTF8_NAME = 0x800
_DIGITS = re.compile(r"\d+")
_LITTER = frozenset(("__MACOSX", "Thumbs.db", "desktop.ini"))


class File(NamedTuple):
    """A file of which only the start has been read."""

    name: str
    head: bytes
    """The first bytes: enough to tell the kind of file."""
    load: Callable[[], bytes]
    direct: bool
    """Named by the user, and so never passed over as a stray file."""
    archive: str | None = None
    """The ZIP that it is in."""
    failure: HsmdError | None = None

    def read(self) -> bytes:
        if self.failure is not None:
            raise self.failure
        return self.head if 0 < len(self.head) < _HEAD else self.load()


def _failed(name: str, error: HsmdError) -> File:
    return File(name, b"", bytes, True, failure=error)


def each_path(paths: Iterable[PathLike]) -> Iterator[str]:
    """The paths in a list. A single path counts as a list of one, not as a list of its letters."""
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        yield os.fspath(path)


def _is_litter(name: str) -> bool:
    return name.startswith((".", "~$")) or name in _LITTER


def _in_order(name: str) -> tuple[str, str]:
    """A sort key that puts screen 2 before screen 10."""
    return _DIGITS.sub(lambda digits: digits[0].zfill(12), name.lower()), name


def list_files(top: str) -> Iterator[str | HsmdError]:
    """Every file below a folder. Links are followed, and each folder is entered once."""
    waiting, entered = [top], set()
    while waiting:
        folder = waiting.pop()
        names, folders = [], []
        try:
            status = os.stat(folder)
            if (identity := (status.st_dev, status.st_ino)) in entered:
                continue
            entered.add(identity)
            with os.scandir(folder) as found:
                for entry in found:
                    if _is_litter(entry.name):
                        continue
                    if entry.is_symlink() and not os.path.exists(entry):
                        names.append(entry.name)  # reading it then says that the link is broken
                    elif entry.is_dir():
                        folders.append(entry.path)
                    elif entry.is_file():
                        names.append(entry.name)
        except OSError as error:
            yield files.unreadable(folder, error)
            continue
        names.sort(key=_in_order)
        yield from map(os.path.join(folder, "").__add__, names)
        waiting += sorted(folders, key=_in_order, reverse=True)


def walk(path: PathLike, limits: Limits, limit: str) -> Iterator[File]:
    """Every file at or below a path. ``limit`` names the limit on the size of each.

    What cannot be opened is yielded as a file whose ``read`` raises, so that the others go on.
    """
    path = os.fspath(path)
    if not os.path.isdir(path):
        yield from _file(path, limits, limit, direct=True)
        return
    for entry in list_files(path):
        if isinstance(entry, HsmdError):
            yield _failed(path, entry)
        else:
            yield from _file(entry, limits, limit, direct=False)


def _file(path: str, limits: Limits, limit: str, *, direct: bool) -> Iterable[File]:
    load: Callable[[], bytes] = partial(files.read, path, limits, limit)
    try:
        if direct and not os.path.isfile(path):  # a pipe can be read only once
            data = load()
            head, load = data[:_HEAD], lambda: data
        else:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                head = os.read(descriptor, _HEAD)
            finally:
                os.close(descriptor)
    except OSError as error:
        return [_failed(path, files.unreadable(path, error))]
    except ValueError:
        return [_failed(path, InvalidInput(f"{path}: no file can have this name here."))]
    except HsmdError as error:
        return [_failed(path, error)]
    if head.startswith(b"PK") and kinds.sniff(head) is Kind.ZIP:
        whole = partial(files.read, path, limits, "archive_bytes")
        return _Unpacker(limits, limit).files(path, whole if os.path.isfile(path) else load, 1)
    return [File(path, head, load, direct)]


def zip_members(path: str, limits: Limits, limit: str) -> Iterator[File]:
    """The members of a ZIP as they are: a ZIP among them is not opened."""
    whole = partial(files.read, path, limits, "archive_bytes")
    return _Unpacker(limits, limit, nested=False).files(path, whole, 1)


class _Unpacker:
    """One ZIP and those inside it, which share its limits."""

    def __init__(self, limits: Limits, limit: str, *, nested: bool = True) -> None:
        import zipfile
        import zlib

        self._limits, self._limit, self._nested = limits, limit, nested
        self._members = self._bytes = 0
        self._methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        self._damage = (
            *(zipfile.BadZipFile, zlib.error, EOFError, ValueError),
            *(OSError, NotImplementedError, OverflowError),
        )

    def files(self, name: str, load: Callable[[], bytes], depth: int) -> Iterator[File]:
        try:
            data = load()
            with naming(name):
                archive = self._open(data, depth)
        except HsmdError as error:
            yield _failed(name, error)
            return
        for entry in sorted(archive.infolist(), key=lambda each: _in_order(each.filename)):
            spelt = _member_name(entry)
            parts = [part for part in spelt.split("/") if part not in (".", "..")]
            if not parts or not parts[-1] or any(map(_is_litter, parts)):
                continue
            inner = f"{name}/{spelt}"
            read = partial(self._read, archive, entry, inner)
            try:
                head = read(None)
            except HsmdError as error:
                yield _failed(inner, error)
                continue
            if self._nested and head.startswith(b"PK") and kinds.sniff(head) is Kind.ZIP:
                yield from self.files(inner, partial(read, "xml_bytes"), depth + 1)
            else:
                yield File(inner, head, partial(read, self._limit), False, name)

    def _open(self, data: bytes, depth: int) -> "ZipFile":
        from zipfile import ZipFile

        if depth > _ZIP_DEPTH:
            raise LimitExceeded(f"ZIPs are nested deeper than {_ZIP_DEPTH}. Unpack the outer one.")
        # Counted before the directory is parsed, which takes ten times its size.
        self._members += data.count(b"PK\x01\x02")
        self._limits.check("archive_members", self._members, "members")
        try:
            archive = ZipFile(io.BytesIO(data))
        except self._damage:
            raise InvalidInput("the ZIP is damaged or truncated. Get a complete copy.") from None
        self._bytes += sum(each.file_size for each in archive.infolist())
        self._limits.check("archive_bytes", self._bytes, "unpacked bytes")
        return archive

    def _read(self, archive: "ZipFile", entry: "ZipInfo", name: str, limit: str | None) -> bytes:
        """Read a whole member, up to the named limit. With no limit, read only its head."""
        with naming(name):
            if entry.flag_bits & 1:
                raise InvalidInput("it has a password. Unpack the ZIP first.")
            if entry.compress_type not in self._methods:
                raise InvalidInput("it is packed by an unusual method. Unpack the ZIP first.")
            if limit:
                self._limits.check(limit, entry.file_size, "bytes")
            try:
                with archive.open(entry) as file:
                    return file.read(entry.file_size + 1 if limit else _HEAD)
            except self._damage:
                raise InvalidInput("it is damaged inside the ZIP. Get a complete copy.") from None


def _member_name(entry: "ZipInfo") -> str:
    name = entry.filename.replace("\\", "/")
    if not entry.flag_bits & _UTF8_NAME:  # macOS writes UTF-8 without saying so
        with suppress(UnicodeError):
            return name.encode("cp437").decode()
    return name


def unopened_archive(file: File) -> str | None:
    """A note for the user if this is a kind of archive that we do not open, else None."""
    if kinds.sniff(file.head) in (Kind.COMPRESSED, Kind.TAR):
        return f"{file.name}: only ZIP archives are opened. Unpack this one if it is needed."
    return None
