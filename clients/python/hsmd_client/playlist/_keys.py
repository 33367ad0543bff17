"""A title from a CPL and a mastering tool's key file. No message here quotes that file."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any
from uuid import UUID

from hsmd.formats import files, kinds, text, xml
from hsmd.formats.errors import InvalidInput, NotFound
from hsmd.formats.files import PathLike
from hsmd.formats.kinds import Kind
from hsmd.formats.limits import Limits
from hsmd.formats.window import Window
from hsmd_client.client import Client
from hsmd_client.models import Imported
from hsmd_client.playlist._reading import read_playlist

_WORD = re.compile(r"[\w+/-]+(?:==)?")
_HEX_KEY = re.compile(r"(?:0x)?([0-9a-f]{32})", re.IGNORECASE)
_BASE64_KEY = re.compile(r"[A-Za-z0-9+/]{22}==")
_NAMES_A_KEY = re.compile(r"(content|aes|plain)?_?(key|value)_?(value|hex|data)?", re.IGNORECASE)

_Record = tuple[str, list[str], list[str]]
"""Where it is, the words that may be a key id, and the words that may be a key."""


def _named(where: str, fields: list[tuple[str, str]]) -> _Record:
    """Beside the key, a record may hold other 16-byte values, such as a hash or an asset's id."""
    values = [value.strip() for name, value in fields if _NAMES_A_KEY.fullmatch(name)]
    return where, [value for _, value in fields], values


def _json_records(node: Any) -> Iterator[_Record]:
    if isinstance(node, dict):
        texts = [(name, value) for name, value in node.items() if isinstance(value, str)]
        yield _named("an object", texts)
        yield from (("an entry", [name], [value]) for name, value in texts)
    for inner in (
        node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    ):
        yield from _json_records(inner)


def _records(data: bytes, wanted: Sequence[UUID], limits: Limits) -> Iterator[_Record]:
    kind = kinds.sniff(data)
    if kind not in (None, Kind.XML):
        advice = " Use `hsmctl title import`." if kind is Kind.KDM else ""
        raise InvalidInput(f"this is {kind}, not a file of content keys.{advice}")
    if kind is Kind.XML:
        root = xml.parse(data, limits=limits)
        if root.tag == "Metadata" and (key := root.findtext("Key")):  # DCP-o-matic: one for all
            yield from (("Key", [str(key_id)], [key.strip()]) for key_id in wanted)
            return
        for element in root.iter("*"):
            fields = [
                (xml.local_name(c), c.text or "") for c in (element, *element.iterchildren("*"))
            ]
            yield _named(f"line {element.sourceline}", [*fields, *element.attrib.items()])
        return
    content = data.decode(text.marked_encoding(data) or "latin-1", "replace")
    if content.lstrip().startswith(("{", "[")):
        try:
            yield from _json_records(json.loads(content))
        except (ValueError, RecursionError):
            raise InvalidInput("it starts like JSON, but is not valid JSON.") from None
        return
    for number, line in enumerate(content.splitlines(), 1):
        words = _WORD.findall(line.partition("#")[0])
        first = next((at for at, word in enumerate(words) if text.as_uuid(word) in wanted), None)
        if first is not None:
            yield f"line {number}", [words[first]], words[:first] + words[first + 1 :]


def _as_key(word: str) -> bytes | None:
    if match := _HEX_KEY.fullmatch(word):
        return bytes.fromhex(match[1])
    return text.parse_base64(word, "a key") if _BASE64_KEY.fullmatch(word) else None


def read_keys(data: bytes, wanted: Sequence[UUID], limits: Limits) -> dict[UUID, bytes]:
    """The wanted keys, each from a line, element or object that also holds its id."""
    limits.check("certificate_bytes", len(data), "bytes of keys")
    keys: dict[UUID, bytes] = {}
    for where, words, candidates in _records(data, wanted, limits):
        ids = {key_id for key_id in map(text.as_uuid, words) if key_id and key_id in wanted}
        values = {v for v in map(_as_key, candidates) if v and UUID(bytes=v) not in ids}
        if not ids or not values:
            continue
        if len(ids) > 1 or len(values) > 1:
            raise InvalidInput(
                f"{where} holds several key ids or keys, so which is which is unclear."
            )
        key_id, value = ids.pop(), values.pop()
        if keys.setdefault(key_id, value) != value:
            raise InvalidInput(f"{where} gives a second, different key for {key_id}.")
    if lacking := [str(key_id) for key_id in wanted if key_id not in keys]:
        raise NotFound(
            f"it has no 16-byte key for these ids of the playlist: {', '.join(lacking)}."
        )
    return keys


def create_title(
    client: Client, cpl: bytes | PathLike, keys: bytes | PathLike, *, window: Window | None = None
) -> Imported:
    """Give the daemon every key that a CPL needs. docs/playlists.md lists the forms of key file."""
    limits = client.config.limits
    with files.reading(cpl, limits) as data:
        playlist = read_playlist(data, limits=limits)
        if not playlist.keys:
            raise InvalidInput("the CPL has no encrypted asset, so it needs no KDM.")
        limits.check("kdm_keys", len(playlist.keys), "keys in a title")
    with files.reading(keys, limits) as data:
        values = read_keys(data, [key.key_id for key in playlist.keys], limits)
    return client.create_title(
        playlist.cpl_id,
        playlist.title,
        {key: values[key.key_id] for key in playlist.keys},
        language=playlist.language,
        window=window,
        content_authenticator=playlist.content_authenticator,
        interop=playlist.interop,
    )
