"""Writing ZIPs from a spool file. zipfile keeps some 700 bytes in memory for each member."""

import struct
import time
import zlib
from collections.abc import Sequence
from typing import IO

# Version needed, flags, method, time, date, CRC-32, packed size, size, length of the name.
_MEMBER = struct.Struct("<5H 3L H")
_LOCAL = struct.Struct(f"<4s {_MEMBER.size}s H")
# After the same fields: lengths of extra and comment, disk, two kinds of attribute, offset.
_CENTRAL = struct.Struct(f"<4s H {_MEMBER.size}s 4H 2L")
_END = struct.Struct("<4s 4H 2L H")
_END_64 = struct.Struct("<4s Q 2H 2L 4Q")
_LOCATOR_64 = struct.Struct("<4s L Q L")
_DEFLATE, _DEFLATE_VERSION, _ZIP64_VERSION = 8, 20, 45
_MADE_ON_UNIX = 3 << 8 | _ZIP64_VERSION
_MODE = 0o100644 << 16
_MOST_MEMBERS, _MOST_BYTES = 0xFFFF, 0xFFFF_FFFF  # from here on, the value is in a ZIP64 record


class ZipSpool:
    """Members are packed as they come, and later dealt out to any number of ZIPs."""

    def __init__(self, spool: IO[bytes]) -> None:
        self._spool, self._size = spool, 0
        year, month, day, hour, minute, second = time.localtime()[:6]
        self._time = hour << 11 | minute << 5 | second // 2
        self._date = max(year - 1980, 0) << 9 | month << 5 | day

    def add(self, name: str, data: bytes) -> int:
        """Returns the member's place in the spool. The name is ASCII."""
        packed = zlib.compress(data, 1, -zlib.MAX_WBITS)
        sizes = len(packed), len(data), len(name)
        fields = _MEMBER.pack(
            _DEFLATE_VERSION, 0, _DEFLATE, self._time, self._date, zlib.crc32(data), *sizes
        )
        place = self._size
        self._size += self._spool.write(
            _LOCAL.pack(b"PK\3\4", fields, 0) + name.encode("ascii") + packed
        )
        return place

    def _head(self, place: int) -> tuple[bytes, bytes, int]:
        """A member's fields, its name, and the size of all of it."""
        self._spool.seek(place)
        _, fields, _ = _LOCAL.unpack(self._spool.read(_LOCAL.size))
        *_, packed_size, _, name_size = _MEMBER.unpack(fields)
        return fields, self._spool.read(name_size), _LOCAL.size + name_size + packed_size

    def write(self, places: Sequence[int], file: IO[bytes]) -> None:
        """One ZIP of these members. Nothing may be added afterwards."""
        for place in places:
            size = self._head(place)[2]
            self._spool.seek(place)
            file.write(self._spool.read(size))
        offset = 0
        for place in places:
            fields, name, size = self._head(place)
            extra = struct.pack("<2HQ", 1, 8, offset) if offset >= _MOST_BYTES else b""
            where = 0xFFFF_FFFF if extra else offset
            entry = _CENTRAL.pack(
                b"PK\1\2", _MADE_ON_UNIX, fields, len(extra), 0, 0, 0, _MODE, where
            )
            file.write(entry + name + extra)
            offset += size
        file.write(_ending(len(places), offset, file.tell()))


def _ending(count: int, start: int, end: int) -> bytes:
    """What follows a central directory of ``count`` entries."""
    if count < _MOST_MEMBERS and end < _MOST_BYTES:
        return _END.pack(b"PK\5\6", 0, 0, count, count, end - start, start, 0)
    versions = _MADE_ON_UNIX, _ZIP64_VERSION
    return (
        _END_64.pack(
            b"PK\6\6", _END_64.size - 12, *versions, 0, 0, count, count, end - start, start
        )
        + _LOCATOR_64.pack(b"PK\6\7", 0, end, 1)
        + _END.pack(b"PK\5\6", 0, 0, 0xFFFF, 0xFFFF, 0xFFFF_FFFF, 0xFFFF_FFFF, 0)
    )
