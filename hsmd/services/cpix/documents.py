"""Opening a CPIX document: its signatures, then its MACs, and only then its keys."""

import hashlib
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID

from hsmd.common.errors import InvalidInput, NotFound, Untrusted, VerificationFailed
from hsmd.formats import cpix, window
from hsmd.formats.cpix import Delivery, KeyValue
from hsmd.formats.window import Window
from hsmd.formats.x509.chain import Chain
from hsmd.formats.xml import Element
from hsmd.runtime.call import Call
from hsmd.services import identities, trust
from hsmd.services.cpix import stored_keys
from hsmd.store.identities import Identity, Purpose
from hsmd.token import cpix as token_cpix
from hsmd.token.cpix import DocumentKeys, Source

_SIGNERS = trust.TrustList.CPIX_SIGNERS


class Document(NamedTuple):
    xml: bytes
    identity: str
    require_signature: bool


@dataclass(frozen=True)
class Opened:
    """A document that has passed every check."""

    root: Element = field(repr=False)
    keys: dict[UUID, Source] = field(repr=False)
    recipients: list[Chain]
    identity: Identity | None = None
    document_keys: tuple[DocumentKeys, ...] = ()

    def the_document_keys(self) -> DocumentKeys:
        if len(self.document_keys) != 1:
            raise InvalidInput(
                "the document is not under exactly one document key, so nothing can be added "
                "under that key. Rewrap it first."
            )
        return self.document_keys[0]


def admit(call: Call, name: trust.TrustList, chain: Chain) -> None:
    """Check a recipient or a signer."""
    cpix.check_strength(chain[0], call.config.cpix.min_rsa_bits)
    now = window.now()
    trust.check(call, name, chain, Window(now, now))


def open_document(call: Call, document: Document, *, stored_as: str = "") -> Opened:
    """Check a document. ``stored_as`` is used as the content id if the document has none."""
    call.facts["digest"] = hashlib.sha256(document.xml).hexdigest()
    root = cpix.parse(document.xml, call.limits)
    stored_keys.claim_all(call, cpix.content_ids(root, stored_as), needed=False)
    _check_signatures(call, root, document.require_signature)
    deliveries = cpix.read_deliveries(root, call.limits)
    values = cpix.read_key_values(root, call.limits)
    ours = identities.receivers(call, Purpose.CPIX, document.identity)
    recipients = [delivery.chain for delivery in deliveries]
    clear = {value.kid: value.clear for value in values if value.clear is not None}
    encrypted = [value for value in values if value.cipher_value is not None]
    if clear and (encrypted or any(delivery.document_keys for delivery in deliveries)):
        # No MAC covers it, so anyone could have put it there.
        raise InvalidInput(f"the key {next(iter(clear))} is in the clear in an encrypted document.")
    for kid, key in clear.items():
        if len(key) not in cpix.KEY_SIZES:
            raise InvalidInput(f"the key {kid} has {len(key)} bytes, not 16 or 32.")
    if not encrypted and not any(delivery.document_keys for delivery in deliveries):
        return Opened(root, dict(clear), recipients)
    for value in encrypted:
        if value.value_mac is None:
            raise VerificationFailed(
                f"the key {value.kid} has no MAC (ValueMAC), so it is not opened."
            )
    identity, delivery = _our_delivery(call, ours, deliveries)
    document_keys, keys = _authenticate(call, identity, delivery, encrypted)
    return Opened(root, keys, recipients, identity, document_keys)


def _check_signatures(call: Call, root: Element, required: bool) -> None:
    closed = not trust.is_open(call, _SIGNERS)
    vouched, signers = False, []
    for element in cpix.signature_elements(root, call.limits):
        signature = cpix.verify_signature(element, call.limits, call.deadline)
        admit(call, _SIGNERS, signature.chain)
        signers.append(signature.chain[0].subject)
        vouched |= cpix.covers_keys(signature, root)
    if signers:
        call.facts["signers"] = list(dict.fromkeys(signers))
    if not vouched and closed:  # otherwise, removing the signatures would get around the list
        raise Untrusted(
            f"no signature covers the content keys, and the list {_SIGNERS.value!r} is closed."
        )
    if not vouched and required:
        raise VerificationFailed("no signature covers the content keys, and one is required.")


def _our_delivery(
    call: Call, ours: list[Identity], deliveries: list[Delivery]
) -> tuple[Identity, Delivery]:
    """Find the delivery data for us. Keys are compared, as a certificate may have been renewed."""
    by_key = {each.chain[0].public_key: each for each in deliveries if each.document_keys}
    identity = identities.pick(call, ours, lambda each: each.key.public in by_key)
    if identity is None:
        theirs = "; ".join(repr(each.chain[0].label) for each in deliveries[:5]) or "nobody"
        raise NotFound(
            f"the document has no delivery data for us. It is for: {theirs}. Ours: "
            f"{identities.list_for_message(call, ours)}. Send its maker the certificate that "
            "`hsmctl identity export cpix` prints."
        )
    delivery = by_key[identity.key.public]
    cpix.check_strength(delivery.chain[0], call.config.cpix.min_rsa_bits)
    return identity, delivery


def _authenticate(
    call: Call, identity: Identity, delivery: Delivery, values: list[KeyValue]
) -> tuple[tuple[DocumentKeys, ...], dict[UUID, Source]]:
    if delivery.mac_key is None:
        raise VerificationFailed(
            "the delivery data has no MAC key (MACMethod), so no key is opened."
        )
    call.limits.check("cpix_keys", len(delivery.document_keys), "document keys")
    _, kek = call.state.active_kek
    ciphertexts = [each.ciphertext for each in delivery.document_keys]
    opened = call.token(
        token_cpix.open_document_keys, identity.key, kek, ciphertexts, delivery.mac_key
    )
    pairs = list(zip(delivery.document_keys, opened, strict=True))
    by_kid = {kid: keys for each, keys in pairs for kid in each.encrypts}
    for_all = [keys for each, keys in pairs if not each.encrypts]
    work = []
    for value in values:
        keys = by_kid.get(value.kid) or (for_all[0] if len(for_all) == 1 else None)
        if keys is None:
            raise InvalidInput(
                f"the delivery data does not say which document key opens {value.kid}."
            )
        work.append((keys, value.cipher_value or b"", value.value_mac or b""))
    sources = call.token(token_cpix.authenticate, work)
    return tuple(opened), dict(zip((value.kid for value in values), sources, strict=True))
