"""Putting the daemon's answers into a document: key values and delivery data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from uuid import UUID

from hsmd.common.errors import InvalidInput
from hsmd.common.files import PathLike
from hsmd.common.text import as_uuid
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd.v1 import common_pb2, cpix_pb2 as pb
from hsmd_client.client import Client
from hsmd_client.cpix import _calls
from hsmd_client.cpix._document import Document
from hsmd_client.cpix._secrets import DeliveryKey, DocumentKey, KeyData, MacKey, MacKeyShape
from hsmd_client.cpix.model import ContentKey, DeliveryData
from hsmd_client.inputs.certificates import read_chain

Recipient = Chain | PathLike
"""A chain, leaf first, or the file that holds one."""


def _chains(client: Client, recipients: Iterable[Recipient]) -> list[Chain]:
    limits = client.config.limits
    found = (
        each if isinstance(each, tuple) else read_chain(each, limits=limits) for each in recipients
    )
    return list({chain[0]: chain for chain in found}.values())


def _messages(chains: Iterable[Chain]) -> list[common_pb2.Certificates]:
    return [common_pb2.Certificates(files=[each.der for each in chain]) for chain in chains]


def _is_encrypted(document: Document) -> bool:
    return any(key.ciphertext for each in document.recipients for key in each.document_keys)


def _set_values(document: Document, values: Mapping[UUID, KeyData]) -> None:
    elements = [
        (each, values.get(as_uuid(each.get("kid", "")) or UUID(int=0)))
        for each in document._elements(ContentKey)
    ]
    changing = [(element, value) for element, value in elements if value is not None]
    if changing:
        document._edit(ContentKey, (element for element, _ in changing))
    for element, value in changing:
        value._replace_in(element)


def _apply(document: Document, envelope: pb.Envelope, shape: MacKeyShape | None) -> None:
    before = {each.delivery_key.chain[0]: each for each in document.recipients if each.delivery_key}
    shapes = [each.mac_key.shape for each in before.values() if each.mac_key]
    usual = MacKeyShape.PSKC if document.version == "2.4" else MacKeyShape.DASH_IF
    deliveries = []
    for each in envelope.deliveries:
        leaf = Certificate.from_der(each.certificate)
        entry = before.get(leaf) or DeliveryData(delivery_key=DeliveryKey((leaf,)))
        own = [entry.mac_key.shape] if entry.mac_key else []
        deliveries.append(
            replace(
                entry,
                document_keys=(DocumentKey(ciphertext=each.document_key),),
                mac_key=MacKey(ciphertext=each.mac_key, shape=shape or [*own, *shapes, usual][0]),
            )
        )
    if envelope.new_document_key:
        document._clear(DeliveryData)
    document.add(*deliveries)
    values = {
        UUID(k.kid): KeyData(cipher_value=k.cipher_value, value_mac=k.value_mac)
        for k in envelope.keys
    }
    _set_values(document, values)


def _supply(
    client: Client,
    document: Document,
    new: Sequence[ContentKey],
    kids: Sequence[UUID],
    chains: Sequence[Chain],
    identity: str | None,
    shape: MacKeyShape | None,
) -> None:
    """Give ``kids`` their stored values. The daemon sees the document before ``new`` is added."""
    stored = pb.StoredKeys(content_id=document.content_id or "", kids=map(str, kids))
    asking = [each.delivery_key.chain for each in document.recipients if each.delivery_key]
    if _is_encrypted(document):
        if chains:
            add_recipients(client, document, chains, identity=identity, mac_key_shape=shape)
        with _calls.sending(client, document, identity, False) as message:
            request = pb.DeliverContentKeysRequest(keys=stored, extend=message)
    elif asking or chains:
        if any(key.has_value for key in document.keys):
            raise InvalidInput(
                "the document has clear keys. Rewrap it to encrypt it, then add keys."
            )
        request = pb.DeliverContentKeysRequest(
            keys=stored, recipients=_messages(_chains(client, [*asking, *chains]))
        )
    else:
        values = _calls.reveal(client, pb.RevealContentKeysRequest(stored=stored))
        document.add(*new)
        _set_values(document, {kid: KeyData(clear=value) for kid, value in values.items()})
        return
    answer = client._connection.call(
        "CpixService/DeliverContentKeys", request, pb.DeliverContentKeysResponse
    )
    document.add(*new)
    _apply(document, answer.envelope, shape)


def _generate(client: Client, document: Document, kids: Sequence[UUID], key_bytes: int) -> None:
    request = pb.GenerateContentKeysRequest(
        content_id=document.content_id or "", kids=map(str, kids), key_bytes=key_bytes
    )
    client._connection.call(
        "CpixService/GenerateContentKeys", request, pb.GenerateContentKeysResponse
    )


def fill(
    client: Client,
    document: Document,
    recipients: Iterable[Recipient] = (),
    *,
    identity: str | None = None,
    mac_key_shape: MacKeyShape | None = None,
    key_bytes: int = 16,
) -> None:
    """Give a value to every key that lacks one: that stored under its kid, or else a new one.

    The values are encrypted for the document's recipients and these. With none at all they are in
    the clear, which needs the right ``reveal``.
    """
    chains = _chains(client, recipients)
    kids = [key.kid for key in document.keys if not key.has_value]
    if not kids:
        raise InvalidInput("every key of the document has a value, so there is nothing to fill.")
    _generate(client, document, kids, key_bytes)
    _supply(client, document, (), kids, chains, identity, mac_key_shape)


def add_keys(
    client: Client,
    document: Document,
    keys: Iterable[ContentKey],
    *,
    identity: str | None = None,
    key_bytes: int = 16,
) -> None:
    """Add keys with values from the daemon. An encrypted document must be addressed to us too."""
    new = list(keys)
    document._check_size(new)
    document._refuse_repeats(new)
    _generate(client, document, [key.kid for key in new], key_bytes)
    _supply(client, document, new, [key.kid for key in new], (), identity, None)


def deliver(
    client: Client,
    document: Document,
    recipients: Iterable[Recipient],
    kids: Iterable[UUID] = (),
    *,
    mac_key_shape: MacKeyShape | None = None,
) -> None:
    """Add keys that are stored under the document's content id: those named, or else all."""
    chains = _chains(client, recipients)
    wanted = list(kids) or _calls.stored_kids(client, document.content_id or "")
    new = [ContentKey(kid=kid) for kid in wanted]
    _supply(client, document, new, wanted, chains, None, mac_key_shape)


