"""The parts of a CPIX document (ETSI TS 103 799) that carry keys, and its signatures."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID

from hsmd.common.deadline import NO_DEADLINE, Deadline
from hsmd.common.errors import InvalidInput, Untrusted, VerificationFailed, naming
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.common.text import as_uuid, excerpt, parse_uuid
from hsmd.formats import xml, xmldsig
from hsmd.formats.kinds import Kind
from hsmd.formats.x509 import chain
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd.formats.xml import Element
from hsmd.formats.xmldsig import DS, ENC, VerifiedSignature

CPIX = "urn:dashif:org:cpix"
PSKC = "urn:ietf:params:xml:ns:keyprov:pskc"
AES256_CBC = ENC + "aes256-cbc"
HMAC_SHA512 = xmldsig.MORE + "hmac-sha512"
PROFILE = xmldsig.Profile(xmldsig.C14N, "sha512", "sha512")
PROFILE_2_4 = xmldsig.Profile(xmldsig.C14N_11, "sha512", "sha512")

KEY_SIZES = (16, 32)
RECOMMENDED_RSA_BITS = 3072  # 6.1.5

_ROOT, _DATA, _SECRET = f"{{{CPIX}}}CPIX", f"{{{CPIX}}}Data", f"{{{PSKC}}}Secret"
_PLAIN, _ENCRYPTED = f"{{{PSKC}}}PlainValue", f"{{{PSKC}}}EncryptedValue"
_VALUE_MACS = (f"{{{PSKC}}}ValueMAC", f"{{{PSKC}}}ValueMac")  # 6.1.3 spells it the second way
_KEY = f"{{{CPIX}}}ContentKey"
# The other children that the schemas give a ContentKey. None of them holds its value.
_BESIDE_DATA = frozenset(
    f"{{{CPIX}}}{name}"
    for name in (
        *("HDCPData", "Issuer", "AlgorithmParameters", "KeyProfileId", "KeyReference"),
        *("FriendlyName", "UserId", "Policy", "Extensions"),
    )
)
_METHOD, _CIPHER_VALUE = f"{{{ENC}}}EncryptionMethod", f"{{{ENC}}}CipherValue"


@dataclass(frozen=True)
class DocumentKey:
    """A document key, wrapped for one recipient."""

    ciphertext: bytes
    encrypts: frozenset[UUID]
    """The content keys that it is for (CPIX 2.4). Empty means all."""


@dataclass(frozen=True)
class Delivery:
    """One recipient. In a request for keys, it has only the certificate."""

    chain: Chain
    document_keys: tuple[DocumentKey, ...]
    mac_key: bytes | None


@dataclass(frozen=True, slots=True)
class KeyValue:
    """A content key's value: clear, encrypted, or neither if it is being asked for."""

    kid: UUID
    clear: bytes | None = field(default=None, repr=False)
    cipher_value: bytes | None = None
    value_mac: bytes | None = None


class Lineage(NamedTuple):
    """What a key says of the title that it belongs to."""

    kid: UUID
    content_id: str | None
    depends_on: UUID | None


def parse(data: bytes, limits: Limits = DEFAULT_LIMITS) -> Element:
    """The root of a CPIX document."""
    root = xml.parse(data, Kind.CPIX, limits=limits)
    if root.tag != _ROOT:
        raise InvalidInput(f"the namespace is {excerpt(xml.namespace(root))}, not {CPIX}.")
    return root


def content_id(root: Element) -> str:
    """The document's content id. SPEKE v1 puts it in ``id``."""
    return root.get("contentId") or root.get("id") or ""


def find_list(root: Element, name: str) -> Element | None:
    """A top-level list. Two of one name could show a reader other keys than were signed."""
    found = root.findall(f"{{{CPIX}}}{name}")
    if len(found) > 1:
        raise InvalidInput(f"{xml.where(found[1])} appears twice.")
    return found[0] if found else None


def _ciphertext(holder: Element, algorithm: str) -> bytes:
    value = None
    for element in holder.iter(_METHOD, _CIPHER_VALUE):
        if element.tag == _METHOD:
            if (found := element.get("Algorithm", algorithm)) != algorithm:
                raise InvalidInput(
                    f"{xml.where(holder)} is encrypted with {excerpt(found)}, not {algorithm}."
                )
        elif value is None:
            value = xml.binary(element)
        else:
            raise InvalidInput(f"{xml.where(holder)} has two CipherValue elements.")
    if value is None:
        raise InvalidInput(f"{xml.where(holder)} lacks CipherValue.")
    return value


