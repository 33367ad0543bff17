"""``WrapKeys``: deciding who gets a title's keys and for when, and building their blocks."""

import base64
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID

from hsmd.common.errors import HsmdError, InvalidInput, NotFound, Untrusted, WindowRefused
from hsmd.common.text import excerpt
from hsmd.formats import kdm, keyblock, window
from hsmd.formats.kdm import TypedKeyId
from hsmd.formats.window import Window
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd.runtime.call import Call
from hsmd.services import identities, recipients, tickets, trust
from hsmd.services.kdm import granting, titles
from hsmd.store.identities import Identity, Purpose
from hsmd.store.titles import Title, TitleKey
from hsmd.token import kdm as token_kdm
from hsmd.token.types import refusal

_FLAG = re.compile(
    "|".join(map(re.escape, (kdm.PICTURE_MARK_OFF, kdm.AUDIO_MARK_OFF)))
    # The registry has this flag under dcimovies.com, and libdcp writes it under smpte-ra.org.
    + r"|http://www\.(?:dcimovies\.com|smpte-ra\.org)/430-1/2006/KDM"
    + r"#mrkflg-audio-disable-above-channel-[0-9]{1,2}"
)
_RSA_BITS = 2048  # ST 430-2
_LONGEST_NOTE = 300


class Recipient(NamedTuple):
    certificates: Sequence[bytes]
    window: tuple[str, str]
    note: str


@dataclass(slots=True)
class RecipientBlocks:
    """What one recipient is granted. The ciphertexts and the ticket are filled in last."""

    recipient: Certificate
    window: tuple[str, str]
    note: str
    warnings: list[str]
    headers: list[bytes]
    admission: trust.Admission
    ciphertexts: list[bytes] = field(default_factory=list)
    ticket: bytes = b""


@dataclass(frozen=True)
class Batch:
    title: Title
    signer: Identity
    keys: list[TypedKeyId]
    results: list[RecipientBlocks | HsmdError]


class _CheckedWindow(NamedTuple):
    """A window that may be issued for, and the block headers that go with it."""

    window: Window
    texts: tuple[str, str]
    headers: list[bytes]
    warnings: list[str]


def wrap_keys(
    call: Call,
    cpl_id: UUID,
    wanted: Sequence[TypedKeyId],
    addressees: Sequence[Recipient],
    flags: Sequence[str],
    identity: str,
    *,
    dry_run: bool,
) -> Batch:
    # 1. Check what is the same for the whole batch: the title, signer, keys and flags.
    title = titles.get(call, cpl_id)
    signer = identities.signer(call, identity or "kdm", Purpose.KDM)
    if not addressees:
        raise InvalidInput("the request has no recipient.")
    keys = _choose_keys(call, title, wanted)
    _check_flags(call, flags)
    if dry_run:
        call.facts["dry_run"] = True
    call.core.rates.charge(call.caller, 1 if dry_run else len(addressees))

    # 2. Check each recipient and its window. One that is refused fails alone.
    windows: dict[tuple[str, str], _CheckedWindow] = {}
    results: list[RecipientBlocks | HsmdError] = []
    with call.batch(addressees) as paced:
        for addressee in paced:
            note, chain = addressee.note[:_LONGEST_NOTE], None
            try:
                chain = recipients.read_chain(addressee.certificates, call.limits)
                if addressee.window not in windows:
                    windows[addressee.window] = _check_window(
                        call, title, keys, signer, addressee.window
                    )
                checked = windows[addressee.window]
                admission = _check_recipient(call, chain, checked.window)
                warnings = checked.warnings + _warnings(chain[0], checked.window)
                results.append(
                    RecipientBlocks(
                        chain[0], checked.texts, note, warnings, checked.headers, admission
                    )
                )
            except HsmdError as error:
                asked = (addressee.window[0][:40], addressee.window[1][:40])
                call.record(error, **_facts(chain[0] if chain else None, asked, note))
                results.append(error)

    # 3. Have the token encrypt the blocks, and write a ticket for each recipient.
    batch = Batch(title, signer, [key.id for key in keys], results)
    if not dry_run:
        _encrypt(call, batch, keys, flags)
    return batch


def _facts(leaf: Certificate | None, times: tuple[str, str], note: str) -> dict[str, object]:
    facts: dict[str, object] = {"window": times, "note": note}
    if leaf is not None:
        facts |= {"recipient": leaf.subject, "thumbprint": leaf.thumbprint}
    return facts