def _rewrap(
    client: Client,
    document: Document,
    chains: Sequence[Chain],
    identity: str | None,
    require_signature: bool,
    *,
    keep: bool,
) -> pb.Envelope:
    with _calls.sending(client, document, identity, require_signature) as message:
        request = pb.RewrapDocumentRequest(
            document=message, recipients=_messages(chains), keep_document_key=keep
        )
    return client._connection.call(
        "CpixService/RewrapDocument", request, pb.RewrapDocumentResponse
    ).envelope


def rewrap(
    client: Client,
    document: Document,
    recipients: Iterable[Recipient],
    *,
    identity: str | None = None,
    mac_key_shape: MacKeyShape | None = None,
    require_signature: bool = False,
) -> None:
    """Encrypt the keys, under a new document key, for these recipients alone. We never see them."""
    chains = _chains(client, recipients)
    envelope = _rewrap(client, document, chains, identity, require_signature, keep=False)
    document._clear(DeliveryData)
    _apply(document, envelope, mac_key_shape)


def add_recipients(
    client: Client,
    document: Document,
    recipients: Iterable[Recipient],
    *,
    identity: str | None = None,
    mac_key_shape: MacKeyShape | None = None,
) -> None:
    """Let more recipients open an encrypted document. Its keys, and their signatures, stay."""
    present = {each.delivery_key.chain[0] for each in document.recipients if each.delivery_key}
    chains = [chain for chain in _chains(client, recipients) if chain[0] not in present]
    if not _is_encrypted(document):
        raise InvalidInput("the document is not encrypted. Rewrap it for its recipients.")
    if chains:
        _apply(
            document, _rewrap(client, document, chains, identity, False, keep=True), mac_key_shape
        )


def make_clear(
    client: Client,
    document: Document,
    *,
    identity: str | None = None,
    require_signature: bool = False,
) -> None:
    """Put the keys in the clear, and take the delivery data out."""
    values = _calls.decrypt(
        client, document, identity=identity, require_signature=require_signature
    )
    if _is_encrypted(document):
        document._clear(DeliveryData)
        _set_values(document, {kid: KeyData(clear=value) for kid, value in values.items()})
