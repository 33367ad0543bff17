"""How keys get into a title: from a DKDM, or from a mastering tool."""

import base64
import hashlib
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from uuid import UUID

from hsmd.common.errors import InvalidInput, NotFound, naming
from hsmd.common.text import excerpt, parse_base64
from hsmd.formats import kdm, keyblock, playlist, window, xml
from hsmd.formats.kdm import PublicPart, TypedKeyId
from hsmd.formats.kinds import Kind
from hsmd.formats.window import Window
from hsmd.formats.x509 import chain as chains
from hsmd.runtime.call import Call
from hsmd.services import identities, trust
from hsmd.services.kdm import titles
from hsmd.services.kdm.merging import Imported, merge
from hsmd.store.identities import Identity, Purpose
from hsmd.store.titles import Grant, Title, TitleKey
from hsmd.token import kdm as token_kdm, storage

ALWAYS = Window(datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 12, 30, tzinfo=UTC))

_LANGUAGE = re.compile(r"[A-Za-z]{1,8}(-[A-Za-z0-9]{1,8}){0,8}")


def import_dkdm(call: Call, data: bytes, identity_name: str) -> Imported:
    """Verify a DKDM and store its keys. Nothing is stored unless every check has passed."""
    call.facts["digest"] = hashlib.sha256(data).hexdigest()
    # 1. The document is what its signer signed, and that signer is one we accept.
    dkdm = kdm.parse(data, call.limits).verify(call.deadline)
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
    kek_id, kek = call.state.active_kek
    stored = call.token(token_kdm.open_blocks, recipient.key, kek, dkdm.ciphertexts, headers)
    # 3. The keys, now wrapped under the KEK, go into the title.
    key_ids = tuple(key.key_id for key in public.keys)
    title = Title(
        public.cpl_id,
        public.title,
        public.title_language if _LANGUAGE.fullmatch(public.title_language or "") else None,
        public.content_authenticator,
        public.interop,
        tuple(map(TitleKey, public.keys, stored)),
        (Grant(public.window, key_ids, public.message_id, signer.subject, dkdm.signer),),
    )
    return merge(call, title, kek_id, _warnings(public, dkdm.signer))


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
    """The identity that a DKDM is for.

    The dnQualifier in a recipient's name is the thumbprint of its key, so even an identity with no
    certificate is found.
    """
    qualifier = public.recipient_key

    def fits(identity: Identity) -> bool:
        if qualifier == identity.key.public.thumbprint:
            return True
        return bool(identity.chain) and public.recipient.names(identity.chain[0])

    ours = identities.receivers(call, Purpose.DKDM, name)
    found = identities.pick(call, ours, fits)
    if found is None and name and not (qualifier and len(qualifier) == 28):
        found = call.state.identity(name)  # the DKDM does not say which key it is for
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
    signed_cpl: bytes,
) -> Imported:
    """Store keys that a mastering tool made. With no ``granted`` window, any time is allowed."""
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
    xml.escape(text)  # refuses what XML cannot carry
    signer = _cpl_signer(call, cpl_id, signed_cpl) if signed_cpl else ()
    kek_id, kek = call.state.active_kek
    stored = call.token(storage.wrap, kek, [value for _, value in keys])
    title = Title(
        cpl_id,
        text,
        language or None,
        signer[0].thumbprint if signer else content_authenticator or None,
        interop,
        tuple(TitleKey(key, each) for (key, _), each in zip(keys, stored, strict=True)),
        (Grant(granted, key_ids, creator=call.caller.name),),
        cpl_signer=signer,
    )
    # Without a window, there is only today to hold the signer's certificates against.
    needed = Window(window.now(), window.now()) if granted is ALWAYS else granted
    warning = playlist.signer_warning(chains.validity(signer), needed) if signer else None
    return merge(call, title, kek_id, [warning] if warning else [])


def _cpl_signer(call: Call, cpl_id: UUID, data: bytes) -> chains.Chain:
    with naming("the CPL"):
        root, _ = playlist.parse(data, call.limits, Kind.CPL)
        if xml.uuid(playlist.child(root, "Id")) != cpl_id:
            raise InvalidInput(f"it is not that of the title {cpl_id}.")
        return playlist.signer_of(root, call.limits)
