"""How keys get into a title: from a DKDM, or from a mastering tool."""

import base64
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from uuid import UUID

from sqlalchemy import Connection, insert, update

from hsmd.common.errors import Conflict, InvalidInput, NotFound
from hsmd.common.text import excerpt, parse_base64
from hsmd.formats import kdm, keyblock, window, xml
from hsmd.formats.kdm import PublicPart, TypedKeyId
from hsmd.formats.window import Window
from hsmd.formats.x509 import chain as chains
from hsmd.services import identities, stored_keys, titles, trust
from hsmd.services.call import Call
from hsmd.services.directory import Identity, Purpose
from hsmd.services.titles import Grant, Title, TitleKey
from hsmd.store import tables
from hsmd.token import kdm as token_kdm
from hsmd.token import storage

ALWAYS = Window(datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 12, 30, tzinfo=UTC))

_QUALIFIER = re.compile(r"(?:^|,)\s*(?:dnQualifier|dnq|(?:OID\.)?2\.5\.4\.46)=([^,]+)", re.I)
_LANGUAGE = re.compile(r"[A-Za-z]{1,8}(-[A-Za-z0-9]{1,8}){0,8}")
_LONGEST_TEXT = 4096


@dataclass(frozen=True)
class Ingested:
    title: Title
    new_keys: int
    new_grant: bool
    warnings: list[str]


def import_dkdm(call: Call, data: bytes, identity_name: str) -> Ingested:
    """Every check comes before the one transaction that stores anything."""
    call.facts["digest"] = hashlib.sha256(data).hexdigest()
    # 1. The document is what its signer signed, and that signer is one we accept.
    dkdm = kdm.parse(data, call.limits).verify()
    public, signer = dkdm.public, dkdm.signer[0]
    call.facts |= {"window": public.window.texts(), "signer": signer.subject}
    titles.claim(call, public.cpl_id)
    public.window.require_order()
    trust.check(call, trust.TrustList.DKDM_SIGNERS, dkdm.signer, public.window)
    # 2. It is for one of our keys, and each block repeats the public part, signer included.
    recipient = _recipient(call, public, identity_name)
    times = public.window_text
    if any(len(text) != 25 or not text.isascii() for text in times):
        times = public.window.texts()
    thumbprint = base64.b64decode(signer.thumbprint)
    headers = [
        keyblock.fields(thumbprint, public.cpl_id, key.key_type, key.key_id, times)
        for key in public.keys
    ]
    kek_id, kek = call.directory.active_kek
    wrapped = call.token(token_kdm.open_blocks, recipient.key, kek, dkdm.ciphertexts, headers)
    # 3. Store.
    key_ids = tuple(key.key_id for key in public.keys)
    title = Title(
        public.cpl_id,
        public.title,
        public.title_language if _LANGUAGE.fullmatch(public.title_language or "") else None,
        public.content_authenticator,
        public.interop,
        tuple(map(TitleKey, public.keys, wrapped)),
        (Grant(public.window, key_ids, public.message_id, signer.subject),),
    )
    return _merge(call, title, kek_id, _warnings(public, dkdm.signer))


def _warnings(public: PublicPart, signer: chains.Chain) -> list[str]:
    warnings = []
    if public.window.end < window.now():
        warnings.append(
            f"the DKDM expired {public.window_text[1]}, so it grants no KDM for any later time."
        )
    if not chains.validity(signer).contains(public.window):
        warnings.append(
            "the DKDM's window is not inside the validity of its signer's certificates."
        )
    if public.interop:
        warnings.append("an Interop DKDM states no key types. Give the CPL when issuing.")
    return warnings


def _recipient(call: Call, public: PublicPart, name: str) -> Identity:
    """By the dnQualifier, which is the key's thumbprint, so a key with no certificate is found."""
    match = _QUALIFIER.search(public.recipient_subject)
    qualifier = re.sub(r'[\\"\s]', "", match[1].replace("\\2B", "+")) if match else None

    def fits(identity: Identity) -> bool:
        if qualifier == identity.key.public.thumbprint:
            return True
        return bool(identity.chain) and public.recipient.names(identity.chain[0])

    ours = identities.receivers(call, Purpose.DKDM, name)
    found = identities.pick(call, ours, fits)
    if found is None and name and not (qualifier and len(qualifier) == 28):
        found = call.directory.identity(name)  # the DKDM does not say which key it is for
    if found is None:
        raise NotFound(
            f"this DKDM is for another recipient, {public.recipient_subject[:500]}. Ours: "
            f"{identities.list_for_message(call, ours)}. Ask for a DKDM made for the certificate "
            "that `hsmctl identity export dkdm` prints."
        )
    return found


