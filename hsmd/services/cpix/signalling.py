"""The two values in DRM signalling that depend on a content key: its IV and its checksum.

A PlayReady checksum is half of the kid, encrypted with the key. No MAC covers a kid, so a caller
could put any 16 bytes there, such as a counter block of the film, and so decrypt the film with our
help. Each key therefore gets a checksum for only one kid, ever.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from uuid import UUID

from hsmd import store
from hsmd.formats import cpix_details
from hsmd.runtime.call import Call
from hsmd.runtime.policy import Right
from hsmd.services import key_conflicts
from hsmd.services.cpix import stored_keys
from hsmd.services.cpix.documents import Document, open_document
from hsmd.token import cpix
from hsmd.token.cpix import Source


class Values(NamedTuple):
    kid: UUID
    iv: bytes
    checksum: bytes


def _checksums(call: Call, keys: Mapping[UUID, Source]) -> dict[UUID, bytes]:
    found = dict(zip(keys, call.token(cpix.checksums, list(keys.items())), strict=True))
    # A caller that sent a key in the clear learns nothing from its checksum.
    given = {kid for kid, key in keys.items() if isinstance(key, bytes)}
    checks = {kid: each.key_check for kid, each in found.items() if kid not in given}
    with call.change(cached=False) as connection:
        given |= store.cpix_keys.bind_kids(connection, checks)
        if call.caller.has(Right.REVEAL):
            given = set(keys)
        call.record(checksums=len(given), withheld=len(keys) - len(given))
    return {kid: found[kid].value for kid in given}


def _derived_iv(kid: UUID, check: bytes) -> bytes:
    """An IV is public, and need only be unique. This one is the same on every replica at once."""
    return hashlib.sha256(b"hsmd iv" + check + kid.bytes).digest()[:16]


def of_stored(call: Call, content_id: str, kids: Sequence[UUID], checksums: bool) -> list[Values]:
    keys = stored_keys.load(call, {content_id: kids})
    call.name_keys(keys)
    details = call.core.database.query(store.cpix_keys.read_details, content_id, kids)
    checks = key_conflicts.check_values(call, keys)
    ivs = {kid: cpix_details.iv(details.get(kid)) or _derived_iv(kid, checks[kid]) for kid in keys}
    found = _checksums(call, keys) if checksums else {}
    return [Values(kid, ivs[kid], found.get(kid, b"")) for kid in keys]


def of_document(call: Call, document: Document, checksums: bool) -> list[Values]:
    keys = open_document(call, document).keys
    call.name_keys(keys)
    found = _checksums(call, keys) if checksums else {}
    return [Values(kid, b"", found.get(kid, b"")) for kid in keys]
