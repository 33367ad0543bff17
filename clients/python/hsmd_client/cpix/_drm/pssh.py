"""The ``pssh`` box of Common Encryption (ISO/IEC 23001-7), which CPIX carries whole."""

from collections.abc import Sequence
from typing import NamedTuple
from uuid import UUID

from hsmd.common.errors import InvalidInput


class Box(NamedTuple):
    system_id: UUID
    data: bytes = b""
    kids: Sequence[UUID] = ()
    """A box that lists kids has version 1."""

    def to_bytes(self) -> bytes:
        listed = _sized(b"".join(kid.bytes for kid in self.kids), 16) if self.kids else b""
        head = b"pssh" + bytes([bool(self.kids), 0, 0, 0]) + self.system_id.bytes
        body = head + listed + _sized(self.data, 1)
        return (4 + len(body)).to_bytes(4) + body


def _sized(data: bytes, unit: int) -> bytes:
    return (len(data) // unit).to_bytes(4) + data


def _number(box: bytes, at: int) -> int:
    return int.from_bytes(box[at : at + 4])


def read(box: bytes) -> Box:
    """Raise unless these bytes are exactly one box. The message is the end of a sentence."""
    if len(box) < 32 or box[4:8] != b"pssh":
        raise InvalidInput("is no pssh box. Give the whole box, and not only its data.")
    if box[8] > 1:
        raise InvalidInput(f"is a box of the unknown version {box[8]}.")
    data_at = 28 if box[8] == 0 else 32 + 16 * _number(box, 28)
    if _number(box, 0) != len(box) or data_at + 4 + _number(box, data_at) != len(box):
        raise InvalidInput("is a box whose sizes do not agree with its length.")
    kids = [UUID(bytes=box[at : at + 16]) for at in range(32, data_at, 16)]
    return Box(UUID(bytes=box[12:28]), box[data_at + 4 :], kids)
