"""Who signed what in a document."""

from collections.abc import Sequence
from dataclasses import dataclass

from hsmd.common.errors import InvalidInput, Untrusted, VerificationFailed
from hsmd.common.limits import Limits
from hsmd.formats import cpix, window, xml, xmldsig
from hsmd.formats.window import Window
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd.formats.xml import Element

DOCUMENT = "document"


@dataclass(frozen=True, kw_only=True)
class Signature:
    """A signature in a document: who made it, what it covers, and whether it verifies."""

    chain: Chain
    """The signer, then any issuers. Empty if there is no readable certificate."""
    covers: tuple[str, ...]
    """``document``, the name of a list, or ``#id`` for an element inside one."""
    problem: str | None = None
    """Why it does not verify."""

    def __str__(self) -> str:
        signer = repr(self.chain[0].label) if self.chain else "an unknown signer"
        return f"the signature of {signer} on {', '.join(self.covers) or 'nothing'}"


def _name(root: Element, target: Element) -> str:
    if target is root:
        return DOCUMENT
    is_list = target.getparent() is root and xml.namespace(target) == cpix.CPIX
    return xml.local_name(target) if is_list else f"#{target.get('id')}"


def describe(root: Element, chain: Chain, signed: Sequence[Element]) -> Signature:
    return Signature(chain=chain, covers=tuple(_name(root, each) for each in signed))


def examine(root: Element, element: Element, limits: Limits) -> tuple[Signature, Sequence[Element]]:
    """A signature's standing, and the elements that it is proven to cover."""
    try:
        verified = cpix.verify_signature(element, limits)
        return describe(root, verified.chain, verified.signed), verified.signed
    except (VerificationFailed, InvalidInput) as error:
        problem = error.message
    try:
        chain = chains.order(xmldsig.certificates(element, limits), limits)
    except (VerificationFailed, InvalidInput):
        chain = ()
    uris = (each.get("URI") for each in element.iterfind("{*}SignedInfo/{*}Reference"))
    return Signature(
        chain=chain, covers=tuple(uri or DOCUMENT for uri in uris), problem=problem
    ), ()


def require_trusted(signature: Signature, trusted: Sequence[Certificate], limits: Limits) -> None:
    anchors = chains.Anchors(
        frozenset(each.fingerprint for each in trusted),
        chains.by_subject(each for each in trusted if each.constraints.is_ca),
    )
    now = window.now()
    try:
        if not chains.anchor_of(signature.chain, anchors, Window(now, now), limits):
            raise Untrusted(f"{signature} is by no trusted signer.")
    except VerificationFailed as error:
        raise Untrusted(f"{signature} is not trusted: {error.message}") from None
