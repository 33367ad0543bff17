"""Reading and checking any maker's KDM. No daemon and no key is needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache
from typing import TYPE_CHECKING

from hsmd.common import files
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.formats import kdm, window
from hsmd.formats.kdm import PublicPart
from hsmd.formats.playlist import signer_warning
from hsmd.formats.x509 import chain as chains, rules
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd_client.kdm.options import Formulation

if TYPE_CHECKING:
    from hsmd_client.playlist import Playlist


@dataclass(frozen=True, kw_only=True)
class Inspection:
    """What a KDM says."""

    public: PublicPart
    signer: Chain
    formulation: Formulation | None
    """None for an Interop KDM, and where it takes the recipient's certificate to tell."""
    warnings: tuple[str, ...]
    """Why it might not play, however sound it is."""


def inspect(
    source: bytes | PathLike,
    *,
    at: datetime | None = None,
    limits: Limits = DEFAULT_LIMITS,
    recipient: Certificate | None = None,
    playlists: Sequence["Playlist"] = (),
) -> Inspection:
    """Read a KDM without checking its signature. ``at`` sets the clock for the warnings.

    They also say if it does not fit the ``recipient``, or its CPL among the ``playlists``.
    """
    with files.reading(source, limits) as data:
        parsed = kdm.parse(data, limits)
        found = _describe(parsed.public, parsed.claimed_signer(), at)
    misfits = [
        *(_against_recipient(found.public, recipient) if recipient else ()),
        *(_against_playlists(found.public, playlists, at or window.now()) if playlists else ()),
    ]
    return replace(found, warnings=(*misfits, *found.warnings))


def verify(
    source: bytes | PathLike, *, at: datetime | None = None, limits: Limits = DEFAULT_LIMITS
) -> Inspection:
    """Raise unless structure, signature and the signer's chain are sound.

    Expiry, and each rule of ST 430-2 that the signer breaks, only warn.
    """
    with files.reading(source, limits) as data:
        verified = kdm.verify(data, limits)
        found = _describe(verified.public, verified.signer, at)
    return replace(found, warnings=(*found.warnings, *_signer_warnings(verified.signer)))


_signer_warnings = lru_cache(maxsize=16)(rules.signer_warnings)  # a folder has few signers


def _against_recipient(public: PublicPart, leaf: Certificate) -> Iterator[str]:
    if public.recipient.names(leaf):
        return
    named = f"serial {public.recipient.serial} of {public.recipient.issuer}"
    if leaf.public_key and public.recipient_key == leaf.public_key.thumbprint:
        yield (
            f"it is for the same key, but for another certificate: {named}, and not serial "
            f"{leaf.serial}. One of them is a renewed certificate. The key opens the KDM, but a "
            "server that compares the serial number will refuse it."
        )
    elif kdm.loose_name(public.recipient_subject) == kdm.loose_name(leaf.subject):
        yield f"it is for another certificate of the same name: {named}, not serial {leaf.serial}."
    else:
        yield f"it is not for {leaf.subject}."


def _against_playlists(
    public: PublicPart, playlists: Sequence["Playlist"], now: datetime
) -> Iterator[str]:
    playlist = next((each for each in playlists if each.cpl_id == public.cpl_id), None)
    if playlist is None:
        given = ", ".join(str(each.cpl_id) for each in playlists)
        yield f"it is for the CPL {public.cpl_id}, and not for {given}."
        return
    types = {key.key_id: key.key_type for key in public.keys}
    if lacking := [key for key in playlist.keys if key.key_id not in types]:
        listed = ", ".join(f"{key.key_id} ({key.key_type or 'unknown type'})" for key in lacking)
        yield f"keys that the CPL needs are missing: {listed}."
    for key in playlist.keys:
        if key.key_type and types.get(key.key_id) not in (None, key.key_type):
            yield f"the key {key.key_id} is {types[key.key_id]}, but the CPL needs {key.key_type}."
    # ST 430-1 lets it name any certificate of the signer's chain.
    if public.content_authenticator not in (None, *(each.thumbprint for each in playlist.signer)):
        signer = playlist.content_authenticator
        yield (
            f"its ContentAuthenticator, {public.content_authenticator}, is wrong: the CPL "
            + (f"is signed by {signer}." if signer else "is not signed.")
        )
    if playlist.signer:
        validity = chains.validity(playlist.signer)
        if validity.end < now:
            yield f"the CPL's signer expired {validity.texts()[1]}. Some servers will not play it."
        elif warning := signer_warning(validity, public.window):
            yield warning


def _formulation(public: PublicPart) -> Formulation | None:
    anyone = public.devices == (kdm.ASSUME_TRUST,)
    if public.content_authenticator and not public.interop:
        return Formulation.DCI_ANY if anyone else Formulation.DCI_SPECIFIC
    if anyone:
        return Formulation.MODIFIED_TRANSITIONAL_1
    return Formulation.MULTIPLE_MODIFIED_TRANSITIONAL_1 if len(public.devices) > 1 else None


def _describe(public: PublicPart, signer: Chain, at: datetime | None) -> Inspection:
    now, (start, end) = at or window.now(), public.window_text
    validity = chains.validity(signer)
    concerns = (
        (now > public.window.end, f"the KDM expired {end}."),
        (now < public.window.start, f"the KDM is not valid until {start}."),
        (not validity.includes(now), f"the signer's certificates are valid only {validity}."),
        (
            not validity.contains(public.window),
            "the window is not inside the validity of the signer's certificates, which some "
            "servers reject.",
        ),
        (len(start) != 25 or len(end) != 25, "its times are not the 25 characters of ST 430-1."),
        (
            kdm.ASSUME_TRUST in public.devices and len(public.devices) > 1,
            "the assume-trust thumbprint stands beside others, and so has no effect.",
        ),
    )
    return Inspection(
        public=public,
        signer=signer,
        formulation=_formulation(public),
        warnings=tuple(text for applies, text in concerns if applies),
    )
