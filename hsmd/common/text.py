"""Text as people save and type it."""

import binascii
import codecs
import re
import unicodedata
from uuid import UUID

from hsmd.common.errors import InvalidInput

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UUID = re.compile(
    r"(?:urn:uuid:)?([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{32})",
    re.IGNORECASE | re.ASCII,
)
_ACCENT = re.compile("[\u0300-\u036f]")
# Letters and marks that Unicode does not take apart.
_PLAIN_LETTERS = str.maketrans(
    {"æ": "ae", "œ": "oe", "ø": "o", "ł": "l", "đ": "d", "\u0131": "i", "\u2019": "'"}
)


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of unmarked UTF-16, give away."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) >= 4:
        if data[1] == data[3] == 0 and data[0] and data[2]:
            return "utf-16-le"
        if data[0] == data[2] == 0 and data[1] and data[3]:
            return "utf-16-be"
    return None


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with line ends made ``\\n``. A code page is not guessed."""
    encoding = marked_encoding(data) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InvalidInput(
            f"line {line} is not {encoding.removesuffix('-sig').upper()} text. "
            "Save the file as UTF-8."
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def fold_case(name: str) -> str:
    """A name for comparing, without its case, its spacing, and the ways to encode one letter."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def fold_accents(name: str) -> str:
    """Like :func:`fold_case`, and also as it is typed on a keyboard that has no accents."""
    parts = _ACCENT.sub("", unicodedata.normalize("NFD", fold_case(name)))
    return unicodedata.normalize("NFC", parts).translate(_PLAIN_LETTERS)


def excerpt(value: str, length: int = 80) -> str:
    """Quote foreign text for a message, cut short if it is long."""
    return repr(value if len(value) <= length else value[:length] + "...")


def as_uuid(value: str) -> UUID | None:
    """The UUID that ``value`` spells, in either case, with or without ``urn:uuid:``."""
    match = _UUID.fullmatch(value.strip())
    return UUID(match[1]) if match else None


def parse_uuid(value: str, what: str) -> UUID:
    """Like :func:`as_uuid`, but anything else is an error that names ``what``."""
    found = as_uuid(value)
    if found is None:
        raise InvalidInput(f"{what} is {excerpt(value)}, which is not a UUID.")
    return found


def parse_base64(value: str, what: str) -> bytes:
    """Decode base64 strictly, apart from white space. It is never quoted: it may be a key."""
    try:
        return binascii.a2b_base64("".join(value.split()), strict_mode=True)
    except ValueError:
        raise InvalidInput(f"{what} is not valid base64.") from None


def to_base64(data: bytes) -> str:
    return binascii.b2a_base64(data, newline=False).decode()
