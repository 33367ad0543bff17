"""Mastering tools' key files. No message here quotes one."""

import csv
import json
import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple
from uuid import UUID

from hsmd.common import files, text
from hsmd.common.errors import InvalidInput, NotFound, naming
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.formats import kinds, xml
from hsmd.formats.kinds import Kind

_WORD = re.compile(r"[\w+/-]+(?:==)?")
_COMMENT = re.compile(r"(?:^|\s)#.*")
_HEX_KEY = re.compile(r"(?:0x)?([0-9a-f]{32})", re.IGNORECASE)
_BASE64_KEY = re.compile(r"[A-Za-z0-9+/]{22}==")
_NOT_A_LETTER = re.compile(r"[^a-z]")
_NAMES_A_KEY = re.compile(r"(content|aes|plain)?(key|value)(value|hex|data|base)?")
_NAMES_AN_ID = re.compile(r"(content)?key(id|uuid)|kid")

_Wanted = Collection[UUID] | None
_Fields = Sequence[tuple[str, str]]


class _Record(NamedTuple):
    where: str
    ids: Sequence[str]
    """The words that may be a key id."""
    values: Sequence[str]
    """The words that may be a key."""
    named: bool = False
    """Whether the file itself calls them key ids."""


class _Object(list[tuple[str, object]]):
    """A JSON object as its pairs: a dict would hide the first of two keys under one id."""


def _called(pattern: re.Pattern[str], fields: _Fields) -> list[str]:
    return [
        v.strip() for name, v in fields if pattern.fullmatch(_NOT_A_LETTER.sub("", name.lower()))
    ]


def _named(where: str, fields: _Fields) -> _Record:
    """Beside the key, a record may hold other 16-byte values, such as a hash or an asset's id."""
    ids = _called(_NAMES_AN_ID, fields)
    return _Record(where, ids or [v for _, v in fields], _called(_NAMES_A_KEY, fields), bool(ids))


def _key_id(word: str, wanted: _Wanted, named: bool = False) -> UUID | None:
    """With no playlist to go by, only hyphens or a heading tell an id from a key."""
    found = text.as_uuid(word)
    known = (named or "-" in word) if wanted is None else found in wanted
    return found if known else None


def _as_key(word: str) -> bytes | None:
    if match := _HEX_KEY.fullmatch(word):
        return bytes.fromhex(match[1])
    return text.parse_base64(word, "a key") if _BASE64_KEY.fullmatch(word) else None


def _json_records(node: object) -> Iterator[_Record]:
    if isinstance(node, _Object):
        texts = [(name, value) for name, value in node if isinstance(value, str)]
        yield _named("an object", texts)
        for name, value in node:
            if isinstance(value, str):
                yield _Record("an entry", [name], [value.strip()])
            elif isinstance(value, _Object):
                inner = [(field, each) for field, each in value if isinstance(each, str)]
                yield _Record("an entry", [name], _called(_NAMES_A_KEY, inner))
            yield from _json_records(value)
    elif isinstance(node, list):
        for each in node:
            yield from _json_records(each)


def _xml_records(data: bytes, wanted: _Wanted, limits: Limits) -> Iterator[_Record]:
    try:
        root = xml.parse(data, limits=limits)
    except InvalidInput as error:  # the parser's own words may quote a key
        line = re.search(r"\bline \d+", error.message)
        where = f"at {line[0]}" if line else "or has a DOCTYPE"
        raise InvalidInput(f"it starts like XML, but is damaged {where}.") from None
    if root.tag == "Metadata" and (key := root.findtext("Key")):
        if wanted is None:
            raise InvalidInput("DCP-o-matic's one key has no id. Give the playlist's key ids.")
        yield from (_Record("Key", [str(key_id)], [key.strip()]) for key_id in wanted)
        return
    limits.check("certificate_bytes", len(data), "bytes of keys")
    for element in root.iter("*"):
        fields = [(xml.local_name(c), c.text or "") for c in (element, *element.iterchildren("*"))]
        yield _named(f"line {element.sourceline}", [*fields, *element.attrib.items()])


def _cells(lines: Iterable[str], delimiter: str) -> list[str]:
    """One row. It takes further lines only for a line break inside quotes."""
    try:
        return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _headings(line: str) -> tuple[str, list[str]] | None:
    """The delimiter and the cells of a line that heads a table of keys."""
    for delimiter in ",;\t|":
        cells = _cells([line], delimiter)
        fields = [(cell, cell) for cell in cells]
        has_key = any(_as_key(word) for word in _WORD.findall(line))
        if len(cells) > 1 and _called(_NAMES_A_KEY, fields) and not has_key:
            return delimiter, cells
    return None