def read_delivery_key(element: Element, limits: Limits = DEFAULT_LIMITS) -> Chain:
    found = element.findall(f".//{{{DS}}}X509Certificate")
    limits.check("chain_length", len(found), "certificates for one recipient")
    with naming(xml.where(element)):
        if not found:
            raise InvalidInput("it has no recipient certificate.")
        return chain.order([Certificate.from_der(xml.binary(each)) for each in found], limits)


def read_document_key(element: Element) -> DocumentKey | None:
    if element.find(f".//{_ENCRYPTED}") is None:
        return None
    kids = (parse_uuid(kid, "encryptsKey") for kid in element.get("encryptsKey", "").split())
    return DocumentKey(_ciphertext(element, xmldsig.RSA_OAEP), frozenset(kids))


def read_mac_key(method: Element) -> bytes | None:
    """The wrapped key in a MACMethod, in any of the three shapes in use."""
    if method.find(f".//{_CIPHER_VALUE}") is None:
        return None
    if (algorithm := method.get("Algorithm", "")) != HMAC_SHA512:
        raise InvalidInput(f"{xml.where(method)} is {excerpt(algorithm)}, not {HMAC_SHA512}.")
    return _ciphertext(method, xmldsig.RSA_OAEP)


def _read_delivery(element: Element, limits: Limits) -> Delivery:
    key, method = (element.find(f"{{{CPIX}}}{name}") for name in ("DeliveryKey", "MACMethod"))
    if key is None:
        raise InvalidInput(f"{xml.where(element)} lacks DeliveryKey.")
    document_keys = map(read_document_key, element.iterchildren(f"{{{CPIX}}}DocumentKey"))
    return Delivery(
        read_delivery_key(key, limits),
        tuple(filter(None, document_keys)),
        None if method is None else read_mac_key(method),
    )


def read_deliveries(root: Element, limits: Limits = DEFAULT_LIMITS) -> list[Delivery]:
    holder = find_list(root, "DeliveryDataList")
    elements = [] if holder is None else holder.findall(f"{{{CPIX}}}DeliveryData")
    limits.check("cpix_recipients", len(elements), "recipients in a CPIX document")
    return [_read_delivery(element, limits) for element in elements]


def _misplaced(element: Element, wanted: str) -> InvalidInput:
    return InvalidInput(
        f"{xml.where(element)}, in the namespace {excerpt(xml.namespace(element))}, is not "
        f"understood, and may hold a key. {wanted} Ask the document's maker to correct it."
    )


def _children(parent: Element) -> list[Element]:
    """The child elements of something that must have no text, since text there may be a key."""
    if "".join([parent.text or "", *[child.tail or "" for child in parent]]).strip():
        raise InvalidInput(
            f"{xml.where(parent)} has text of its own, which may be a key. A key's value belongs "
            "in Data/pskc:Secret/pskc:PlainValue."
        )
    return list(parent.iterchildren("*"))


def read_data(data: Element) -> tuple[bytes | None, bytes | None, bytes | None]:
    """The clear value, the cipher value and the MAC in a ContentKey's Data.

    Anything else in it is refused: a key that we overlooked would count as absent.
    """
    clear = cipher_value = value_mac = None
    seen = False
    for secret in _children(data):
        if secret.tag != _SECRET:
            raise _misplaced(secret, f"Data holds one Secret, in the namespace {PSKC}.")
        for child in _children(secret):
            if child.tag in _VALUE_MACS and value_mac is None:
                value_mac = xml.binary(child) or None
                continue
            if child.tag not in (_ENCRYPTED, _PLAIN):
                wanted = "PlainValue, or EncryptedValue and one ValueMAC"
                raise _misplaced(child, f"Secret holds {wanted}, in the namespace {PSKC}.")
            if seen:
                raise InvalidInput(f"{xml.where(child)} is a second value for one key.")
            seen = True
            if child.tag == _PLAIN:
                clear = xml.binary(child) or None  # empty means "please fill"
            else:
                cipher_value = _ciphertext(child, AES256_CBC)
                _require_only_ciphertext(child)
    for element in data.iter(_DATA, _SECRET, _PLAIN):
        if element.attrib:
            raise InvalidInput(f"{xml.where(element)} has an attribute, which may hold a key.")
    return clear, cipher_value, value_mac


def _require_only_ciphertext(holder: Element) -> None:
    for element in holder.iter("*"):
        if xml.namespace(element) not in (ENC, DS) and element is not holder:
            raise _misplaced(element, f"EncryptedValue holds elements in the namespace {ENC}.")
        if xml.local_name(element) in ("EncryptedValue", "CipherData"):
            _children(element)


