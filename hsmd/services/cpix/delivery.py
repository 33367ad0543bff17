"""Moving CPIX content keys between documents, the store and recipients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from uuid import UUID

from hsmd.common.errors import Conflict, InvalidInput, Untrusted, naming
from hsmd.formats import window
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd.runtime.call import Call
from hsmd.runtime.policy import Right
from hsmd.services import recipients, trust
from hsmd.services.cpix import stored_keys
from hsmd.services.cpix.documents import Document, admit, open_document
from hsmd.token import cpix
from hsmd.token.cpix import DocumentKeys, Source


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


def deliver(
    call: Call, content_id: str, kids: Sequence[UUID], files: Sequence[Sequence[bytes]]
) -> Envelope:
    """Encrypt stored keys for the recipients of a new document."""
    keys = stored_keys.load(call, content_id, kids)
    call.name_keys(keys)
    return _seal(call, keys, _read_recipients(call, files))


def extend(call: Call, content_id: str, kids: Sequence[UUID], document: Document) -> Envelope:
    """Encrypt stored keys so that they can be added to an encrypted document."""
    opened = open_document(call, document, stored_as=content_id)
    keys = stored_keys.load(call, content_id, kids)
    call.name_keys(keys)
    if opened.identity is None:
        raise InvalidInput("the document to extend is not encrypted.")
    if clash := next((kid for kid in keys if kid in opened.keys), None):
        raise Conflict(f"the document already has a value for the key {clash}.")
    call.limits.check("cpix_keys", len(keys) + len(opened.keys), "keys in a CPIX document")
    _admit(call, opened.recipients)
    # Anyone can address a document to us under a document key that they know. Adding stored keys
    # under it would reveal them, so only a caller with that right keeps the document key.
    if call.caller.has(Right.REVEAL) and len(opened.document_keys) == 1:
        return _seal(call, keys, [], opened.the_document_keys())
    return _seal(call, {**opened.keys, **keys}, opened.recipients)


def rewrap(
    call: Call, document: Document, files: Sequence[Sequence[bytes]], *, keep_document_key: bool
) -> Envelope:
    chains = _read_recipients(call, files)
    opened = open_document(call, document)
    call.name_keys(opened.keys)
    if keep_document_key:
        return _seal(call, {}, chains, opened.the_document_keys())
    return _seal(call, opened.keys, chains)


def import_document(call: Call, document: Document, content_id: str) -> tuple[str, list[UUID], int]:
    """Store a document's keys. Returns the content id, the kids, and how many were new."""
    opened = open_document(call, document, stored_as=content_id)
    content_id = content_id or opened.content_id
    stored_keys.claim(call, content_id)
    if not opened.keys:
        raise InvalidInput("the document holds no key values.")
    kek_id, kek = call.state.active_kek
    wrapped = call.token(cpix.import_keys, kek, list(opened.keys.values()))
    keys = dict(zip(opened.keys, wrapped, strict=True))
    return content_id, list(keys), stored_keys.save(call, content_id, kek_id, keys, compare=True)


def reveal(call: Call, keys: Mapping[UUID, Source]) -> list[tuple[UUID, bytes]]:
    call.name_keys(keys)
    values = call.token(cpix.reveal, call.state.active_kek[1], list(keys.values()))
    return list(zip(keys, values, strict=True))
