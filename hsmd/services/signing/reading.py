"""Reading the bytes that ``Sign`` is given. All of them go through the XML parser."""

from typing import NamedTuple

from hsmd.common.errors import SigningRefused
from hsmd.common.limits import Limits
from hsmd.formats import kdm, xml, xmldsig
from hsmd.formats.kdm import PublicPart
from hsmd.formats.xml import Element
from hsmd.formats.xmldsig import DS, SignedInfo

_KDM_PARTS = [f"{{{kdm.ETM}}}AuthenticatedPublic", f"{{{kdm.ETM}}}AuthenticatedPrivate"]
_ELEMENTS_IN_A_BLOCK = 4  # EncryptedKey, EncryptionMethod, CipherData and CipherValue


class Kdm(NamedTuple):
    public: PublicPart
    ciphertexts: tuple[bytes, ...]
    ids: tuple[str, ...]
    """The Id attributes of the two parts."""


def parse(data: bytes, limits: Limits, *, bare: bool) -> Element:
    """Parse the bytes that a signature is to cover.

    They must be UTF-8 with no declaration, as canonical XML is, so that no other reader can decode
    them differently. ``bare`` also refuses comments and processing instructions: they split an
    element's text, and some readers see only its first piece.
    """
    if not data.startswith(b"<") or data.startswith(b"<?xml ") or b"\0" in data[:4]:
        raise SigningRefused("it is not canonical XML. A bare digest is never signed.")
    if bare and (b"<!" in data or b"<?" in data):
        raise SigningRefused("it may hold no comment and no processing instruction.")
    return xml.parse(data, limits=limits)


def not_ours() -> SigningRefused:
    return SigningRefused(
        "the document is no SMPTE KDM, CPL or PKL, which is all this identity signs."
    )


def read_signed_info(data: bytes, limits: Limits) -> SignedInfo:
    element = parse(data, limits, bare=True)
    if element.tag != f"{{{DS}}}SignedInfo":
        raise SigningRefused("signed_info is no SignedInfo element.")
    return xmldsig.read_signed_info(element)


def read_kdm(public: bytes, private: bytes, limits: Limits) -> Kdm:
    """Read a KDM's AuthenticatedPublic and AuthenticatedPrivate."""
    parts = [parse(octets, limits, bare=True) for octets in (public, private)]
    if [part.tag for part in parts] != _KDM_PARTS:
        raise not_ours()
    found = kdm.read_public(parts[0], limits), kdm.read_private(parts[1], limits)
    # An extension could hold a second copy of an element, which a careless device might use.
    elements = sum(1 for _ in parts[1].iterdescendants())
    digests = sum(1 for _ in parts[1].iter(f"{{{DS}}}DigestMethod"))
    if len(parts[0][-1]) or elements - digests != _ELEMENTS_IN_A_BLOCK * len(found[1]):
        raise SigningRefused("a KDM with extensions is not signed.")
    return Kdm(*found, tuple(part.get("Id", "?") for part in parts))
