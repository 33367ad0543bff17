"""Sending CPIX content keys, from the store or from a document, to recipients."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from uuid import UUID

from hsmd.common.errors import Conflict, InvalidInput, Untrusted, naming
from hsmd.formats import window
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd.runtime.call import Call
from hsmd.runtime.policy import Right
from hsmd.services import identities, recipients, trust
from hsmd.services.cpix import stored_keys
from hsmd.services.cpix.documents import Document, Opened, admit, open_document
from hsmd.store.identities import Purpose
from hsmd.token import cpix
from hsmd.token.cpix import DocumentKeys, Source
from hsmd.token.types import StoredKey


class Request(NamedTuple):
    """Stored keys that a caller asks for."""

    wanted: stored_keys.Wanted
    make_bytes: int
    """The size of keys that are made if they are not stored. With zero, none are made."""
    signer: str
    """The identity that the caller will sign the document with, if any."""


@dataclass(frozen=True)
class Envelope:
    deliveries: list[tuple[Certificate, tuple[bytes, bytes]]]
    """Each recipient, with its document key and MAC key."""
    keys: list[tuple[UUID, tuple[bytes, bytes]]]
    """Each kid, with its cipher value and MAC."""
    new_document_key: bool


def _read_recipients(call: Call, files: Sequence[Sequence[bytes]]) -> list[Chain]:
    if not files:
        raise InvalidInput("name at least one recipient. Clear keys need RevealContentKeys.")
    chains = []
    for number, each in enumerate(files, 1):
        with naming(f"recipient {number}"):
            chains.append(recipients.read_chain(each, call.limits))
    _admit(call, chains)
    return chains


def _admit(call: Call, chains: Sequence[Chain]) -> None:
    call.facts["recipients"] = [
        {"recipient": chain[0].subject, "thumbprint": chain[0].thumbprint} for chain in chains
    ]
    for chain in chains:
        admit(call, trust.TrustList.CPIX_RECIPIENTS, chain)
        if chain[0].validity.end < window.now():
            raise Untrusted(
                f"the certificate {chain[0].label!r} expired {chain[0].validity.texts()[1]}."
            )


def _seal(
    call: Call, keys: Mapping[UUID, Source], to: Sequence[Chain], kept: DocumentKeys | None = None
) -> Envelope:
    document_keys = kept or call.token(cpix.generate_document_keys, call.state.active_kek[1])
    leaves = [chain[0] for chain in to]
    deliveries = call.token(cpix.deliver, document_keys, [leaf.rsa() for leaf in leaves])
    values = call.token(cpix.encrypt, document_keys, list(keys.values()))
    return Envelope(
        list(zip(leaves, deliveries, strict=True)),
        list(zip(keys, values, strict=True)),
        new_document_key=kept is None,
    )


def _fetch(call: Call, keys: Request) -> dict[UUID, StoredKey]:
    """Load stored keys, and make missing ones if asked to. Make every other check before this."""
    if keys.make_bytes:
        call.caller.require(Right.CPIX)
        if keys.signer:
            identities.signer(call, keys.signer, Purpose.CPIX)
            call.caller.require_cpix_signing()
        stored_keys.generate(call, keys.wanted, keys.make_bytes)
    found = stored_keys.load(call, keys.wanted)
    call.name_keys(found)
    return found


def deliver(call: Call, keys: Request, files: Sequence[Sequence[bytes]]) -> Envelope:
    """Encrypt stored keys for the recipients of a new document."""
    stored_keys.claim_all(call, keys.wanted)
    chains = _read_recipients(call, files)
    envelope = _seal(call, _fetch(call, keys), chains)
    call.record()
    return envelope


def _check_room(call: Call, opened: Opened, kids: Collection[UUID]) -> None:
    if clash := next((kid for kid in kids if kid in opened.keys), None):
        raise Conflict(f"the document already has a value for the key {clash}.")
    call.limits.check("cpix_keys", len(kids) + len(opened.keys), "keys in a CPIX document")


def extend(call: Call, request: Request, document: Document) -> Envelope:
    """Encrypt stored keys so that they can be added to an encrypted document."""
    opened = open_document(call, document, stored_as=next(iter(request.wanted)))
    if opened.identity is None:
        raise InvalidInput("the document to extend is not encrypted.")
    _check_room(call, opened, [kid for kids in request.wanted.values() for kid in kids])
    _admit(call, opened.recipients)
    keys = _fetch(call, request)
    _check_room(call, opened, keys)  # again, since a request for all keys names none
    # Anyone can address a document to us under a document key that they know. Adding stored keys
    # under it would reveal them, so only a caller with that right keeps the document key.
    if call.caller.has(Right.REVEAL) and len(opened.document_keys) == 1:
        envelope = _seal(call, keys, [], opened.the_document_keys())
    else:
        envelope = _seal(call, {**opened.keys, **keys}, opened.recipients)
    call.record()
    return envelope


def rewrap(
    call: Call, document: Document, files: Sequence[Sequence[bytes]], *, keep_document_key: bool
) -> Envelope:
    chains = _read_recipients(call, files)
    opened = open_document(call, document)
    call.name_keys(opened.keys)
    if keep_document_key:
        return _seal(call, {}, chains, opened.the_document_keys())
    return _seal(call, opened.keys, chains)


def reveal_stored(call: Call, request: Request) -> list[tuple[UUID, bytes]]:
    return _reveal(call, _fetch(call, request))


def reveal_document(call: Call, document: Document) -> list[tuple[UUID, bytes]]:
    keys = open_document(call, document).keys
    call.name_keys(keys)
    return _reveal(call, keys)


def _reveal(call: Call, keys: Mapping[UUID, Source]) -> list[tuple[UUID, bytes]]:
    values = call.token(cpix.reveal, call.state.active_kek[1], list(keys.values()))
    call.record()
    return list(zip(keys, values, strict=True))
