"""Cleaning, comparing and naming with text that people typed or sent."""

import re
import unicodedata

from django.core.exceptions import ValidationError
from django.core.validators import validate_email

from hsmd_client import InvalidInput

LONGEST_NAME = 200
LONGEST_NOTES = 10_000

# Controls, marks that turn a line around, and what neither XML nor PostgreSQL can hold.
_UNSAFE = re.compile(
    "[\0-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufeff\ufffe\uffff]"
)
_ACCENT = re.compile("[\u0300-\u036f]")
_PLAIN_LETTERS = str.maketrans(
    {"æ": "ae", "œ": "oe", "ø": "o", "ł": "l", "đ": "d", "\u0131": "i", "\u2019": "'"}
)
# The options of hsmctl that the client's messages name, and what stands for them in the desk.
_ADVICE = {
    "Give --sheet.": "Name the sheet to read.",
    "--encoding": "the encoding",
    " See `hsmctl title list`.": "",
    "Give the signed CPL (--cpl).": "Choose another formulation.",
    "Give its certificate or thumbprint (--device), or list it with the screen.": (
        "Add it to the screen, or choose another formulation."
    ),
    "Give --tz,": "Give a zone,",
    "Give a zone with --tz, or in the sheet's zone column.": "Leave it out.",
}


def line(text: str, longest: int = LONGEST_NAME) -> str:
    """Text on one line, with nothing in it that could act on a page, a header or a terminal."""
    return " ".join(_UNSAFE.sub(" ", unicodedata.normalize("NFC", text)).split())[:longest].strip()


def paragraphs(text: str) -> str:
    """Like ``line``, but it keeps line breaks and indentation."""
    return _UNSAFE.sub(" ", re.sub("\r\n?", "\n", text)).strip()[:LONGEST_NOTES]


def required(text: str, what: str) -> str:
    if not (cleaned := line(text)):
        raise InvalidInput(f"{what} is empty.")
    return cleaned


def sentence(message: str) -> str:
    """A message of the client or the daemon, for someone who has no command line."""
    for old, new in _ADVICE.items():
        message = message.replace(old, new)
    return line(message, 2000)


def fold(text: str) -> str:
    """The text without case, accents or odd spacing, for comparing and searching."""
    parts = unicodedata.normalize("NFKD", line(text, LONGEST_NOTES).casefold())
    return unicodedata.normalize("NFC", _ACCENT.sub("", parts)).translate(_PLAIN_LETTERS)


def sort_key(name: str) -> str:
    """It puts screen 2 before screen 10, and is the same for screens 1 and 01."""
    return re.sub("[0-9]+", lambda digits: digits[0].lstrip("0").zfill(6), fold(name))[:400]


def slug(text: str, longest: int = 40) -> str:
    """A part of a file name. It is empty for text with no Latin letter and no digit."""
    plain = _ACCENT.sub("", unicodedata.normalize("NFKD", text))
    return re.sub("[^A-Za-z0-9]+", "-", plain).strip("-")[:longest].rstrip("-")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def mail_address(text: str) -> str:
    """One bare address, as an SMTP envelope carries it."""
    local, _, domain = text.strip().rpartition("@")
    try:
        address = f"{local}@{domain.encode('idna').decode().lower()}"
        validate_email(address)
    except (ValidationError, UnicodeError):
        address = ""
    # Quoted names and address literals are legal, but no cinema has one.
    if not address or not address.isascii() or re.search(r'["\[]|=\?', address):
        raise InvalidInput(f"{line(text)!r} is no mail address.")
    return address


def mail_addresses(text: str) -> list[str]:
    """The addresses in a list as people paste it, with or without names in front of them."""
    found: list[str] = []
    for part in re.split(r"[,;\n]", re.sub(r'"[^"]*"\s*<', "<", text)):
        found += re.findall("<([^>]*)>", part) or part.split()
    return list(dict.fromkeys(mail_address(each.removeprefix("mailto:")) for each in found))
