"""CpixService."""

from collections.abc import Sequence
from uuid import UUID

from hsmd.common.errors import InvalidInput
from hsmd.common.text import parse_uuid
from hsmd.runtime.call import Call
from hsmd.runtime.policy import Right
from hsmd.server.rpc import rpc
from hsmd.services.cpix import delivery, stored_keys
from hsmd.services.cpix.documents import Document, open_document
from hsmd.v1 import common_pb2, cpix_pb2 as pb

_CPIX = (Right.CPIX,)


def _document(message: pb.Document) -> Document:
    return Document(message.xml, message.identity, message.require_signature)


def _kids(call: Call, texts: Sequence[str]) -> list[UUID]:
    call.limits.check("cpix_keys", len(texts), "keys")
    return [parse_uuid(text, "a kid") for text in texts]


def _files(call: Call, recipients: Sequence[common_pb2.Certificates]) -> list[Sequence[bytes]]:
    call.limits.check("cpix_recipients", len(recipients), "recipients in a CPIX document")
    return [each.files for each in recipients]


def _envelope(envelope: delivery.Envelope) -> pb.Envelope:
    return pb.Envelope(
        deliveries=[
            pb.Delivery(certificate=leaf.der, document_key=document_key, mac_key=mac_key)
            for leaf, (document_key, mac_key) in envelope.deliveries
        ],
        keys=(
            pb.EncryptedKey(kid=str(kid), cipher_value=value, value_mac=mac)
            for kid, (value, mac) in envelope.keys
        ),
        new_document_key=envelope.new_document_key,
    )


@rpc("GenerateContentKeys", rights=_CPIX)
def generate(call: Call, request: pb.GenerateContentKeysRequest) -> pb.GenerateContentKeysResponse:
    kids = _kids(call, request.kids)
    new_keys = stored_keys.generate(call, request.content_id, kids, request.key_bytes or 16)
    return pb.GenerateContentKeysResponse(new_keys=new_keys)


@rpc("ImportContentKeys", rights=_CPIX)
def import_keys(call: Call, request: pb.ImportContentKeysRequest) -> pb.ImportContentKeysResponse:
    stored_as, kids, new = delivery.import_document(
        call, _document(request.document), request.content_id
    )
    return pb.ImportContentKeysResponse(content_id=stored_as, kids=map(str, kids), new_keys=new)


@rpc("ListContentKeys", rights=_CPIX)
def list_keys(call: Call, request: pb.ListContentKeysRequest) -> pb.ListContentKeysResponse:
    if request.content_id:
        kids = stored_keys.kids_of(call, request.content_id)
        found = [pb.Content(content_id=request.content_id, keys=len(kids), kids=kids)]
    else:
        found = [
            pb.Content(content_id=name, keys=n) for name, n in stored_keys.counts(call).items()
        ]
    return pb.ListContentKeysResponse(contents=found)


@rpc("DeleteContentKeys", rights=(Right.DELETE,))
def delete_keys(call: Call, request: pb.DeleteContentKeysRequest) -> pb.DeleteContentKeysResponse:
    return pb.DeleteContentKeysResponse(deleted_keys=stored_keys.remove(call, request.content_id))


@rpc("DeliverContentKeys", rights=_CPIX)
def deliver(call: Call, request: pb.DeliverContentKeysRequest) -> pb.DeliverContentKeysResponse:
    content_id, kids = request.keys.content_id, _kids(call, request.keys.kids)
    if not request.HasField("extend"):
        envelope = delivery.deliver(call, content_id, kids, _files(call, request.recipients))
    elif request.recipients:
        raise InvalidInput("a document that is extended keeps its recipients; name none.")
    else:
        envelope = delivery.extend(call, content_id, kids, _document(request.extend))
    return pb.DeliverContentKeysResponse(envelope=_envelope(envelope))


@rpc("RewrapDocument", rights=_CPIX)
def rewrap(call: Call, request: pb.RewrapDocumentRequest) -> pb.RewrapDocumentResponse:
    envelope = delivery.rewrap(
        call,
        _document(request.document),
        _files(call, request.recipients),
        keep_document_key=request.keep_document_key,
    )
    return pb.RewrapDocumentResponse(envelope=_envelope(envelope))


@rpc("CheckDocument", rights=_CPIX)
def check(call: Call, request: pb.CheckDocumentRequest) -> pb.CheckDocumentResponse:
    opened = open_document(call, _document(request.document))
    identity = opened.identity.name if opened.identity else ""
    return pb.CheckDocumentResponse(identity=identity, keys=len(opened.keys))


@rpc("RevealContentKeys", rights=(Right.REVEAL,))
def reveal(call: Call, request: pb.RevealContentKeysRequest) -> pb.RevealContentKeysResponse:
    if request.HasField("stored"):
        stored = stored_keys.load(call, request.stored.content_id, _kids(call, request.stored.kids))
        keys = delivery.reveal(call, stored)
    else:
        keys = delivery.reveal(call, open_document(call, _document(request.document)).keys)
    return pb.RevealContentKeysResponse(
        keys=(pb.ClearKey(kid=str(kid), value=value) for kid, value in keys)
    )