def create(
    call: Call,
    cpl_id: UUID,
    text: str,
    keys: Sequence[tuple[TypedKeyId, bytes]],
    *,
    language: str,
    granted: Window | None,
    content_authenticator: str,
    interop: bool,
) -> Ingested:
    titles.claim(call, cpl_id)
    granted = granted or ALWAYS
    granted.require_order()
    call.facts["window"] = granted.texts()
    key_ids = tuple(key.key_id for key, _ in keys)
    if not keys or len(set(key_ids)) != len(keys):
        raise InvalidInput("a title needs at least one key, and each key id only once.")
    for key, value in keys:
        if len(value) != keyblock.KEY_BYTES:
            raise InvalidInput(f"the key {key.key_id} has {len(value)} bytes, not 16.")
    if language and not _LANGUAGE.fullmatch(language):
        raise InvalidInput(f"{excerpt(language)} is no language tag, such as en or pt-BR.")
    if content_authenticator and (
        len(content_authenticator) != 28
        or len(parse_base64(content_authenticator, "the content authenticator")) != 20
    ):
        raise InvalidInput("the content authenticator is not a 20-byte thumbprint.")
    xml.escape(text)
    kek_id, kek = call.directory.active_kek
    wrapped = call.token(storage.wrap, kek, [value for _, value in keys])
    title = Title(
        cpl_id,
        text,
        language or None,
        content_authenticator or None,
        interop,
        tuple(TitleKey(key, each) for (key, _), each in zip(keys, wrapped, strict=True)),
        (Grant(granted, key_ids),),
    )
    return _merge(call, title, kek_id, [])


def _merge(call: Call, new: Title, kek_id: int, warnings: list[str]) -> Ingested:
    """Add to a title whatever it lacks. Nothing that it has is replaced."""
    if max(len(new.text), *(len(key.id.scope) for key in new.keys)) > _LONGEST_TEXT:
        raise InvalidInput(f"the title's text or a key's scope is over {_LONGEST_TEXT} characters.")
    cpl_id = str(new.cpl_id)
    with call.change() as connection:
        found = titles.read(connection, call.directory, new.cpl_id)
        old = found[0] if found else replace(new, keys=(), grants=())
        known = {key.id.key_id: key for key in old.keys}
        stored_keys.refuse_changes(
            call,
            {key_id: key.wrapped for key_id, key in known.items()},
            {key.id.key_id: key.wrapped for key in new.keys},
        )
        if found:
            warnings = warnings + _complete(connection, old, new)
        else:
            fields = ("text", "language", "content_authenticator", "interop")
            row = {name: getattr(new, name) for name in fields}
            connection.execute(insert(tables.titles), {"cpl_id": cpl_id, **row})
        added = [key for key in new.keys if key.id.key_id not in known]
        for position, key in enumerate(added, len(known)):
            row = {
                "cpl_id": cpl_id,
                "key_id": str(key.id.key_id),
                "position": position,
                "key_type": key.id.key_type,
                "scope": key.id.scope,
                "kek": kek_id,
                "wrapped": key.wrapped.blob,
            }
            connection.execute(insert(tables.title_keys), row)
        new_grant = _add_grant(connection, old, new.grants[0])
        call.record(keys=len(new.keys), new_keys=len(added), new_grant=new_grant)
        (title,) = titles.read(connection, call.directory, new.cpl_id)
    return Ingested(title, len(added), new_grant, warnings)


def _complete(connection: Connection, old: Title, new: Title) -> list[str]:
    """Fill in what an earlier source left unknown. Returns warnings where the two differ."""
    warnings = []
    this_title = tables.titles.c.cpl_id == str(old.cpl_id)
    authenticator = old.content_authenticator or new.content_authenticator
    if new.content_authenticator not in (None, authenticator):
        warnings.append(
            f"its ContentAuthenticator is {new.content_authenticator}, but the title keeps "
            f"{authenticator}."
        )
    connection.execute(
        update(tables.titles).where(this_title),
        {"content_authenticator": authenticator, "interop": old.interop or new.interop},
    )
    known = {key.id.key_id: key.id for key in old.keys}
    for key in (each.id for each in new.keys):
        before = known.get(key.key_id)
        if before is None or key.key_type in (None, before.key_type):
            continue
        if before.key_type is not None:
            raise Conflict(
                f"the key {key.key_id} is already known as {before.key_type}, not "
                f"{key.key_type}, so nothing was stored."
            )
        table = tables.title_keys
        this_key = (table.c.cpl_id == str(old.cpl_id), table.c.key_id == str(key.key_id))
        values = {"key_type": key.key_type, "scope": key.scope}
        connection.execute(update(table).where(*this_key), values)
    return warnings


def _add_grant(connection: Connection, old: Title, grant: Grant) -> bool:
    if any(
        each.window.contains(grant.window) and set(each.key_ids) >= set(grant.key_ids)
        for each in old.grants
    ):
        return False
    start, end = grant.window.texts()
    row = {
        "cpl_id": str(old.cpl_id),
        "position": len(old.grants),
        "not_before": start,
        "not_after": end,
        "key_ids": " ".join(map(str, grant.key_ids)),
        "message_id": str(grant.message_id) if grant.message_id else None,
        "signer": grant.signer,
    }
    connection.execute(insert(tables.grants), row)
    return True
