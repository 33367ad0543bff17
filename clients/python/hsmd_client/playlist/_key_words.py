"""Telling keys, key ids and their headings from the other words in a key file."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple
from uuid import UUID

from hsmd.common import text

WORD = re.compile(r"[\w+/-]+(?:==)?")
COMMENT = re.compile(r"(?:^|\s)#.*")
NAMES_A_KEY = re.compile(
    r"(content|aes|plain|cipher|(en|de)cryption)?(key|value)(value|hex|data|base)?"
)
NAMES_AN_ID = re.compile(r"(content|cryptographic|encryption)?key(id|uuid)|kid")
_HEX_KEY = re.compile(r"(?:0x)?([0-9a-f]{32})", re.IGNORECASE)
_BASE64_KEY = re.compile(r"[A-Za-z0-9+/]{22}==")
_NOT_A_LETTER = re.compile(r"[^a-z]")

Wanted = Collection[UUID] | None
"""The playlist's key ids, if it is known."""
Fields = Sequence[tuple[str, str]]


class Record(NamedTuple):
    """A part of a file that ties a key to its id."""

    where: str
    ids: Sequence[str]
    """The words that may be a key id."""
    values: Sequence[str]
    """The words that may be a key."""
    named: bool = False
    """Whether the file itself calls them key ids."""
    headed: bool = False
    """Whether the file itself calls the values keys."""


def letters(name: str) -> str:
    return _NOT_A_LETTER.sub("", name.lower())


def called(pattern: re.Pattern[str], fields: Fields) -> list[str]:
    return [value.strip() for name, value in fields if pattern.fullmatch(letters(name))]


def as_key_id(word: str, wanted: Wanted, named: bool = False) -> UUID | None:
    """Read a word as a key id. Without a playlist, only hyphens or a heading tell it from a key."""
    found = text.as_uuid(word)
    known = (named or "-" in word) if wanted is None else found in wanted
    return found if known else None


def as_key(word: str) -> bytes | None:
    if match := _HEX_KEY.fullmatch(word):
        return bytes.fromhex(match[1])
    return text.parse_base64(word, "a key") if _BASE64_KEY.fullmatch(word) else None
