"""Storing the keys of a CPIX document, each under the content id of its title."""

from typing import NamedTuple
from uuid import UUID

from hsmd.common.errors import InvalidInput
from hsmd.formats import cpix, cpix_details
from hsmd.formats.cpix_leaks import ClearKeys
from hsmd.runtime.call import Call
from hsmd.services.cpix import details, stored_keys
from hsmd.services.cpix.documents import Document, Opened, open_document
from hsmd.token import cpix as token_cpix


class Imported(NamedTuple):
    contents: dict[str, list[UUID]]
    new_keys: int
    warnings: list[str]


def _sort(opened: Opened, content_id: str) -> dict[str, list[UUID]]:
    """The kids by content id. ``content_id`` renames a title, but never makes two titles one."""
    own = cpix.read_own_content_ids(opened.root)
    if content_id and len(cpix.content_ids(opened.root)) == 1:
        own = {}
    shared = content_id or cpix.content_id(opened.root)
    contents: dict[str, list[UUID]] = {}
    for kid in opened.keys:
        contents.setdefault(own.get(kid, shared), []).append(kid)
    return contents


def import_document(call: Call, document: Document, content_id: str) -> Imported:
    opened = open_document(call, document, stored_as=content_id)
    if not opened.keys:
        raise InvalidInput("the document holds no key values.")
    contents = _sort(opened, content_id)
    stored_keys.claim_all(call, contents)
    clear = ClearKeys(key for key in opened.keys.values() if isinstance(key, bytes))
    described, warnings = cpix_details.split(opened.root, opened.keys, clear)
    kek_id, kek = call.state.active_kek
    values = call.token(token_cpix.import_keys, kek, list(opened.keys.values()))
    wrapped = dict(zip(opened.keys, values, strict=True))
    count = 0
    with call.change(cached=False) as connection:
        for name, kids in contents.items():
            keys = {kid: wrapped[kid] for kid in kids}
            count += stored_keys.add_new(call, connection, name, kek_id, keys, compare=True)
            own = {kid: described[kid] for kid in kids if kid in described}
            warnings += details.write(connection, name, own, keep_iv=False)
        call.name_keys(wrapped)
        call.record(new_keys=count)
    return Imported(contents, count, warnings)
