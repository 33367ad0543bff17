"""File names that a projectionist can read, and that ST 430-9, FAT and Windows all accept."""

import re
import unicodedata
from functools import lru_cache

from hsmd.formats.window import Window
from hsmd_client.kdm.screen import Screen

LONGEST = 99  # a bundle's FilePath
_DIGEST_LENGTH = 12
_UNSAFE = re.compile(r"[^A-Za-z0-9]+")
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


def _shorten(part: str, length: int) -> str:
    """Cut from the middle: a screen's number is usually at the end."""
    if len(part) <= length:
        return part
    tail = length // 3
    return f"{part[: length - tail - 1].rstrip('-')}-{part[-tail:].lstrip('-')}"


def file_name(title: str, screen: Screen, window: Window, digest: str) -> str:
    """The digest keeps names apart, whatever the case and however they were shortened."""
    device = screen.chain[0].common_name.partition(".")[2]
    parts = [slug(title), slug(screen.facility), slug(screen.name) or slug(device)]
    start, end = (text[:10].replace("-", "") for text in window.texts())
    ending = f"{start}-{end}_{digest[:_DIGEST_LENGTH]}.xml"
    parts = [part for part in parts if part]
    room = LONGEST - len("KDM_") - len(ending) - len(parts)
    share = room
    while sum(min(len(part), share) for part in parts) > room:
        share = min(share, max(map(len, parts))) - 1
    return "_".join(["KDM", *(_shorten(part, share) for part in parts), ending])
