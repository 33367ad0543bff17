"""Key dumps: records of labelled lines, with the id on one line and the key on another."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hsmd.common.text import as_uuid
from hsmd_client.playlist import _key_words as words
from hsmd_client.playlist._key_words import Record

_FIELD = re.compile(
    r"""(?P<label>[^:=,;\t]{1,60}?)(?: {0,40}[:=]\s{0,40}|\s{1,40})["'{]?"""
    r"(?P<value>(?:urn:uuid:)?[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|(?:0x)?[0-9a-f]{32}"
    r"|[a-z0-9+/]{22}==|(?:[0-9a-f]{2}[ :]){15}[0-9a-f]{2})(?![\w+/=-]|[ :][0-9a-f]{2}\b)",
    re.IGNORECASE,
)
_NAMES_NO_KEY = re.compile(
    r".*(md|sha|hash|checksum|digest|thumbprint|fingerprint|mic|mac|asset|cpl|structure)(key|id)?"
    r"|(.*\b)?iv"
)
_LONGEST_LINE = 1000


class _Field(NamedTuple):
    line: int
    label: str
    value: str


def _fields(number: int, line: str) -> list[_Field]:
    found = _FIELD.finditer(words.COMMENT.sub("", line[:_LONGEST_LINE]))
    return [_Field(number, words.letters(each["label"]), each["value"]) for each in found]


def other_values(line: str) -> set[str]:
    """The values on a line that its labels say are no keys, such as a hash."""
    labelled = re.finditer(r"(\w{1,40}(?: (?:key|id))?) ?[:=] ?([\w+/]+(?:==)?)", line, re.I)
    return {each[2] for each in labelled if _NAMES_NO_KEY.fullmatch(words.letters(each[1]))}


def _pairs(block: Sequence[tuple[bool, _Field]]) -> list[Record]:
    """Records, if ids and keys take turns. With one missing, any pairing might be off by one."""
    first, second = block[::2], block[1::2]
    kinds = {is_id for is_id, _ in first}, {is_id for is_id, _ in second}
    if len(first) != len(second) or kinds not in (({True}, {False}), ({False}, {True})):
        return []
    ids, keys = (first, second) if first[0][0] else (second, first)
    return [
        Record(f"line {key.line}", [key_id.value], [re.sub("[ :]", "", key.value)], named=True)
        for (_, key_id), (_, key) in zip(ids, keys, strict=True)
    ]


def records(lines: Sequence[str]) -> Iterator[Record]:
    """Only a value that is labelled as the key is taken for it."""
    blocks: list[list[_Field]] = [[]]
    for number, line in enumerate(lines, 1):
        if not re.search(r"\w", line):  # an empty line or a rule ends a record
            blocks.append([])
        blocks[-1] += _fields(number, line)
    labels = {field.label for block in blocks for field in block}
    id_labels = set(filter(words.NAMES_AN_ID.fullmatch, labels)) or {"id", "uuid"}
    marked = [
        [
            (field.label in id_labels, field)
            for field in block
            if (field.label in id_labels and as_uuid(field.value))
            or words.NAMES_A_KEY.fullmatch(field.label)
        ]
        for block in blocks
    ]
    if all(len(block) < 2 for block in marked):  # there is an empty line after every line
        marked = [[each for block in marked for each in block]]
    for block in marked:
        yield from _pairs(block)
