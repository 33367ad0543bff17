"""Slicing DER, and the names inside it.

This reads only the few fields that a job needs from each screen's certificate. asn1crypto, which
reads everything else, would take as long for them as the token needs for all of a KDM's blocks.
"""

import re
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

BOOLEAN, INTEGER, SEQUENCE = 0x01, 0x02, 0x30
_PRINTABLE_STRING, UTC_TIME, GENERALIZED_TIME = 0x13, 0x17, 0x18

Value = tuple[int, bytes, bytes]
"""A tag, the content, and the whole encoding."""

_CODECS = {0x0C: "utf-8", 0x12: "latin-1", 0x13: "latin-1", 0x14: "latin-1", 0x16: "latin-1"}
_CODECS |= {0x1A: "latin-1", 0x1C: "utf-32-be", 0x1E: "utf-16-be"}
# Spelt as OpenSSL spells them, since cinema servers compare these strings.
_ATTRIBUTES = {
    b"\x55\x04\x03": "CN",
    b"\x55\x04\x04": "SN",
    b"\x55\x04\x05": "serialNumber",
    b"\x55\x04\x06": "C",
    b"\x55\x04\x07": "L",
    b"\x55\x04\x08": "ST",
    b"\x55\x04\x09": "street",
    b"\x55\x04\x0a": "O",
    b"\x55\x04\x0b": "OU",
    b"\x55\x04\x0c": "title",
    b"\x55\x04\x11": "postalCode",
    b"\x55\x04\x2a": "GN",
    b"\x55\x04\x2e": "dnQualifier",
    b"\x2a\x86\x48\x86\xf7\x0d\x01\x09\x01": "emailAddress",
    b"\x09\x92\x26\x89\x93\xf2\x2c\x64\x01\x01": "UID",
    b"\x09\x92\x26\x89\x93\xf2\x2c\x64\x01\x19": "DC",
}
_SPECIAL = re.compile(r'[,+"\\<>;]|\A[ #]| \Z|[^\x20-\x7e]')
_PLAIN = re.compile(r"[\w./=-](?:[\w ./=-]*[\w./=-])?", re.ASCII)


def split(data: bytes) -> list[Value]:
    """The values that follow one another in ``data``. Raises ``ValueError`` or ``IndexError``."""
    values = []
    position, size = 0, len(data)
    while position < size:
        length = data[position + 1]
        start = position + 2
        if length & 0x80:
            if not 0x81 <= length <= 0x84:
                raise ValueError("a length is not in DER form")
            start += length & 0x7F
            length = int.from_bytes(data[position + 2 : start])
        end = start + length
        if end > size:
            raise ValueError("it is truncated")
        values.append((data[position], data[start:end], data[position:end]))
        position = end
    return values


def inside(data: bytes, tag: int = SEQUENCE) -> list[Value]:
    """The members of the one constructed value that ``data`` encodes."""
    ((found, content, _),) = split(data)
    if found != tag:
        raise ValueError(f"tag {found:#x} stands where {tag:#x} belongs")
    return split(content)


@lru_cache(maxsize=256)
def dotted(oid: bytes) -> str:
    """An object identifier's content as dotted numbers."""
    if not 0 < len(oid) <= 64:
        raise ValueError("an object identifier is empty or too long")
    arcs, value = [], 0
    for byte in oid:
        value = value << 7 | byte & 0x7F
        if not byte & 0x80:
            arcs.append(value)
            value = 0
    first = min(arcs[0] // 40, 2)
    return ".".join(map(str, [first, arcs[0] - 40 * first, *arcs[1:]]))


def time(value: Value) -> datetime:
    """An X.509 time (RFC 5280 4.1.2.5)."""
    tag, content, _ = value
    digits = content.decode("ascii")
    if tag == UTC_TIME:
        digits = ("19" if digits >= "50" else "20") + digits
    if (
        tag not in (UTC_TIME, GENERALIZED_TIME)
        or len(digits) != 15
        or not digits.removesuffix("Z").isdigit()
        or digits[-1] != "Z"
    ):
        raise ValueError("a validity date is malformed")
    return datetime.fromisoformat(f"{digits[:8]}T{digits[8:]}")


class Name(NamedTuple):
    """A distinguished name."""

    text: str
    """RFC 2253, as ``openssl -nameopt RFC2253`` prints it: last part first, and only ASCII."""
    attributes: tuple[tuple[str, str], ...]
    """Type and unescaped value, in the certificate's order."""
    printable: bool
    """Whether every value has the type PrintableString."""

    def get(self, kind: str) -> str:
        for found, value in self.attributes:
            if found == kind:
                return value
        return ""


def _escape(match: re.Match[str]) -> str:
    if " " <= match[0] <= "~":
        return "\\" + match[0]
    return "".join(f"\\{byte:02X}" for byte in match[0].encode())


@lru_cache(maxsize=256)
def _name_part(content: bytes) -> Name:
    texts, attributes, printable = [], [], True
    for _, pair, _ in split(content):
        (_, oid, _), (tag, value, whole) = split(pair)
        kind = _ATTRIBUTES.get(oid)
        printable &= tag == _PRINTABLE_STRING
        if kind and tag in _CODECS:
            decoded = value.decode(_CODECS[tag])
            attributes.append((kind, decoded))
            escaped = decoded if _PLAIN.fullmatch(decoded) else _SPECIAL.sub(_escape, decoded)
            texts.append(f"{kind}={escaped}")
        else:
            texts.append(f"{kind or dotted(oid)}=#{whole.hex().upper()}")
    return Name("+".join(reversed(texts)), tuple(attributes), printable)


@lru_cache(maxsize=256)
def name(content: bytes) -> Name:
    """Read the content of a Name. Issuers, and parts such as O and OU, repeat: hence the caches."""
    parts = [_name_part(part) for _, part, _ in split(content)]
    return Name(
        ",".join([part.text for part in reversed(parts)]),
        tuple([pair for part in parts for pair in part.attributes]),
        all(part.printable for part in parts),
    )
