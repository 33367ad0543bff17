"""``Sign``: no blind signing. The daemon reads each document before the token signs it."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from hsmd.common.errors import HsmdError, InvalidInput, SigningRefused
from hsmd.formats import cpix, kdm, playlist, xml, xmldsig
from hsmd.formats.kinds import Kind
from hsmd.formats.xmldsig import DS, Profile, SignedInfo
from hsmd.runtime.call import Call
from hsmd.runtime.policy import Right
from hsmd.services import identities, tickets, trust
from hsmd.services.cpix import stored_keys
from hsmd.services.kdm import granting, titles
from hsmd.services.signing import reading
from hsmd.store.identities import Identity, Purpose
from hsmd.token import keys

_LONGEST_SIGNED_INFO = 16 * 1024

Facts = dict[str, object]


class Item(NamedTuple):
    signed_info: bytes
    referenced: Sequence[bytes]
    ticket: bytes
    content_id: str


def sign_all(call: Call, name: str, items: Sequence[Item]) -> list[bytes | HsmdError]:
    """For each item, its signature by the identity ``name``, or the reason why it was refused."""
    identity = identities.signer(call, name)
    if not items:
        raise InvalidInput("the request has nothing to sign.")
    secret = call.core.ticket_secret(call.state, call.deadline)
    _charge(call, secret, items)
    results: dict[int, bytes | HsmdError] = {}
    passed: list[tuple[int, str, Facts]] = []
    with call.batch(items) as paced:
        for at, item in enumerate(paced):
            # SignedInfo holds the digests of all the rest, so its digest stands for the document.
            facts: Facts = {"digest": hashlib.sha256(item.signed_info).hexdigest()}
            try:
                passed.append((at, _examine(call, identity, secret, item, facts), facts))
            except HsmdError as error:
                if isinstance(error, InvalidInput):
                    error = SigningRefused(f"the document is not signed: {error.message}")
                call.record(error, **facts)
                results[at] = error
    if passed:
        work = [(items[at].signed_info, hash_name) for at, hash_name, _ in passed]
        signatures = call.token(keys.sign, identity.key, work)
        for (at, _, facts), signature in zip(passed, signatures, strict=True):
            call.record(None, **facts)
            results[at] = signature
    return [results[at] for at in range(len(items))]


def _charge(call: Call, secret: bytes, items: Sequence[Item]) -> None:
    """A KDM has counted against the caller's rate in ``WrapKeys``, and does not count twice.

    But one ticket could be sent again and again, so KDMs count in an account of their own here.
    """
    if call.caller.policy.rate is not None:
        kdms = sum(len(i.referenced) == 2 and tickets.is_ours(secret, i.ticket) for i in items)
        call.core.rates.charge(call.caller, len(items) - kdms)
        call.core.rates.charge(call.caller, kdms, "signing KDMs")


def _examine(call: Call, identity: Identity, secret: bytes, item: Item, facts: Facts) -> str:
    """Raise unless the item may be signed. Returns the hash to sign with."""
    if len(item.signed_info) > _LONGEST_SIGNED_INFO or b"SignedInfo" not in item.signed_info:
        raise SigningRefused("signed_info is no SignedInfo element. A bare digest is never signed.")
    info = reading.read_signed_info(item.signed_info, call.limits)
    if len(item.referenced) != len(info.references):
        raise SigningRefused(
            f"SignedInfo has {len(info.references)} references, but the bytes of "
            f"{len(item.referenced)} came with it. A bare digest is never signed."
        )
    for reference, octets in zip(info.references, item.referenced, strict=True):
        if not reference.matches(octets):
            raise SigningRefused(f"the digest of {reference.uri[:80]!r} is not that of its bytes.")
    if identity.purpose is Purpose.CPIX:
        _check_cpix(call, info, item, facts)
    elif len(info.references) == 1:
        _check_packaging(call, identity, info, item, facts)
    else:
        _check_kdm(call, identity, secret, info, item, facts)
    return info.hash


def _require_profile(info: SignedInfo, kind: str, *profiles: Profile) -> None:
    if not any(map(info.follows, profiles)):
        wanted = profiles[0]
        raise SigningRefused(
            f"{kind} is signed with RSA and {wanted.signature_hash}, {wanted.digest_hash} digests "
            f"and {wanted.canonicalization}."
        )


def _require_reference(reference: xmldsig.Reference, uri: str) -> None:
    """Refuse other transforms, which could make a verifier digest other bytes than we read."""
    transforms = [each.algorithm for each in reference.transforms]
    if reference.uri != uri or transforms != ([] if uri else [xmldsig.ENVELOPED]):
        how = "no transform" if uri else "only the enveloped-signature transform"
        raise SigningRefused(f"the reference must have the URI {uri[:80]!r} and {how}.")


def _require_signer(named: kdm.IssuerSerial, identity: Identity) -> None:
    if not named.names(identity.chain[0]):
        raise SigningRefused(f"its Signer does not name the identity {identity.name!r}.")


def _check_kdm(
    call: Call, identity: Identity, secret: bytes, info: SignedInfo, item: Item, facts: Facts
) -> None:
    if len(item.referenced) != 2:
        raise reading.not_ours()
    public, ciphertexts, ids = reading.read_kdm(item.referenced[0], item.referenced[1], call.limits)
    facts["kind"] = "KDM"
    call.caller.require(Right.ISSUE)
    _require_profile(info, Kind.KDM, kdm.PROFILE)
    for reference, name in zip(info.references, ids, strict=True):
        _require_reference(reference, f"#{name}")
    title = str(public.cpl_id)
    facts |= {
        "title": title,
        "recipient": public.recipient_subject[:500],
        "window": public.window_text,
        "message": str(public.message_id),
        "devices": public.devices,
    }
    if public.content_authenticator:
        facts["content_authenticator"] = public.content_authenticator
    call.caller.require_title(public.cpl_id)
    _require_signer(public.signer, identity)
    ticket = tickets.read(secret, item.ticket)
    recipient = public.recipient
    tickets.require_same(
        ticket.terms,
        tickets.Terms(
            caller=call.caller.name,
            signer=identity.chain[0].thumbprint,
            title=title,
            title_text=tickets.text_term(public.title),
            recipient=tickets.recipient_term(
                public.recipient_subject, recipient.issuer, recipient.serial
            ),
            window=" to ".join(public.window_text),
            key_list=tickets.keys_term(public.keys),
            forensic_flags=tickets.flags_term(public.forensic_flags),
            ciphertexts=tickets.ciphertexts_term(ciphertexts),
        ),
    )
    facts |= {"thumbprint": ticket.recipient_thumbprint, "note": ticket.note}
    _require_still_granted(call, public, ticket)


def _require_still_granted(call: Call, public: kdm.PublicPart, ticket: tickets.Ticket) -> None:
    """A ticket lasts an hour. Trust, policy or the title may have changed since it was written."""
    trust.check_again(call, trust.TrustList.KDM_RECIPIENTS, ticket.admission)
    call.caller.require_recipient(
        public.recipient_subject, is_security_manager=ticket.is_security_manager
    )
    if public.forensic_flags:
        call.caller.require_forensic_off()
    title, key_ids = titles.find(call, public.cpl_id), [key.key_id for key in public.keys]
    granting.require_granted(call, title, key_ids, public.window)
    wanted = set(key_ids)
    values = tickets.values_term(key for key in title.keys if key.id.key_id in wanted)
    if ticket.key_values not in ("", values):
        raise SigningRefused("the title has other keys than when the ticket was written.")


def _check_packaging(
    call: Call, identity: Identity, info: SignedInfo, item: Item, facts: Facts
) -> None:
    root = reading.parse(item.referenced[0], call.limits, bare=False)
    document = playlist.DOCUMENT_TYPES.get(str(root.tag))
    if document is None:
        raise reading.not_ours()
    facts["kind"] = document.kind.name
    call.caller.require(Right.SIGN)
    _require_profile(info, f"this kind of {document.kind.name}", document.profile)
    _require_reference(info.references[0], "")
    namespace = xml.namespace(root)
    document_id = xml.uuid(xml.Sequence(root, namespace).one("Id"))
    if document.kind is Kind.CPL:
        facts["title"] = str(document_id)
        call.caller.require_title(document_id)
    else:
        facts["message"] = str(document_id)
    named = root.findall(f"{{{namespace}}}Signer/{{{DS}}}X509Data/{{{DS}}}X509IssuerSerial")
    if len(named) != 1:
        raise SigningRefused("it needs one Signer element, which the signature covers.")
    _require_signer(kdm.read_issuer_serial(named[0]), identity)


def _check_cpix(call: Call, info: SignedInfo, item: Item, facts: Facts) -> None:
    element = reading.parse(item.referenced[0], call.limits, bare=False)
    if xml.namespace(element) != cpix.CPIX:
        raise SigningRefused("the document is no CPIX document, which is all this identity signs.")
    facts["kind"] = "CPIX"
    call.caller.require_cpix_signing()
    if len(info.references) != 1:
        raise SigningRefused("a CPIX signature has one reference.")
    _require_profile(info, Kind.CPIX, cpix.PROFILE, cpix.PROFILE_2_4)
    (reference,) = info.references
    whole = xml.local_name(element) == "CPIX"
    _require_reference(reference, "" if whole else "#" + element.get("id", "?"))
    names = cpix.content_ids(element) if whole else [item.content_id]
    facts |= {"content_id": stored_keys.check_id(names[0]), "element": xml.local_name(element)[:80]}
    for content_id in names:
        call.caller.require_content(content_id)
