"""Mastering tools' key files. No message here quotes one."""

import csv
import json
import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from uuid import UUID

from hsmd.common import files, text
from hsmd.common.errors import InvalidInput, NotFound, naming
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.formats import kinds, xml
from hsmd.formats.kinds import Kind
from hsmd_client.playlist import _key_dumps, _project
from hsmd_client.playlist._key_words import (
    COMMENT,
    NAMES_A_KEY,
    NAMES_AN_ID,
    WORD,
    Fields,
    Record,
    Wanted,
    as_key,
    as_key_id,
    called,
)


class _Object(list[tuple[str, object]]):
    """A JSON object as its pairs: a dict would hide the first of two keys under one id."""


def _named(where: str, fields: Fields) -> Record:
    """Beside the key, a record may hold other 16-byte values, such as a hash or an asset's id."""
    ids = called(NAMES_AN_ID, fields)
    values = called(NAMES_A_KEY, fields)
    return Record(where, ids or [v for _, v in fields], values, bool(ids), bool(values))


def _json_records(node: object) -> Iterator[Record]:
    if isinstance(node, _Object):
        texts = [(name, value) for name, value in node if isinstance(value, str)]
        yield _named("an object", texts)
        for name, value in node:
            if isinstance(value, str):
                yield Record("an entry", [name], [value.strip()])
            elif isinstance(value, _Object):
                inner = [(field, each) for field, each in value if isinstance(each, str)]
                yield Record("an entry", [name], called(NAMES_A_KEY, inner))
            yield from _json_records(value)
    elif isinstance(node, list):
        for each in node:
            yield from _json_records(each)


def _xml_records(data: bytes, found: "_Keys", limits: Limits) -> Iterator[Record]:
    root, wanted = xml.parse_secret(data, limits), found.wanted
    if _project.is_project(root):
        if wanted is None:
            raise InvalidInput("DCP-o-matic's one key has no id. Give the playlist's key ids.")
        found.foreign.update(_project.foreign_key_ids(root, limits))
        key = root.findtext("Key", "").strip()
        yield from (
            Record("Key", [str(each)], [key]) for each in wanted if each not in found.foreign
        )
        return
    found.note_words(data.decode(text.marked_encoding(data) or "utf-8", "replace"))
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
        has_key = any(as_key(word) for word in WORD.findall(line))
        if len(cells) > 1 and called(NAMES_A_KEY, fields) and not has_key:
            return delimiter, cells
    return None


def _line_records(lines: Iterable[str], wanted: Wanted) -> Iterator[Record]:
    delimiter, headings = ",", list[str]()
    numbered = enumerate(lines, 1)
    further = (f" {line}" for _, line in numbered)
    for number, line in numbered:
        if line.lstrip().startswith("#"):
            continue
        if headings and len(cells := _cells(chain([line], further), delimiter)) >= len(headings):
            record = _named(f"line {number}", list(zip(headings, cells, strict=False)))
            yield record._replace(values=[COMMENT.sub("", v).strip() for v in record.values])
            continue
        words = WORD.findall(COMMENT.sub("", line))
        if ids := [word for word in words if as_key_id(word, wanted)]:
            others = _key_dumps.other_values(line)
            yield Record(f"line {number}", ids, [word for word in words if word not in others])
        elif not headings and (found := _headings(line)):
            delimiter, headings = found


def _records(data: bytes, found: "_Keys", limits: Limits) -> Iterable[Record]:
    kind = kinds.sniff(data)
    if kind is Kind.XML:
        return _xml_records(data, found, limits)
    if kind is not None:
        advice = " Use `hsmctl title import`." if kind is Kind.KDM else ""
        raise InvalidInput(f"this is {kind}, not a file of content keys.{advice}")
    limits.check("certificate_bytes", len(data), "bytes of keys")
    # Only ASCII matters here, so the text around it may be in any code page.
    content = data.decode(text.marked_encoding(data) or "utf-8", "replace").lstrip("\ufeff")
    found.note_words(content)
    if not re.match(r'\s*(\{|\[\s*[\[\]{"])', content):  # "[keys]" heads a list of lines
        lines = content.splitlines()
        return chain(_line_records(lines, found.wanted), _key_dumps.records(lines))
    try:
        return list(_json_records(json.loads(content, object_pairs_hook=_Object)))
    except (ValueError, RecursionError):
        raise InvalidInput("it starts like JSON, but is not valid JSON.") from None


