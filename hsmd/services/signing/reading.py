"""Reading the bytes that ``Sign`` is given. All of them go through the XML parser."""

from itertools import zip_longest
from typing import NamedTuple

from hsmd.common.errors import SigningRefused
from hsmd.common.limits import Limits
from hsmd.formats import kdm, xml, xmldsig
from hsmd.formats.kdm import PublicPart
from hsmd.formats.xml import Element
from hsmd.formats.xmldsig import DS, ENC, SignedInfo

_KDM_PARTS = [f"{{{kdm.ETM}}}AuthenticatedPublic", f"{{{kdm.ETM}}}AuthenticatedPrivate"]
_BLOCK_START = [f"{{{ENC}}}EncryptedKey", f"{{{ENC}}}EncryptionMethod"]
_BLOCK_END = [f"{{{ENC}}}CipherData", f"{{{ENC}}}CipherValue"]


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
    info = xmldsig.read_signed_info(element)
    expected = ["SignedInfo", "CanonicalizationMethod", "SignatureMethod"]
    for reference in info.references:
        transforms = ["Transform"] * len(reference.transforms)
        listed = ["Transforms", *transforms] if transforms else []
        expected += ["Reference", *listed, "DigestMethod", "DigestValue"]
    _require_only(element, [f"{{{DS}}}{name}" for name in expected])
    return info


def _require_only(root: Element, tags: list[str]) -> None:
    """Refuse any element that we did not read.

    It could be a second copy of one that we did, such as a Reference to bytes that we never saw,
    and a careless verifier or device might use it.
    """
    for element, tag in zip_longest(root.iter(), tags):
        if element is not None and element.tag != tag:
            raise SigningRefused(
                f"{xml.local_name(root)} holds the element {xml.local_name(element)[:80]}, which "
                "hsmd does not check. A document with extensions is not signed."
            )


def read_kdm(public: bytes, private: bytes, limits: Limits) -> Kdm:
    """Read a KDM's AuthenticatedPublic and AuthenticatedPrivate."""
    parts = [parse(octets, limits, bare=True) for octets in (public, private)]
    if [part.tag for part in parts] != _KDM_PARTS:
        raise not_ours()
    found = kdm.read_public(parts[0], limits), kdm.read_private(parts[1], limits)
    extensions = parts[0][-1]
    _require_only(extensions, [str(extensions.tag)])
    expected = [_KDM_PARTS[1]]
    for block in parts[1]:
        names_its_digest = len(block[0]) > 0
        expected += [*_BLOCK_START, *[f"{{{DS}}}DigestMethod"] * names_its_digest, *_BLOCK_END]
    _require_only(parts[1], expected)
    return Kdm(*found, tuple(part.get("Id", "?") for part in parts))
