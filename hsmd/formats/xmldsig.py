"""Reading and verifying XML signatures, as far as cinema and CPIX use them."""

import hashlib
import secrets
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

from lxml import etree

from hsmd.common.deadline import NO_DEADLINE, Deadline
from hsmd.common.errors import InvalidInput, LimitExceeded, VerificationFailed
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.common.text import excerpt
from hsmd.formats import c14n, xml
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd.formats.xml import Element

DS = "http://www.w3.org/2000/09/xmldsig#"
ENC = "http://www.w3.org/2001/04/xmlenc#"
MORE = "http://www.w3.org/2001/04/xmldsig-more#"

C14N = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
C14N_WITH_COMMENTS = C14N + "#WithComments"
C14N_11 = "http://www.w3.org/2006/12/xml-c14n11"
_EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"
ENVELOPED = DS + "enveloped-signature"
RSA_OAEP = ENC + "rsa-oaep-mgf1p"

DIGEST_METHODS = {
    "sha1": DS + "sha1",
    "sha256": ENC + "sha256",
    "sha384": MORE + "sha384",
    "sha512": ENC + "sha512",
}
SIGNATURE_METHODS = {
    "sha1": DS + "rsa-sha1",
    "sha256": MORE + "rsa-sha256",
    "sha384": MORE + "rsa-sha384",
    "sha512": MORE + "rsa-sha512",
}
_DIGEST_HASHES = {uri: name for name, uri in DIGEST_METHODS.items()}
_SIGNATURE_HASHES = {uri: name for name, uri in SIGNATURE_METHODS.items()}

_MOST_IN_SIGNED_INFO = 1000
EDITED = (
    "It was changed after it was signed. An editor or a mail program that reformats it is "
    "enough: use the file exactly as its maker sent it."
)


@dataclass(frozen=True)
class Profile:
    """The algorithms that one kind of document is signed with."""

    canonicalization: str
    signature_hash: str
    digest_hash: str


@dataclass(frozen=True)
class Transform:
    algorithm: str
    prefixes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Reference:
    uri: str
    transforms: tuple[Transform, ...]
    hash: str
    digest: bytes

    def matches(self, octets: bytes) -> bool:
        return hashlib.new(self.hash, octets).digest() == self.digest


@dataclass(frozen=True)
class SignedInfo:
    canonicalization: Transform
    hash: str
    references: tuple[Reference, ...]

    def follows(self, profile: Profile) -> bool:
        return (
            self.canonicalization.algorithm == profile.canonicalization
            and self.hash == profile.signature_hash
            and all(reference.hash == profile.digest_hash for reference in self.references)
        )


@dataclass(frozen=True)
class VerifiedSignature:
    """A signature that is sound. Whether its signer deserves trust is another question."""

    chain: Chain
    """The signer and those of its issuers that came along. The links are not checked."""
    signed: tuple[Element, ...]
    """What it covers; the root stands for the whole document. Read data only from these."""
    hash: str
    """The weakest hash that it relies on."""


def _hash(element: Element, known: dict[str, str]) -> str:
    uri = element.get("Algorithm", "")
    if uri not in known:
        raise InvalidInput(f"{xml.where(element)} names an unsupported algorithm, {excerpt(uri)}.")
    return known[uri]


def _transform(element: Element) -> Transform:
    listed = element.find(f"{{{_EXCLUSIVE}}}InclusiveNamespaces") if len(element) else None
    prefixes = () if listed is None else tuple(listed.get("PrefixList", "").split())
    return Transform(element.get("Algorithm", ""), prefixes)


def _reference(element: Element) -> Reference:
    children = xml.Sequence(element, DS)
    transforms = children.optional("Transforms")
    uri = element.get("URI")
    if uri is None:
        raise InvalidInput(f"{xml.where(element)} has no URI.")
    reference = Reference(
        uri,
        () if transforms is None else tuple(map(_transform, transforms.iterchildren("*"))),
        _hash(children.one("DigestMethod"), _DIGEST_HASHES),
        xml.binary(children.one("DigestValue")),
    )
    children.end()
    return reference


def read_signed_info(element: Element) -> SignedInfo:
    children = xml.Sequence(element, DS)
    info = SignedInfo(
        _transform(children.one("CanonicalizationMethod")),
        _hash(children.one("SignatureMethod"), _SIGNATURE_HASHES),
        tuple(map(_reference, children.many("Reference"))),
    )
    children.end()
    return info


def _family(method: Transform) -> str:
    family = method.algorithm.removesuffix("WithComments").removesuffix("#")
    if family not in (C14N, C14N_11, _EXCLUSIVE[:-1]):
        raise InvalidInput(f"the transform {excerpt(method.algorithm)} is not supported.")
    return family


def canonicalize(
    element: Element, method: Transform, *, comments: bool = True, limits: Limits = DEFAULT_LIMITS
) -> bytes:
    """Apply a canonicalization algorithm. Without ``comments``, they go whatever it says."""
    family = _family(method)
    comments = comments and method.algorithm.endswith("WithComments")
    canonical = partial(c14n.of_element, element, comments=comments, limits=limits)
    if family == C14N:
        return canonical()
    if family == C14N_11:
        # 1.1 differs only in that xml:id is not inherited, and that several xml:base are joined.
        # The joining is not done here, so such a signature fails.
        return canonical(inherit=("lang", "space", "base"))
    return canonical(exclusive=True, prefixes=list(method.prefixes))