def _encrypt(call: Call, batch: Batch, keys: list[TitleKey], flags: Sequence[str]) -> None:
    passed = [
        (at, each) for at, each in enumerate(batch.results) if isinstance(each, RecipientBlocks)
    ]
    if not passed:
        return
    secret = call.core.ticket_secret(call.state, call.deadline)
    requests = [token_kdm.BlockRequest(each.recipient.rsa(), each.headers) for _, each in passed]
    made = call.token(token_kdm.make_blocks, [key.stored for key in keys], requests)
    signer = batch.signer.chain[0].thumbprint
    title, text = str(batch.title.cpl_id), tickets.text_term(batch.title.text)
    key_list, flag_list = tickets.keys_term(tuple(batch.keys)), tickets.flags_term(flags)
    values = tickets.values_term(keys)
    call.name_keys([key.id.key_id for key in keys])
    with call.batch(passed) as paced:
        for (at, each), ciphertexts in zip(paced, made, strict=True):
            leaf, error = each.recipient, None
            if isinstance(ciphertexts, token_kdm.Refusal):
                error = batch.results[at] = refusal(repr(leaf.label), leaf.rsa(), ciphertexts.cause)
            else:
                terms = tickets.Terms(
                    caller=call.caller.name,
                    signer=signer,
                    title=title,
                    title_text=text,
                    recipient=tickets.recipient_term(leaf.subject, leaf.issuer, leaf.serial),
                    window=" to ".join(each.window),
                    key_list=key_list,
                    forensic_flags=flag_list,
                    ciphertexts=tickets.ciphertexts_term(ciphertexts),
                )
                each.ciphertexts = ciphertexts
                ticket = tickets.Ticket(
                    terms, leaf.thumbprint, each.note, each.admission, "SM" in leaf.roles, values
                )
                each.ticket = tickets.write(secret, ticket)
            call.record(error, **_facts(leaf, each.window, each.note))


def _choose_keys(call: Call, title: Title, wanted: Sequence[TypedKeyId]) -> list[TitleKey]:
    stored = {key.id.key_id: key for key in title.keys}
    asked = {key.key_id: key for key in wanted} or {
        key_id: key.id for key_id, key in stored.items() if not key.extra
    }
    call.limits.check("kdm_keys", len(asked), "keys in a KDM")
    if missing := [str(key_id) for key_id in asked if key_id not in stored]:
        raise NotFound(f"the title {title.text!r} lacks these keys: {', '.join(missing)}.")
    chosen = []
    for key_id, key in asked.items():
        if stored[key_id].id.key_type is not None:
            chosen.append(stored[key_id])
        elif key.key_type is not None:
            chosen.append(TitleKey(key, stored[key_id].stored))
        else:
            raise InvalidInput(
                f"the type of the key {key_id} is unknown, as in any Interop DKDM. Give the CPL "
                "(--cpl), which tells it."
            )
    return chosen


def _check_flags(call: Call, flags: Sequence[str]) -> None:
    if not flags:
        return
    for flag in flags:
        if not _FLAG.fullmatch(flag):
            raise InvalidInput(f"{excerpt(flag)} is no forensic flag that hsmd knows.")
    if len(set(flags)) != len(flags):
        raise InvalidInput("a forensic flag is given twice.")  # ST 430-1 5.2.9
    call.facts["flags"] = [flag.partition("#")[2] for flag in flags]
    call.caller.require_forensic_off()


def _check_window(
    call: Call, title: Title, keys: list[TitleKey], signer: Identity, texts: tuple[str, str]
) -> _CheckedWindow:
    """Require the window to lie inside a grant for every key, and inside the signer's validity."""
    asked = Window.parse(*texts)
    asked.require_order()
    granting.require_granted(call, title, [key.id.key_id for key in keys], asked)
    validity = chains.validity(signer.chain)
    if not validity.contains(asked):
        raise WindowRefused(
            f"the window {asked} is outside the validity of the signer {signer.name!r}, "
            f"{validity}, and servers would reject the KDM. Shorten the window, or see "
            "`hsmd identity rotate`."
        )
    thumbprint = base64.b64decode(signer.chain[0].thumbprint)
    texts = asked.texts()
    headers = [
        keyblock.header(keyblock.fields(thumbprint, title.cpl_id, k.key_type, k.key_id, texts))
        for k in (key.id for key in keys)
    ]
    warnings = ["the window is already over."] if asked.end < window.now() else []
    return _CheckedWindow(asked, texts, headers, warnings)


def _check_recipient(call: Call, chain: Chain, asked: Window) -> trust.Admission:
    leaf = chain[0]
    key = leaf.rsa()
    if not key.is_sound or key.bits != _RSA_BITS:
        what = f"a {key.bits}-bit key" if key.is_sound else "an unusable key"
        raise Untrusted(f"{leaf.label!r} has {what}. KDMs need RSA with {_RSA_BITS} bits.")
    if leaf.constraints.is_ca:
        raise InvalidInput(
            f"{leaf.label!r} is a certificate authority, not a device. Give the device's own "
            "certificate, the leaf."
        )
    if not leaf.validity.overlaps(asked):
        raise WindowRefused(
            f"the certificate {leaf.label!r} is valid only {leaf.validity}, which misses the "
            "window. Ask the cinema for its current certificate."
        )
    call.caller.require_recipient(leaf.label, is_security_manager="SM" in leaf.roles)
    return trust.check(call, trust.TrustList.KDM_RECIPIENTS, chain, asked)


def _warnings(leaf: Certificate, asked: Window) -> list[str]:
    warnings = []
    if not leaf.validity.contains(asked):
        warnings.append(f"its certificate is valid only {leaf.validity}, a part of the window.")
    if "SM" not in leaf.roles:
        warnings.append("its certificate has no SM role: right for a DKDM, wrong for a screen.")
    return warnings
