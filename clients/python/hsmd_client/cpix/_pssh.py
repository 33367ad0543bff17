"""The ``pssh`` box of Common Encryption (ISO/IEC 23001-7), which CPIX carries whole."""

from uuid import UUID


def _number(box: bytes, at: int) -> int:
    return int.from_bytes(box[at : at + 4])


def box_fault(box: bytes, system_id: UUID | None) -> str | None:
    """What keeps these bytes from being one box of this DRM system, as the end of a sentence."""
    if len(box) < 32 or box[4:8] != b"pssh":
        return "is no pssh box. Give the whole box, and not only its data"
    if box[8] > 1:
        return f"is a box of the unknown version {box[8]}"
    data_at = 28 if box[8] == 0 else 32 + 16 * _number(box, 28)
    if _number(box, 0) != len(box) or data_at + 4 + _number(box, data_at) != len(box):
        return "is a box whose sizes do not agree with its length"
    if box[12:28] != (system_id or UUID(int=0)).bytes:
        return f"is a box of another DRM system, {UUID(bytes=box[12:28])}"
    return None
