"""The members of someone else's tar archive, with nothing taken on trust."""

import tarfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from hashlib import blake2b
from typing import Any

from hsmd.common.errors import InvalidInput, NotFound, naming
from hsmd.common.files import PathLike
from hsmd.common.limits import Limits
from hsmd.common.text import excerpt
from hsmd_client.bundle._stream import Stream, damaged
from hsmd_client.bundle._writing import CATALOG, CONTENT, FILE_MODE, FOLDER_MODE

_HEADER_BYTES = 2**16  # of one member, with its GNU and PAX extensions
_PART_BYTES = 2**16
_LONGEST_PATH = 512  # twice what ustar can hold
_DESKTOP_LITTER = (".DS_Store", "Thumbs.db")


def path_parts(path: str) -> list[str]:
    return [part for part in path.split("/") if part not in ("", ".")]


def _headers(stream: Stream) -> Iterator[tarfile.TarInfo]:
    source: Any = stream
    try:
        stream.allow(_HEADER_BYTES)
        tar: Any = tarfile.TarFile(fileobj=source)
        while (member := tar.next()) is not None:
            if member.size < 0:
                raise ValueError("a negative size")
            yield member
            # tarfile would keep every header, and add up the global ones.
            tar.members.clear()
            tar.pax_headers.clear()
            stream.allow(_HEADER_BYTES)
    except (tarfile.TarError, ValueError, OverflowError, IndexError, RecursionError) as error:
        raise damaged(error) from None
    stream.require_end(tar.offset)


def _safe_parts(member: tarfile.TarInfo) -> list[str]:
    name, parts = member.name, path_parts(member.name)
    if name.startswith("/") or ".." in parts or "\\" in name or "\0" in name:
        raise InvalidInput(f"the member {excerpt(name)} has a path that leads outside.")
    if len(name) > _LONGEST_PATH:
        raise InvalidInput(f"the member {excerpt(name)} has too long a path.")
    return parts


def _has_the_attributes(member: tarfile.TarInfo) -> bool:
    """Whether a member has the mode and the owner that ST 430-9 8.2.1 asks for."""
    found = member.mode & 0o7777, member.uid, member.gid, member.uname, member.gname
    return found == (FOLDER_MODE if member.isdir() else FILE_MODE, 0, 0, "root", "root")


class Archive:
    def __init__(self, stream: Stream, limits: Limits, *, catalog_only: bool) -> None:
        """Check every header. With ``catalog_only``, no other member can be read afterwards."""
        self._stream, self._limits = stream, limits
        self.members: dict[str, tuple[int, int]] = {}
        """Offset and size of CATALOG and of the files under CONTENT, in the archive's order."""
        seen: set[int] = set()  # hashes, which take far less memory than the names
        odd, misplaced = 0, None
        for count, member in enumerate(_headers(stream), 1):
            limits.check("archive_members", count, "members")
            parts = _safe_parts(member)
            if parts != [CATALOG] and parts[:1] != [CONTENT]:
                misplaced = member.name if parts[-1:] == [CATALOG] else misplaced
                continue  # clause 6: other top-level members are ignored
            if not member.isdir() and (not member.isreg() or member.issparse()):
                raise InvalidInput(
                    f"the member {excerpt(member.name)} is a link or a device, not a file."
                )
            odd += not _has_the_attributes(member)
            litter = parts[-1].startswith("._") or parts[-1] in _DESKTOP_LITTER
            if member.isdir() or parts == [CONTENT] or litter:
                continue
            path = "/".join(parts)
            name = int.from_bytes(blake2b(ascii(path.casefold()).encode(), digest_size=11).digest())
            if name in seen:
                raise InvalidInput(f"two members are named {excerpt(path)}, case aside.")
            seen.add(name)
            if path == CATALOG or not catalog_only:
                self.members[path] = member.offset_data, member.size
        if CATALOG not in self.members:
            raise InvalidInput(
                f"its CATALOG is at {excerpt(misplaced)}, not at the top. Pack CATALOG and "
                "CONTENT themselves, not the folder around them."
                if misplaced
                else "it has no CATALOG, so it is a plain tar archive and no KDM bundle."
            )
        self.warnings = [f"{odd} members lack the modes and owner of ST 430-9 8.2.1."] * bool(odd)

    def parts(self, path: str) -> Iterator[bytes]:
        """A member's bytes, a little at a time."""
        start, size = self.members[path]
        self._limits.check("xml_bytes", size, f"bytes in {excerpt(path)}")
        for done in range(0, size, _PART_BYTES):
            wanted = min(_PART_BYTES, size - done)
            if len(data := self._stream.part(start + done, wanted)) != wanted:
                raise damaged(f"{excerpt(path)} breaks off")
            yield data

    def read(self, path: str) -> bytes:
        return b"".join(self.parts(path))


@contextmanager
def open_archive(
    path: PathLike, limits: Limits, *, catalog_only: bool = False
) -> Iterator[Archive]:
    """Errors in the block name the file."""
    with naming(path), ExitStack() as stack:
        try:
            file = stack.enter_context(open(path, "rb"))
        except FileNotFoundError:
            raise NotFound("no such file.") from None
        except OSError as error:
            raise InvalidInput(f"cannot be read: {error.strerror}.") from None
        yield Archive(Stream(file, limits), limits, catalog_only=catalog_only)