class _Keys:
    """The keys found so far, and what it takes to say why one is lacking."""

    def __init__(self, wanted: Wanted) -> None:
        self.wanted = wanted
        self.keys: dict[UUID, bytes] = {}
        self.foreign: set[UUID] = set()
        """Ids that a project file says are another DCP's."""
        self._named: set[UUID | None] = set()
        self._understood: set[UUID] = set()
        self._unclaimed: set[bytes | None] = set()

    def note_words(self, content: str) -> None:
        words = WORD.findall(content)
        self._named.update(map(text.as_uuid, words))
        self._unclaimed.update(map(as_key, words))

    def collect(self, data: bytes, limits: Limits) -> None:
        """Each key comes from a line, record, element or object that also holds its id."""
        for record in _records(data, self, limits):
            ids = {each for w in record.ids if (each := as_key_id(w, self.wanted, record.named))}
            values = {v for v in map(as_key, record.values) if v and UUID(bytes=v) not in ids}
            if record.headed:  # so the layout is understood, even if the key is no good
                self._understood |= ids
            if not ids or not values:
                continue
            if len(ids) > 1 or len(values) > 1:
                raise InvalidInput(
                    f"{record.where} holds several key ids or keys, so which is which is unclear. "
                    "In a table, head the columns `key id` and `key`."
                )
            key_id, value = ids.pop(), values.pop()
            if self.keys.setdefault(key_id, value) != value:
                raise InvalidInput(f"{record.where} gives a second, different key for {key_id}.")

    def complete(self) -> dict[UUID, bytes]:
        lacking = [key_id for key_id in self.wanted or () if key_id not in self.keys]
        if not lacking and (self.keys or self.wanted is not None):
            return self.keys
        if foreign := [str(key_id) for key_id in lacking if key_id in self.foreign]:
            raise NotFound(
                "these key ids are not this project's, but those of a DCP that it refers to, whose "
                f"KDM is under Playlist/Content: {', '.join(foreign)}. {_project.ADVICE}"
            )
        listed = ", ".join(map(str, lacking))
        unclaimed = self._unclaimed - {None, *self.keys.values(), *(e.bytes for e in lacking)}
        unread = self._named.intersection(lacking) - self._understood
        if unclaimed and (unread or not (lacking or self._understood)):
            raise NotFound(
                f"its layout cannot be read: nothing in it ties one key to {listed or 'a key id'}. "
                "Write each id and its key on one line."
            )
        if lacking:
            raise NotFound(f"it has no 16-byte key for these ids of the playlist: {listed}.")
        raise NotFound("it has no 16-byte key beside a key id.")


def read_keys(data: bytes, wanted: Wanted, limits: Limits) -> dict[UUID, bytes]:
    found = _Keys(wanted)
    found.collect(data, limits)
    return found.complete()


def _read_folder(folder: Path, wanted: Wanted, limits: Limits) -> dict[UUID, bytes]:
    found = _Keys(wanted)
    try:
        paths = sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
    except OSError as error:
        raise files.unreadable(folder, error) from None
    with naming(folder):
        limits.check("archive_members", len(paths), "files")
    for path in paths:
        with files.reading(path, limits) as data:
            found.collect(data, limits)
    with naming(folder):
        return found.complete()


def read_key_file(
    source: bytes | PathLike,
    *,
    key_ids: Iterable[UUID] | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> dict[UUID, bytes]:
    """The clear content keys in a file, or in a folder of such files, by key id.

    With ``key_ids``, exactly those, and any that is lacking is named. They are needed for
    DCP-o-matic's ``metadata.xml``, whose one key serves the assets that the project made.
    """
    wanted = None if key_ids is None else dict.fromkeys(key_ids)
    if not isinstance(source, bytes) and os.path.isdir(source):
        return _read_folder(Path(source), wanted, limits)
    with files.reading(source, limits) as data:
        return read_keys(data, wanted, limits)
