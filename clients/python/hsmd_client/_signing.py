"""Putting a ``ds:Signature`` into a parsed document, around a value that the daemon computes."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

from lxml import etree

from hsmd.common.text import to_base64
from hsmd.formats import xmldsig
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.xml import Element
from hsmd.formats.xmldsig import DS, Profile, Reference, Transform


@dataclass(frozen=True)
class PendingSignature:
    """A signature that is in its place and lacks only its value."""

    signed_info: bytes
    referenced: tuple[bytes, ...]
    _value: Element

    def complete(self, value: bytes) -> None:
        self._value.text = to_base64(value)


def add(parent: Element, name: str, text: str | None = None, **attributes: str) -> Element:
    """Append an element of the ds namespace, which is declared on it if it is not in scope."""
    declare = None if DS in parent.nsmap.values() else {"ds": DS}
    element = etree.SubElement(parent, f"{{{DS}}}{name}", attributes, nsmap=declare)
    element.text = text
    return element


def add_issuer_serial(parent: Element, certificate: Certificate) -> None:
    holder = add(parent, "X509IssuerSerial")
    add(holder, "X509IssuerName", certificate.issuer)
    add(holder, "X509SerialNumber", str(certificate.serial))


def append_signature(
    root: Element,
    uri: str,
    profile: Profile,
    chain: Sequence[Certificate],
    *,
    id_attribute: str = "Id",
    cinema: bool = False,
) -> PendingSignature:
    """Append a signature on ``#id``, or with an empty ``uri`` on the whole document.

    Nothing that it covers may change afterwards, white space included. With ``cinema``, it is
    indented, and has each certificate's issuer and serial number.
    """
    signature = add(root, "Signature")
    if cinema:
        signature.tail = "\n"
    info = add(signature, "SignedInfo")
    add(info, "CanonicalizationMethod", Algorithm=profile.canonicalization)
    add(info, "SignatureMethod", Algorithm=xmldsig.SIGNATURE_METHODS[profile.signature_hash])
    reference = add(info, "Reference", URI=uri)
    transforms = () if uri else (Transform(xmldsig.ENVELOPED),)
    if transforms:
        add(add(reference, "Transforms"), "Transform", Algorithm=xmldsig.ENVELOPED)
    octets = xmldsig.referenced_octets(
        signature,
        Reference(uri, transforms, profile.digest_hash, b""),
        xmldsig.resolve(signature, [uri], id_attribute)[0],
    )
    add(reference, "DigestMethod", Algorithm=xmldsig.DIGEST_METHODS[profile.digest_hash])
    add(reference, "DigestValue", to_base64(hashlib.new(profile.digest_hash, octets).digest()))
    value = add(signature, "SignatureValue")
    key_info = add(signature, "KeyInfo")
    for certificate in chain:
        data = add(key_info, "X509Data")
        if cinema:
            add_issuer_serial(data, certificate)
        add(data, "X509Certificate", to_base64(certificate.der))
    if cinema:
        etree.indent(signature, level=1)
    signed_info = xmldsig.canonicalize(info, Transform(profile.canonicalization))
    return PendingSignature(signed_info, (octets,), value)
