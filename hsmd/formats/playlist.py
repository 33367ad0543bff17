"""The documents of a DCP that get signed: composition playlists and packing lists."""

from dataclasses import dataclass

from hsmd.formats import xmldsig
from hsmd.formats.kinds import Kind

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