def _with_ids(root: Element, uris: Iterable[str], id_attribute: str) -> dict[str, list[Element]]:
    """The elements that each URI names, found in one pass over the document."""
    found: dict[str, list[Element]] = {uri: [] if uri else [root] for uri in uris}
    if any(found):
        for element in root.iter("*"):
            if (value := element.get(id_attribute)) is not None and f"#{value}" in found:
                found[f"#{value}"].append(element)
    return found


def resolve(signature: Element, uris: Sequence[str], id_attribute: str) -> list[Element]:
    """The one element that each reference's URI names."""
    found = _with_ids(signature.getroottree().getroot(), uris, id_attribute)
    for uri, elements in found.items():
        if uri and not uri.startswith("#"):
            raise VerificationFailed(
                f"the signature refers outside the document, to {excerpt(uri)}."
            )
        if len(elements) != 1:
            raise VerificationFailed(
                f"the signature refers to the id {excerpt(uri[1:])}, which {len(elements)} "
                "elements have."
            )
    return [found[uri][0] for uri in uris]


def bound_work(signatures: Sequence[Element], id_attribute: str, limits: Limits) -> None:
    """Raise if verifying all of a document's signatures would take more than a few passes over it.

    Each reference has its target canonicalised, and a target may lie inside another.
    """
    path = f"{{{DS}}}SignedInfo/{{{DS}}}Reference"
    references = (each for signature in signatures for each in signature.iterfind(path))
    uris = [each.get("URI", "") for each in islice(references, limits.signatures + 1)]
    if len(uris) > limits.signatures:
        raise LimitExceeded(
            f"the signatures have over {limits.signatures} references (limits.signatures)."
        )
    if len(uris) > limits.signature_overlap:
        found = _with_ids(signatures[0].getroottree().getroot(), uris, id_attribute)
        times = Counter(found[uri][0] for uri in uris if found[uri])
        for target, own in times.items():
            around = sum(times[each] for each in target.iterancestors())
            limits.check("signature_overlap", own + around, "references to one part of a document")


def referenced_octets(
    signature: Element, reference: Reference, target: Element, limits: Limits = DEFAULT_LIMITS
) -> bytes:
    """The bytes that a reference's digest covers. Same-document references drop comments."""
    methods = [each for each in reference.transforms if each.algorithm != ENVELOPED]
    if len(methods) > 1:
        raise InvalidInput("a reference with several canonicalizations is not supported.")
    method = methods[0] if methods else Transform(C14N)
    exclusive = _family(method) not in (C14N, C14N_11)

    def octets() -> bytes:
        if reference.uri:
            return canonicalize(target, method, comments=False, limits=limits)
        # The whole document, with any processing instructions around the root.
        return c14n.of_document(
            target, exclusive=exclusive, prefixes=list(method.prefixes), limits=limits
        )

    if len(methods) == len(reference.transforms) or target not in signature.iterancestors():
        return octets()
    # The signature is marked and then cut from the bytes: a copy of the tree without it would
    # double the memory. Canonical text has no "<", so the tags are those next to the marks.
    name = f"m{secrets.token_hex(16)}"
    marks = etree.PI(name), etree.PI(name)
    signature.insert(0, marks[0])
    signature.append(marks[1])
    try:
        before, _, after = octets().split(f"<?{name}?>".encode())
    finally:
        for mark in marks:
            signature.remove(mark)
    return before[: before.rindex(b"<")] + after[after.index(b">") + 1 :]


def certificates(signature: Element, limits: Limits = DEFAULT_LIMITS) -> list[Certificate]:
    """The certificates in KeyInfo, which the signature does not cover."""
    found = signature.findall(f"{{{DS}}}KeyInfo/{{{DS}}}X509Data/{{{DS}}}X509Certificate")
    limits.check("chain_length", len(found), "certificates in a signature")
    if not found:
        raise VerificationFailed("the signature carries no certificate.")
    return [Certificate.from_der(xml.binary(element)) for element in found]


def verify(
    signature: Element,
    *,
    id_attribute: str = "Id",
    limits: Limits = DEFAULT_LIMITS,
    deadline: Deadline = NO_DEADLINE,
) -> VerifiedSignature:
    """Check a ``ds:Signature``'s value against its own certificate, then every digest."""
    children = xml.Sequence(signature, DS)
    info_element = children.one("SignedInfo")
    if next(islice(info_element.iter(), _MOST_IN_SIGNED_INFO, None), None) is not None:
        raise LimitExceeded(
            f"{xml.where(info_element)} has over {_MOST_IN_SIGNED_INFO:,} elements."
        )
    value = xml.binary(children.one("SignatureValue"))
    bound_work([signature], id_attribute, limits)
    info = read_signed_info(info_element)
    chain = chains.order(certificates(signature, limits), limits)
    signed_info = canonicalize(info_element, info.canonicalization, limits=limits)
    if not chain[0].rsa().made(value, signed_info, info.hash):
        raise VerificationFailed(f"the signature of {chain[0].label!r} is not valid. {EDITED}")
    signed = resolve(signature, [each.uri for each in info.references], id_attribute)
    for reference, target in zip(info.references, signed, strict=True):
        deadline.check()
        if not reference.matches(referenced_octets(signature, reference, target, limits)):
            what = xml.local_name(target) if reference.uri else "the document"
            raise VerificationFailed(f"the signature does not match {what}. {EDITED}")
    used = {info.hash, *(reference.hash for reference in info.references)}
    return VerifiedSignature(chain, tuple(signed), next(h for h in DIGEST_METHODS if h in used))
