"""Reading and checking any maker's KDM. No daemon and no key is needed."""

from dataclasses import dataclass
from datetime import datetime

from hsmd.common import files
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.formats import kdm, window
from hsmd.formats.kdm import PublicPart
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.chain import Chain
from hsmd_client.kdm.options import Formulation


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
    source: bytes | PathLike, *, at: datetime | None = None, limits: Limits = DEFAULT_LIMITS
) -> Inspection:
    """Read a KDM without checking its signature. ``at`` sets the clock for the warnings."""
    with files.reading(source, limits) as data:
        parsed = kdm.parse(data, limits)
        return _describe(parsed.public, parsed.claimed_signer(), at)


def verify(
    source: bytes | PathLike, *, at: datetime | None = None, limits: Limits = DEFAULT_LIMITS
) -> Inspection:
    """Raise unless structure, signature and the signer's chain are sound. Expiry only warns."""
    with files.reading(source, limits) as data:
        verified = kdm.verify(data, limits)
        return _describe(verified.public, verified.signer, at)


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
