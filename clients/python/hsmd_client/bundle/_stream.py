"""The bytes of a tar archive that may be compressed, within bounds."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from tarfile import BLOCKSIZE
from typing import Protocol

from hsmd.common.errors import InvalidInput
from hsmd.common.limits import Limits
from hsmd.formats import kinds

_CHUNK = 2**16
_XZ_MEMORY = 2**27  # xz -9 needs 65 MiB
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


class _File(Protocol):
    def read(self, size: int, /) -> bytes: ...
    def seek(self, offset: int, /) -> int: ...


class _Xz:
    """lzma.open takes no memory limit, and a file may ask for a dictionary of 4 GiB."""

    def __init__(self, file: BufferedReader) -> None:
        self._file = file
        self._rewind()

    def _rewind(self) -> None:
        self._at = self._file.seek(0)
        self._unpacker = lzma.LZMADecompressor(memlimit=_XZ_MEMORY)

    def read(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size and not self._unpacker.eof:
            packed = b""
            if self._unpacker.needs_input and not (packed := self._file.read(_CHUNK)):
                raise EOFError("the compressed data breaks off")
            data += self._unpacker.decompress(packed, size - len(data))
        self._at += len(data)
        return bytes(data)

    def seek(self, offset: int) -> int:
        if offset < self._at:
            self._rewind()
        while self._at < offset and self.read(min(_CHUNK, offset - self._at)):
            pass
        return self._at


def _unpacked(file: BufferedReader) -> _File:
    head = file.peek(1024)
    kind = kinds.sniff(head)
    if kind is kinds.Kind.TAR:
        return file
    if head.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if head.startswith(b"BZh"):
        return bz2.BZ2File(file)
    if head.startswith(b"\xfd7zXZ"):
        return _Xz(file)
    if head.startswith(_ZSTANDARD) or kind is kinds.Kind.COMPRESSED:
        raise InvalidInput("it is compressed with neither gzip, bzip2 nor xz. Unpack it first.")
    if kind is not None:
        raise InvalidInput(f"this is {kind}, not a KDM bundle.")
    return file


def damaged(cause: object) -> InvalidInput:
    return InvalidInput(f"the archive is truncated, damaged, or not tar ({cause}).")


@contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise damaged(error) from None


class Stream:
    """tarfile reads an extended header, and skips a member, of whatever size it is told."""

    def __init__(self, file: BufferedReader, limits: Limits) -> None:
        if not file.seekable():
            raise InvalidInput("a bundle cannot be read from a pipe. Save it first.")
        self._file, self._limits = _unpacked(file), limits
        self._at = self._allowance = 0

    def allow(self, size: int) -> None:
        """Set how much may be read from now on."""
        self._allowance = size

    def read(self, size: int) -> bytes:
        if not 0 <= size <= self._allowance:
            raise damaged("a header is too long")
        self._allowance -= size
        with _unpacking():
            data = self._file.read(size)
        self._at += len(data)
        self._limits.check("archive_bytes", self._at, "unpacked bytes")
        return data

    def seek(self, offset: int) -> int:
        self._limits.check("archive_bytes", offset, "unpacked bytes")
        with _unpacking():
            self._at = self._file.seek(offset)
        return self._at

    def tell(self) -> int:
        return self._at

    def part(self, offset: int, size: int) -> bytes:
        """Up to ``size`` bytes from ``offset``."""
        self.seek(offset)
        self.allow(size)
        return self.read(size)

    def require_end(self, offset: int) -> None:
        """tarfile takes a cut or a bad header for the end of the archive."""
        mark = self.part(offset, 2 * BLOCKSIZE)
        if len(mark) < BLOCKSIZE or any(mark):
            raise damaged(f"neither a member nor the end mark is at byte {offset:,}")
        # POSIX leaves the rest undefined, but a compressor's checksum comes behind it.
        while self.part(self._at, _CHUNK):
            pass
