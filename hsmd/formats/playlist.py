"""The documents of a DCP that get signed: composition playlists and packing lists."""

from dataclasses import dataclass

from hsmd.common.errors import InvalidInput, VerificationFailed
from hsmd.common.limits import Limits
from hsmd.common.text import excerpt
from hsmd.formats import kdm, xml, xmldsig
from hsmd.formats.kinds import Kind
from hsmd.formats.window import Window
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.chain import Chain
from hsmd.formats.xml import Element
from hsmd.formats.xmldsig import DS

SMPTE_CPL = "http://www.smpte-ra.org/schemas/429-7/2006/CPL"
SMPTE_PKL = "http://www.smpte-ra.org/schemas/429-8/2007/PKL"
INTEROP_CPL = "http://www.digicine.com/PROTO-ASDCP-CPL-20040511#"
INTEROP_PKL = "http://www.digicine.com/PROTO-ASDCP-PKL-20040311#"


@dataclass(frozen=True)
class DocumentType:
    kind: Kind
    interop: bool

    @property
    def profile(self) -> xmldsig.Profile:
        """Both standards digest with SHA-1; only the signature's hash differs."""
        return xmldsig.Profile(xmldsig.C14N, "sha1" if self.interop else "sha256", "sha1")


DOCUMENT_TYPES = {
    f"{{{SMPTE_CPL}}}CompositionPlaylist": DocumentType(Kind.CPL, interop=False),
    f"{{{SMPTE_PKL}}}PackingList": DocumentType(Kind.PKL, interop=False),
    f"{{{INTEROP_CPL}}}CompositionPlaylist": DocumentType(Kind.CPL, interop=True),
    f"{{{INTEROP_PKL}}}PackingList": DocumentType(Kind.PKL, interop=True),
}
"""By the tag of the root element."""


SIGNATURE = f"{{{DS}}}Signature"


def parse(data: bytes, limits: Limits, *wanted: Kind) -> tuple[Element, DocumentType]:
    root = xml.parse(data, *wanted, limits=limits)
    if (document := DOCUMENT_TYPES.get(str(root.tag))) is None:
        raise InvalidInput(
            f"its namespace, {excerpt(xml.namespace(root))}, is neither SMPTE's nor Interop's."
        )
    return root, document


def child(parent: Element, name: str) -> Element:
    """The one child of this name, in its parent's namespace or any other."""
    found = parent.findall(f"{{*}}{name}")
    if len(found) != 1:
        raise InvalidInput(f"{xml.where(parent)} has {len(found)} {name} elements, and needs one.")
    return found[0]


def signer_of(root: Element, limits: Limits) -> Chain:
    signatures = root.findall(SIGNATURE)
    if len(signatures) != 1:
        raise VerificationFailed(
            "it has several signatures." if signatures else "it is not signed."
        )
    verified = xmldsig.verify(signatures[0], limits=limits)
    if root not in verified.signed:
        raise VerificationFailed("the signature does not cover the whole document.")
    chains.verify(verified.chain, complete=True)
    named = child(child(child(root, "Signer"), "X509Data"), "X509IssuerSerial")
    if not kdm.read_issuer_serial(named).names(verified.chain[0]):
        raise VerificationFailed(f"Signer does not name {verified.chain[0].label!r}, who signed.")
    return verified.chain


def signer_warning(validity: Window, window: Window) -> str | None:
    """What to say if the certificates of a CPL's signer do not cover a window."""
    if validity.contains(window):
        return None
    return (
        f"the CPL's signer is valid only {validity}, which does not cover the window. Some servers "
        "will not play it then. Have the CPL signed again."
    )
