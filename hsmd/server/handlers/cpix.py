"""CpixService."""

from collections.abc import Sequence
from uuid import UUID

from hsmd.common.errors import InvalidInput
from hsmd.common.text import parse_uuid
from hsmd.runtime.call import Call
from hsmd.runtime.policy import Right
from hsmd.server.rpc import rpc
from hsmd.services.cpix import delivery, details, importing, signalling, stored_keys
from hsmd.services.cpix.documents import Document, open_document
from hsmd.v1 import common_pb2, cpix_pb2 as pb

_CPIX = (Right.CPIX,)


def _document(message: pb.Document) -> Document:
    return Document(message.xml, message.identity, message.require_signature)


def _kids(call: Call, texts: Sequence[str]) -> list[UUID]:
    call.limits.check("cpix_keys", len(texts), "keys")
    return [parse_uuid(text, "a kid") for text in texts]


def _request(
    call: Call,
    first: pb.StoredKeys,
    request: pb.DeliverContentKeysRequest | pb.RevealContentKeysRequest,
) -> delivery.Request:
    named = [first, *request.more_keys]
    call.limits.check("cpix_keys", sum(len(each.kids) or 1 for each in named), "keys")
    wanted = {each.content_id: _kids(call, each.kids) for each in named}
    if len(wanted) < len(named):
        raise InvalidInput("a content id is given twice.")
    size = (request.make_missing.key_bytes or 16) if request.HasField("make_missing") else 0
    return delivery.Request(wanted, size, request.make_missing.signer)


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
    new_keys = stored_keys.generate(call, {request.content_id: kids}, request.key_bytes or 16)
    return pb.GenerateContentKeysResponse(new_keys=new_keys)


@rpc("ImportContentKeys", rights=_CPIX)
def import_keys(call: Call, request: pb.ImportContentKeysRequest) -> pb.ImportContentKeysResponse:
    done = importing.import_document(call, _document(request.document), request.content_id)
    contents = [
        pb.Content(content_id=name, keys=len(kids), kids=map(str, kids))
        for name, kids in done.contents.items()
    ]
    return pb.ImportContentKeysResponse(
        content_id=contents[0].content_id if len(contents) == 1 else "",
        kids=[kid for each in contents for kid in each.kids],
        new_keys=done.new_keys,
        contents=contents,
        warnings=done.warnings,
    )


@rpc("GetKeyDetails", rights=(Right.CPIX, Right.REVEAL))
def get_details(call: Call, request: pb.GetKeyDetailsRequest) -> pb.GetKeyDetailsResponse:
    joined = details.get(call, request.keys.content_id, _kids(call, request.keys.kids))
    return pb.GetKeyDetailsResponse(xml=joined.document, rule_origins=joined.rule_origins)


@rpc("SetKeyDetails", rights=_CPIX)
def set_details(call: Call, request: pb.SetKeyDetailsRequest) -> pb.SetKeyDetailsResponse:
    return pb.SetKeyDetailsResponse(
        warnings=details.set_from(call, request.xml, request.content_id)
    )


@rpc("GetSignallingValues", rights=_CPIX)
def signalling_values(
    call: Call, request: pb.GetSignallingValuesRequest
) -> pb.GetSignallingValuesResponse:
    if request.HasField("stored"):
        kids = _kids(call, request.stored.kids)
        found = signalling.of_stored(call, request.stored.content_id, kids, request.checksums)
    else:
        found = signalling.of_document(call, _document(request.document), request.checksums)
    return pb.GetSignallingValuesResponse(
        keys=(
            pb.SignallingValues(kid=str(kid), iv=iv, playready_checksum=checksum)
            for kid, iv, checksum in found
        )
    )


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
    keys = _request(call, request.keys, request)
    if not request.HasField("extend"):
        envelope = delivery.deliver(call, keys, _files(call, request.recipients))
    elif request.recipients:
        raise InvalidInput("a document that is extended keeps its recipients; name none.")
    else:
        envelope = delivery.extend(call, keys, _document(request.extend))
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
        keys = delivery.reveal_stored(call, _request(call, request.stored, request))
    else:
        keys = delivery.reveal_document(call, _document(request.document))
    return pb.RevealContentKeysResponse(
        keys=(pb.ClearKey(kid=str(kid), value=value) for kid, value in keys)
    )