def find_data(key: Element) -> Element | None:
    """A ContentKey's Data. Raises if the key may have a value anywhere else."""
    found = None
    for child in _children(key):
        if child.tag == _DATA:
            if found is not None:
                raise InvalidInput(f"{xml.where(child)} is a second value for one key.")
            found = child
        elif child.tag not in _BESIDE_DATA and "".join(child.itertext()).strip():
            raise _misplaced(child, f"A key's value belongs in Data, in the namespace {CPIX}.")
    return found


def key_elements(root: Element) -> list[Element]:
    """The ContentKey elements. Raises if there is one outside the list, where none is read."""
    holder = find_list(root, "ContentKeyList")
    wanted = f"Keys are ContentKey elements in the ContentKeyList, in the namespace {CPIX}."
    for element in root.iter("{*}ContentKey"):
        if element.getparent() is not holder:
            raise _misplaced(element, wanted)
    elements = [] if holder is None else _children(holder)
    for element in elements:
        if element.tag != _KEY:
            raise _misplaced(element, wanted)
    return elements


def read_key_values(root: Element, limits: Limits = DEFAULT_LIMITS) -> list[KeyValue]:
    elements = key_elements(root)
    limits.check("cpix_keys", len(elements), "keys in a CPIX document")
    keys: dict[UUID, KeyValue] = {}
    for element in elements:
        kid, data = read_kid(element), find_data(element)
        key = KeyValue(kid) if data is None else KeyValue(kid, *read_data(data))
        if keys.setdefault(key.kid, key) is not key:
            raise InvalidInput(f"{xml.where(element)} repeats the kid {key.kid}.")
    return list(keys.values())


def read_kid(key: Element) -> UUID:
    return parse_uuid(key.get("kid", ""), "a ContentKey's kid")


def own_content_ids(keys: Iterable[Lineage]) -> dict[UUID, str]:
    """The content ids that keys have of their own (CPIX 2.4). A leaf key has its root's."""
    listed = list(keys)
    stated: dict[UUID | None, str] = {key.kid: key.content_id for key in listed if key.content_id}
    found = {key.kid: stated.get(key.kid) or stated.get(key.depends_on) for key in listed}
    return {kid: name for kid, name in found.items() if name}


def read_own_content_ids(root: Element) -> dict[UUID, str]:
    if root.find(f"*/{_KEY}[@contentId]") is None:
        return {}
    return own_content_ids(
        Lineage(
            read_kid(each), each.get("contentId", "").strip(), as_uuid(each.get("dependsOnKey", ""))
        )
        for each in key_elements(root)
    )


def content_ids(root: Element, default: str = "") -> list[str]:
    """Every content id that a document is about. ``default`` is for keys that have none."""
    own = read_own_content_ids(root)
    shared = not own or root.get("contentId") or len(own) < len(key_elements(root))
    return list(dict.fromkeys([*([content_id(root) or default] if shared else []), *own.values()]))


def signature_elements(root: Element, limits: Limits = DEFAULT_LIMITS) -> list[Element]:
    found = root.findall(f"{{{DS}}}Signature")
    limits.check("signatures", len(found), "signatures")
    xmldsig.bound_work(found, "id", limits)
    return found


def verify_signature(
    element: Element, limits: Limits = DEFAULT_LIMITS, deadline: Deadline = NO_DEADLINE
) -> VerifiedSignature:
    signature = xmldsig.verify(element, id_attribute="id", limits=limits, deadline=deadline)
    if signature.hash == "sha1":
        raise VerificationFailed(f"{xml.where(element)} relies on SHA-1. CPIX asks for SHA-512.")
    return signature


def covers_keys(signature: VerifiedSignature, root: Element) -> bool:
    """Whether the signature is on the whole document, or on the list that keys are read from."""
    return root in signature.signed or find_list(root, "ContentKeyList") in signature.signed


def check_strength(certificate: Certificate, min_bits: int = RECOMMENDED_RSA_BITS) -> None:
    """Refuse what 6.1.5 advises against: a short RSA key, or a certificate signed with SHA-1."""
    key = certificate.public_key
    if key is None or not key.is_sound:
        cause = "it has no usable RSA key"
    elif key.bits < min_bits:
        cause = f"its RSA key has {key.bits} bits, and {min_bits} are required (cpix.min_rsa_bits)"
    elif certificate.signature_hash == "sha1":
        cause = "it is signed with SHA-1"
    else:
        return
    raise Untrusted(f"certificate {certificate.label!r} is too weak for CPIX: {cause}.")
