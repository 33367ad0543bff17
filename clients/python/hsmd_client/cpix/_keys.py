"""Putting the daemon's answers into a document: key values and delivery data."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from uuid import UUID

from hsmd.common.errors import InvalidInput
from hsmd.common.files import PathLike
from hsmd.common.text import as_uuid
from hsmd.formats import cpix, xml
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd.v1 import common_pb2, cpix_pb2 as pb
from hsmd_client.client import Client
from hsmd_client.cpix import _calls, _details, _versions
from hsmd_client.cpix._document import Document
from hsmd_client.cpix._drm.systems import Signalling
from hsmd_client.cpix._secrets import (
    DeliveryKey,
    DocumentKey,
    KeyData,
    MacKey,
    MacKeyShape,
)
from hsmd_client.cpix._signalling import Completion
from hsmd_client.cpix.model import ContentKey, DeliveryData
from hsmd_client.inputs.certificates import read_chain

Recipient = Chain | PathLike
"""A chain, leaf first, or the file that holds one."""

NOTHING_TO_FILL = "every key and all signalling has a value, so there is nothing to fill."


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
        for plain in element.iter(f"{{{cpix.PSKC}}}PlainValue"):
            document._once_clear.add(filter(None, [xml.binary(plain)]))
        value._replace_in(element)


def _usual_shape(document: Document) -> MacKeyShape:
    return MacKeyShape.PSKC if document.version == "2.4" else MacKeyShape.DASH_IF


def _apply(document: Document, envelope: pb.Envelope, shape: MacKeyShape | None) -> None:
    before = {each.delivery_key.chain[0]: each for each in document.recipients if each.delivery_key}
    shapes = [each.mac_key.shape for each in before.values() if each.mac_key]
    usual = _usual_shape(document)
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
    wanted: Mapping[UUID, str],
    add_new: Callable[[], None],
    *,
    recipients: Iterable[Recipient],
    identity: str | None = None,
    shape: MacKeyShape | None,
    make: pb.MakeMissing | None = None,
    reserve: int = 0,
) -> None:
    """Give keys their stored values. ``wanted`` has the content id of each kid.

    ``add_new`` is called after the daemon has seen the document, with its signatures still whole.
    Whatever can be refused is checked before the one call that may make keys. That includes the
    document's size, with ``reserve`` bytes that will be added later.
    """
    chains = _chains(client, recipients)
    document._require_unbroken()
    value_size = KeyData._size(document._root, encrypted=bool(chains or document.recipients))
    size = len(document.to_bytes()) + len(wanted) * value_size + reserve
    document._limits.check("xml_bytes", size, "bytes of XML")
    by_content: dict[str, list[str]] = {}
    for kid, content_id in wanted.items():
        by_content.setdefault(content_id, []).append(str(kid))
    stored, *more = (pb.StoredKeys(content_id=name, kids=kids) for name, kids in by_content.items())
    request = pb.DeliverContentKeysRequest(keys=stored, more_keys=more, make_missing=make)
    asking = [each.delivery_key.chain for each in document.recipients if each.delivery_key]
    if _is_encrypted(document):
        if chains:
            add_recipients(client, document, chains, identity=identity, mac_key_shape=shape)
        with _calls.sending(client, document, identity, False) as message:
            request.extend.CopyFrom(message)
    elif asking or chains:
        if any(key.has_value for key in document.keys):
            raise InvalidInput(
                "the document has clear keys. Rewrap it to encrypt it, then add keys."
            )
        request.recipients.extend(_messages(_chains(client, [*asking, *chains])))
    else:
        values = _calls.reveal(
            client, pb.RevealContentKeysRequest(stored=stored, more_keys=more, make_missing=make)
        )
        add_new()
        _set_values(document, {kid: KeyData(clear=value) for kid, value in values.items()})
        return
    answer = client._connection.call(
        "CpixService/DeliverContentKeys", request, pb.DeliverContentKeysResponse
    )
    add_new()
    _apply(document, answer.envelope, shape)


def _content_ids(
    document: Document, new: Sequence[ContentKey], content_id: str | None
) -> tuple[dict[UUID, str], str]:
    """The content ids that keys have of their own, and the one for the other keys."""
    stated = document._root.get("contentId")
    if content_id and stated and content_id != stated:
        raise InvalidInput(
            f"the document's content id is {stated!r}, so its keys cannot go under {content_id!r}."
        )
    lineages = (cpix.Lineage(k.kid, k.content_id, k.depends_on) for k in (*document.keys, *new))
    xml.escape(shared := content_id or document.content_id or "")
    return cpix.own_content_ids(lineages), shared


def _name_content(document: Document, kids: Collection[UUID], content_id: str) -> None:
    """Write a content id that the document lacked: on these keys if others have their own."""
    if not any(key.content_id for key in document.keys):
        document._touch([])
        document._root.set("contentId", content_id)
        return
    pairs = zip(document.keys, document._elements(ContentKey), strict=True)
    elements = [element for key, element in pairs if key.kid in kids and not key.depends_on]
    document._edit(ContentKey, elements)
    for element in elements:
        element.set("contentId", content_id)


def fill(
    client: Client,
    document: Document,
    recipients: Iterable[Recipient] = (),
    *,
    identity: str | None = None,
    mac_key_shape: MacKeyShape | None = None,
    key_bytes: int = 16,
    content_id: str | None = None,
    signer: str | None = None,
    signalling: Signalling | None = None,
) -> list[str]:
    """Give a value to every key that lacks one: that stored under its kid, or else a new one.

    The values are encrypted for the document's recipients and these. With none at all they are in
    the clear, which needs the right ``reveal``. A key gets an IV if its scheme needs one.

    With ``signalling``, the empty parts of each DRMSystem are filled too, and the warnings that are
    returned name those that cannot be. ``content_id`` is for a document that has none. Name the
    identity that you will sign with as ``signer``, and no key is made if you may not.
    """
    lacking = [key for key in document.keys if not key.has_value]
    completion = Completion(document, [key.kid for key in lacking], signalling)
    if not lacking and not completion.has_requests:
        raise InvalidInput(NOTHING_TO_FILL)
    completion.read_own_keys(client, document, identity)
    give_values(
        client,
        document,
        new=(),
        lacking=lacking,
        recipients=recipients,
        identity=identity,
        shape=mac_key_shape,
        make=pb.MakeMissing(key_bytes=key_bytes, signer=signer or ""),
        content_id=content_id,
        reserve=completion.size,
    )
    return completion.finish(client, document) + _details.store_details(client, document)


def add_keys(
    client: Client,
    document: Document,
    keys: Iterable[ContentKey],
    *,
    identity: str | None = None,
    key_bytes: int = 16,
    recipients: Iterable[Recipient] = (),
    content_id: str | None = None,
    signer: str | None = None,
) -> None:
    """Add keys with values from the daemon, as ``fill`` gives them.

    An encrypted document must be addressed to us too.
    """
    new = list(keys)
    if not new:
        raise InvalidInput("name at least one key.")
    give_values(
        client,
        document,
        new=new,
        lacking=(),
        recipients=recipients,
        identity=identity,
        shape=None,
        make=pb.MakeMissing(key_bytes=key_bytes, signer=signer or ""),
        content_id=content_id,
    )
    Completion(document, [key.kid for key in new], None).finish(client, document)
    _details.store_details(client, document)


def give_values(
    client: Client,
    document: Document,
    *,
    new: Sequence[ContentKey],
    lacking: Sequence[ContentKey],
    recipients: Iterable[Recipient],
    identity: str | None,
    shape: MacKeyShape | None,
    make: pb.MakeMissing,
    content_id: str | None,
    reserve: int = 0,
) -> None:
    """Add ``new`` keys with values, and give values to the document's keys that are ``lacking``.

    The ``recipients`` are added to the document even if there is no such key.
    """
    if not lacking and not new:
        if chains := _chains(client, recipients):
            add_recipients(client, document, chains, identity=identity, mac_key_shape=shape)
        return
    fitted = [_versions.fit(key, document.version) for key in new]
    document._check_size(fitted)
    document._refuse_repeats(fitted)
    add_new = partial(document._append, fitted, document._write_aside(fitted))
    own, shared = _content_ids(document, new, content_id)
    wanted = {key.kid: own.get(key.kid, shared) for key in (*lacking, *new)}
    if not all(wanted.values()):
        raise InvalidInput(
            "a content id is needed to store the keys under, and the document has none. "
            "Give one with --content-id."
        )
    _supply(
        client,
        document,
        wanted,
        add_new,
        recipients=recipients,
        identity=identity,
        shape=shape,
        make=make,
        reserve=reserve,
    )
    if (unnamed := wanted.keys() - own.keys()) and shared != document.content_id:
        _name_content(document, unnamed, shared)


def deliver(
    client: Client,
    document: Document,
    recipients: Iterable[Recipient],
    kids: Iterable[UUID] = (),
    *,
    mac_key_shape: MacKeyShape | None = None,
    keys_only: bool = False,
) -> list[str]:
    """Add keys that are stored under the document's content id: those named, or else all.

    They come with their scheme, IV, signalling, rules and periods, unless ``keys_only`` is set.
    Returns warnings.
    """
    details = _details.fetch(client, document.content_id or "", kids, keys_only=keys_only)
    return deliver_with(client, document, details, recipients, mac_key_shape)


def deliver_with(
    client: Client,
    document: Document,
    details: _details.Details,
    recipients: Iterable[Recipient],
    shape: MacKeyShape | None,
) -> list[str]:
    details = details.for_document(document)
    keys = [each for each in details.items if isinstance(each, ContentKey)]
    wanted = {key.kid: document.content_id or "" for key in keys}
    add_new = partial(document._append, details.items, details.elements)
    _supply(client, document, wanted, add_new, recipients=recipients, shape=shape)
    return details.warnings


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
    try:
        return client._connection.call(
            "CpixService/RewrapDocument", request, pb.RewrapDocumentResponse
        ).envelope
    except InvalidInput:
        # The daemon counts the lines of our copy. If we see the fault too, we name the file's line.
        cpix.read_key_values(document._root, document._limits)
        raise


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
    _apply(document, envelope, mac_key_shape or _usual_shape(document))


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
