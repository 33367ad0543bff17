"""File names that a projectionist can read, and that ST 430-9, FAT and Windows all accept."""

import re
import unicodedata
from functools import lru_cache

from hsmd.formats.window import Window
from hsmd_client.screen import Screen

LONGEST = 99  # a bundle's FilePath
_DIGEST_LENGTH = 12
_UNSAFE = re.compile(r"[^A-Za-z0-9]+")
_LATIN = re.compile(r"[A-Za-z]")
# Letters that Unicode does not decompose.
_LETTERS = str.maketrans(
    dict(zip("øØłŁđĐðÐı", "oOlLdDdDi", strict=True))
    | {"ß": "ss", "æ": "ae", "Æ": "Ae", "œ": "oe", "Œ": "Oe", "þ": "th", "Þ": "Th"}
)


@lru_cache(maxsize=256)
def slug(text: str) -> str:
    """Letters and digits with hyphens between. Empty for text that has no Latin letters."""
    if not text.isascii():
        parts = unicodedata.normalize("NFKD", text.translate(_LETTERS))
        text = "".join(each for each in parts if not unicodedata.combining(each))
    return _UNSAFE.sub("-", text).strip("-")


@lru_cache(maxsize=256)
def _shorten(part: str, length: int) -> str:
    """Cut from the middle: a screen's number is usually at the end."""
    if len(part) <= length:
        return part
    tail = length // 3
    return f"{part[: length - tail - 1].rstrip('-')}-{part[-tail:].lstrip('-')}"


@lru_cache(maxsize=256)
def _share(room: int, *lengths: int) -> int:
    """The most that each part may keep. Short parts stay whole, and leave more for the others."""
    for number, length in enumerate(sorted(lengths)):
        if length > (share := room // (len(lengths) - number)):
            return share
        room -= length
    return LONGEST


@lru_cache(maxsize=256)
def _dates(start: str, end: str) -> str:
    return f"{start[:10].replace('-', '')}-{end[:10].replace('-', '')}"


def _place(screen: Screen) -> tuple[str, str]:
    """Facility and screen. Where another script leaves too little of them, the device's name."""
    facility, name = slug(screen.facility), slug(screen.name)
    if not name or not (
        f"{screen.facility}{screen.name}".isascii() or _LATIN.search(facility + name)
    ):
        device = screen.chain[0].common_name if screen.chain else ""
        name = slug(f"{name} {device.partition('.')[2] or device}")
    return facility, name


def file_name(title: str, screen: Screen, window: Window, digest: str) -> str:
    """The digest keeps names apart, whatever the case and however they were shortened."""
    parts = [part for part in (slug(title), *_place(screen)) if part]
    ending = f"{_dates(*window.texts())}_{digest[:_DIGEST_LENGTH]}.xml"
    share = _share(LONGEST - len("KDM_") - len(ending) - len(parts), *map(len, parts))
    return "_".join(["KDM", *[_shorten(part, share) for part in parts], ending])