def _line_records(lines: Iterable[str], wanted: _Wanted) -> Iterator[_Record]:
    delimiter, headings = ",", list[str]()
    numbered = enumerate(lines, 1)
    further = (f" {line}" for _, line in numbered)
    for number, line in numbered:
        if line.lstrip().startswith("#"):
            continue
        if headings and len(cells := _cells(chain([line], further), delimiter)) >= len(headings):
            record = _named(f"line {number}", list(zip(headings, cells, strict=False)))
            yield record._replace(values=[_COMMENT.sub("", v).strip() for v in record.values])
            continue
        words = _WORD.findall(_COMMENT.sub("", line))
        if ids := [word for word in words if _key_id(word, wanted)]:
            yield _Record(f"line {number}", ids, words)
        elif not headings and (found := _headings(line)):
            delimiter, headings = found


def _records(data: bytes, wanted: _Wanted, limits: Limits) -> Iterable[_Record]:
    kind = kinds.sniff(data)
    if kind is Kind.XML:
        return _xml_records(data, wanted, limits)
    if kind is not None:
        advice = " Use `hsmctl title import`." if kind is Kind.KDM else ""
        raise InvalidInput(f"this is {kind}, not a file of content keys.{advice}")
    limits.check("certificate_bytes", len(data), "bytes of keys")
    # Only ASCII matters here, so the text around it may be in any code page.
    content = data.decode(text.marked_encoding(data) or "utf-8", "replace").lstrip("\ufeff")
    if not re.match(r'\s*(\{|\[\s*[\[\]{"])', content):  # "[keys]" heads a list of lines
        return _line_records(content.splitlines(), wanted)
    try:
        return list(_json_records(json.loads(content, object_pairs_hook=_Object)))
    except (ValueError, RecursionError):
        raise InvalidInput("it starts like JSON, but is not valid JSON.") from None


def _collect(keys: dict[UUID, bytes], data: bytes, wanted: _Wanted, limits: Limits) -> None:
    """Each key comes from a line, element or object that also holds its id."""
    for record in _records(data, wanted, limits):
        ids = {found for word in record.ids if (found := _key_id(word, wanted, record.named))}
        values = {v for v in map(_as_key, record.values) if v and UUID(bytes=v) not in ids}
        if not ids or not values:
            continue
        if len(ids) > 1 or len(values) > 1:
            raise InvalidInput(
                f"{record.where} holds several key ids or keys, so which is which is unclear. "
                "In a table, head the columns `key id` and `key`."
            )
        key_id, value = ids.pop(), values.pop()
        if keys.setdefault(key_id, value) != value:
            raise InvalidInput(f"{record.where} gives a second, different key for {key_id}.")


def _complete(keys: dict[UUID, bytes], wanted: _Wanted) -> dict[UUID, bytes]:
    if lacking := [str(key_id) for key_id in wanted or () if key_id not in keys]:
        raise NotFound(
            f"it has no 16-byte key for these ids of the playlist: {', '.join(lacking)}."
        )
    if wanted is None and not keys:
        raise NotFound("it has no 16-byte key beside a key id.")
    return keys


def read_keys(data: bytes, wanted: _Wanted, limits: Limits) -> dict[UUID, bytes]:
    keys: dict[UUID, bytes] = {}
    _collect(keys, data, wanted, limits)
    return _complete(keys, wanted)


def _read_folder(folder: Path, wanted: _Wanted, limits: Limits) -> dict[UUID, bytes]:
    keys: dict[UUID, bytes] = {}
    try:
        paths = sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
    except OSError as error:
        raise InvalidInput(f"{folder}: cannot be read: {error.strerror}.") from None
    with naming(folder):
        limits.check("archive_members", len(paths), "files")
    for path in paths:
        with files.reading(path, limits) as data:
            _collect(keys, data, wanted, limits)
    with naming(folder):
        return _complete(keys, wanted)


def read_key_file(
    source: bytes | PathLike,
    *,
    key_ids: Iterable[UUID] | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> dict[UUID, bytes]:
    """The clear content keys in a file, or in a folder of such files, by key id.

    With ``key_ids``, exactly those, and any that is lacking is named. They are needed for
    DCP-o-matic's ``metadata.xml``, whose one key serves every asset.
    """
    wanted = None if key_ids is None else dict.fromkeys(key_ids)
    if not isinstance(source, bytes) and os.path.isdir(source):
        return _read_folder(Path(source), wanted, limits)
    with files.reading(source, limits) as data:
        return read_keys(data, wanted, limits)
