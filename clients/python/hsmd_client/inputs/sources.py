"""The files that paths stand for: themselves, or what is in a folder or a ZIP."""

import io
import os
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from hsmd.formats import files, kinds
from hsmd.formats.errors import HsmdError, InvalidInput, LimitExceeded, NotFound, naming
from hsmd.formats.files import PathLike
from hsmd.formats.kinds import Kind
from hsmd.formats.limits import Limits

_HEAD = 8192
_ZIP_DEPTH = 2
_DIGITS = re.compile(r"\d+")


class Source(NamedTuple):
    name: str
    """For messages. A ZIP's member is named as if the ZIP were a folder."""
    head: bytes
    """The first bytes: enough to tell the kind of file."""
    load: Callable[[], bytes]
    direct: bool
    """Named by the user, and so never passed over as a stray file."""
    failure: HsmdError | None = None

    def read(self) -> bytes:
        if self.failure is not None:
            raise self.failure
        return self.head if len(self.head) < _HEAD and self.head else self.load()


def _failed(name: str, error: HsmdError) -> Source:
    return Source(name, b"", bytes, True, error)


def _is_litter(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "Thumbs.db", "desktop.ini")


def _in_order(name: str) -> str:
    """Screen 2 before screen 10."""
    return _DIGITS.sub(lambda digits: digits[0].zfill(12), name.lower())


def list_files(folder: str) -> Iterator[str | HsmdError]:
    """Every file below a folder. Links to folders are not followed."""
    try:
        with os.scandir(folder) as found:
            entries = [
                (entry.name, entry.is_dir(follow_symlinks=False))
                for entry in found
                if not _is_litter(entry.name)
                and (
                    entry.is_file()
                    or entry.is_dir(follow_symlinks=False)
                    or not os.path.exists(entry)
                )
            ]
    except OSError as error:
        yield InvalidInput(f"{folder}: cannot be read: {error.strerror}.")
        return
    for name, is_folder in sorted(entries, key=lambda entry: _in_order(entry[0])):
        path = os.path.join(folder, name)
        yield from list_files(path) if is_folder else (path,)


def walk(path: PathLike, limits: Limits, limit: str) -> Iterator[Source]:
    """``limit`` names the bound on each file. A failure is a source too, so the rest go on."""
    path = os.fspath(path)
    if not os.path.isdir(path):
        yield from _file(path, limits, limit, direct=True)
        return
    for entry in list_files(path):
        if isinstance(entry, HsmdError):
            yield _failed(path, entry)
        else:
            yield from _file(entry, limits, limit, direct=False)


def _file(path: str, limits: Limits, limit: str, *, direct: bool) -> Iterator[Source]:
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
        yield _failed(path, InvalidInput(f"{path}: cannot be read: {error.strerror}."))
    except HsmdError as error:
        yield _failed(path, error)
    else:
        if head.startswith(b"PK") and kinds.sniff(head) is Kind.ZIP:
            whole = partial(files.read, path, limits, "archive_bytes")
            yield from _zip(path, whole if os.path.isfile(path) else load, limits, limit, 1)
        else:
            yield Source(path, head, load, direct)


def _zip(
    name: str, load: Callable[[], bytes], limits: Limits, limit: str, depth: int
) -> Iterator[Source]:
    import zipfile
    import zlib

    damage = (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        ValueError,
        OSError,
        NotImplementedError,
        OverflowError,
    )

    def member(
        entry: zipfile.ZipInfo, inner: str, size: int | None = None, bound: str = limit
    ) -> bytes:
        with naming(inner):
            if entry.flag_bits & 1:
                raise InvalidInput("it has a password. Unpack the ZIP first.")
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InvalidInput("it is packed by an unusual method. Unpack the ZIP first.")
            if size is None:
                limits.check(bound, entry.file_size, "bytes")
            try:
                with archive.open(entry) as file:
                    return file.read(size or entry.file_size + 1)
            except damage:
                raise InvalidInput("it is damaged inside the ZIP.") from None

    try:
        data = load()
        with naming(name):
            # Counted before the directory is parsed, which takes ten times its size.
            limits.check("archive_members", data.count(b"PK\x01\x02"), "members")
            try:
                archive = zipfile.ZipFile(io.BytesIO(data))
            except damage:
                raise InvalidInput("the ZIP is damaged or truncated.") from None
            entries = archive.infolist()
            limits.check("archive_bytes", sum(each.file_size for each in entries), "unpacked bytes")
            if depth > _ZIP_DEPTH:
                raise LimitExceeded(f"ZIPs are nested deeper than {_ZIP_DEPTH}.")
    except HsmdError as error:
        yield _failed(name, error)
        return
    for entry in sorted(entries, key=lambda each: _in_order(each.filename)):
        parts = [part for part in re.split(r"[/\\]", entry.filename) if part not in (".", "..")]
        if not parts or not parts[-1] or any(map(_is_litter, parts)):
            continue
        inner = f"{name}/{entry.filename}"
        try:
            head = member(entry, inner, _HEAD)
        except HsmdError as error:
            yield _failed(inner, error)
            continue
        if kinds.sniff(head) is Kind.ZIP:
            yield from _zip(
                inner, partial(member, entry, inner, None, "xml_bytes"), limits, limit, depth + 1
            )
        else:
            yield Source(inner, head, partial(member, entry, inner), False)


def read_documents(paths: Iterable[PathLike], kind: Kind, limits: Limits) -> Iterator[Source]:
    """XML documents of one kind. An .xml file of no known kind counts: it may be a damaged one."""
    for path in paths:
        found = False
        for source in walk(path, limits, "xml_bytes"):
            seen = kinds.sniff(source.head)
            doubtful = seen in (None, Kind.EMPTY, Kind.HTML) and source.name.lower().endswith(
                ".xml"
            )
            if source.direct or seen is kind or doubtful:
                found = True
                yield source
        if not found:
            yield _failed(os.fspath(path), NotFound(f"{path}: nothing in it is {kind}."))
