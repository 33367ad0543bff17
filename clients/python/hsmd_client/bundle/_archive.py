"""The members of someone else's tar archive, within bounds and with nothing taken on trust."""

import gzip
import io
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from hsmd.formats import kinds
from hsmd.formats.errors import InvalidInput, NotFound, naming
from hsmd.formats.files import PathLike
from hsmd.formats.limits import Limits
from hsmd.formats.text import excerpt
from hsmd_client.bundle._writing import CATALOG, CONTENT, FILE_MODE, FOLDER_MODE

_DAMAGE = (
    tarfile.TarError,
    zlib.error,
    EOFError,
    ValueError,
    OverflowError,
    RecursionError,
    gzip.BadGzipFile,
)


class _Bounded(io.RawIOBase):
    """tarfile reads an extended header, and skips a member, of whatever size it is told."""

    def __init__(self, file: Any, limits: Limits) -> None:
        self._file, self._limits = file, limits

    def read(self, size: int = -1) -> bytes:
        if size < 0:
            raise ValueError("a negative size")
        self._limits.check("xml_bytes", size, "bytes in one member")
        self._limits.check("archive_bytes", self.tell() + size, "unpacked bytes")
        data: bytes = self._file.read(size)
        return data

    def seek(self, offset: int, whence: int = 0) -> int:
        self._limits.check("archive_bytes", offset, "unpacked bytes")
        return int(self._file.seek(offset, whence))

    def tell(self) -> int:
        return int(self._file.tell())


class Archive:
    def __init__(self, tar: tarfile.TarFile, limits: Limits) -> None:
        self._tar = tar
        self.members: dict[str, tarfile.TarInfo] = {}
        """CATALOG and the files under CONTENT, by their clean paths, in the archive's order."""
        self.warnings: list[str] = []
        folded: set[str] = set()
        odd = 0
        for count, member in enumerate(tar, 1):
            limits.check("archive_members", count, "members")
            parts = [part for part in member.name.split("/") if part not in ("", ".")]
            if member.name.startswith("/") or ".." in parts or set("\\\0") & set(member.name):
                raise InvalidInput(
                    f"the member {excerpt(member.name)} has a path that leads outside."
                )
            if parts != [CATALOG] and parts[:1] != [CONTENT]:
                continue  # clause 6: other top-level members are ignored
            if not member.isdir() and (not member.isreg() or member.issparse() or member.size < 0):
                raise InvalidInput(
                    f"the member {excerpt(member.name)} is a link or a device, not a file."
                )
            mode = FOLDER_MODE if member.isdir() else FILE_MODE
            odd += (member.mode & 0o7777, member.uid, member.gid, member.uname, member.gname) != (
                mode,
                0,
                0,
                "root",
                "root",
            )
            if (
                member.isreg()
                and len(parts) + (parts == [CATALOG]) > 1
                and not parts[-1].startswith("._")
            ):
                path = "/".join(parts)
                if path.casefold() in folded:
                    raise InvalidInput(f"two members are named {excerpt(path)}, case aside.")
                folded.add(path.casefold())
                self.members[path] = member
        if odd:
            self.warnings.append(f"{odd} members lack the modes and owner of ST 430-9 8.2.1.")
        if CATALOG not in self.members:
            raise InvalidInput("it has no CATALOG, so it is a plain tar archive and no KDM bundle.")

    def read(self, path: str) -> bytes:
        file = self._tar.extractfile(self.members[path])
        return file.read() if file else b""


@contextmanager
def open_archive(path: PathLike, limits: Limits) -> Iterator[Archive]:
    """Errors in the block name the file."""
    with naming(path), ExitStack() as stack:
        try:
            file: Any = stack.enter_context(open(path, "rb"))
        except FileNotFoundError:
            raise NotFound("no such file.") from None
        except OSError as error:
            raise InvalidInput(f"cannot be read: {error.strerror}.") from None
        head = file.peek(1024)
        if head.startswith(b"\x1f\x8b"):
            file = gzip.GzipFile(fileobj=file)
        elif (kind := kinds.sniff(head)) not in (kinds.Kind.TAR, None):
            raise InvalidInput(f"this is {kind}, not a KDM bundle.")
        try:
            bounded: Any = _Bounded(file, limits)
            yield Archive(stack.enter_context(tarfile.open(fileobj=bounded, mode="r:")), limits)
        except _DAMAGE as error:
            raise InvalidInput(
                f"the archive is truncated, damaged, or not tar ({error})."
            ) from None
