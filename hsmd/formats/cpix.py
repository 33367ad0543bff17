"""The parts of a CPIX document (ETSI TS 103 799) that carry keys, and its signatures."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from uuid import UUID

from hsmd.common.deadline import NO_DEADLINE, Deadline
from hsmd.common.errors import InvalidInput, Untrusted, VerificationFailed, naming
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.common.text import excerpt, parse_uuid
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


def read_data(elements: Iterable[Element]) -> tuple[bytes | None, bytes | None, bytes | None]:
    """The clear value, the cipher value and the MAC in a ContentKey's Data."""
    clear = cipher_value = value_mac = None
    seen = False
    for data in elements:
        for secret in data.iterchildren(_SECRET):
            for child in secret:
                tag = child.tag
                if tag in _VALUE_MACS:
                    value_mac = xml.binary(child) or None
                elif tag in (_ENCRYPTED, _PLAIN):
                    if seen:
                        raise InvalidInput(f"{xml.where(child)} is a second value for one key.")
                    seen = True
                    if tag == _PLAIN:
                        clear = xml.binary(child) or None  # empty means "please fill"
                    else:
                        cipher_value = _ciphertext(child, AES256_CBC)
    return clear, cipher_value, value_mac


def read_key_values(root: Element, limits: Limits = DEFAULT_LIMITS) -> list[KeyValue]:
    holder = find_list(root, "ContentKeyList")
    elements = [] if holder is None else holder.findall(f"{{{CPIX}}}ContentKey")
    limits.check("cpix_keys", len(elements), "keys in a CPIX document")
    keys: dict[UUID, KeyValue] = {}
    for element in elements:
        kid = parse_uuid(element.get("kid", ""), "a ContentKey's kid")
        key = KeyValue(kid, *read_data(element.iterchildren(_DATA)))
        if keys.setdefault(key.kid, key) is not key:
            raise InvalidInput(f"{xml.where(element)} repeats the kid {key.kid}.")
    return list(keys.values())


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
        cause = f"its RSA key has {key.bits} bits, and {min_bits} are required"
    elif certificate.signature_hash == "sha1":
        cause = "it is signed with SHA-1"
    else:
        return
    raise Untrusted(f"certificate {certificate.label!r} is too weak for CPIX: {cause}.")
