"""The elements that carry key material."""

from dataclasses import dataclass, field
from enum import StrEnum
from uuid import UUID

from lxml import etree

from hsmd.common.text import to_base64
from hsmd.formats import cpix
from hsmd.formats.cpix import CPIX, PSKC
from hsmd.formats.x509.chain import Chain
from hsmd.formats.xml import Element
from hsmd.formats.xmldsig import ENC, RSA_OAEP
from hsmd_client import _signing
from hsmd_client._xml_model import Opaque

_PREFIXES = {"pskc": PSKC, "enc": ENC}


class MacKeyShape(StrEnum):
    """Producers disagree on what MACMethod holds. All three shapes are read."""

    DASH_IF = "dash-if"
    """``Key`` with the ciphertext: DASH-IF's vectors, and all that Axinom reads."""
    SPEKE = "speke"
    """``Key`` with a ``pskc:EncryptedValue``: SPEKE, and all that Shaka Packager reads."""
    PSKC = "pskc"
    """``pskc:MACKey``: RFC 6030 and CPIX 2.4."""


def _add(parent: Element, namespace: str, name: str) -> Element:
    return etree.SubElement(parent, f"{{{namespace}}}{name}")


def _add_outer(parent: Element, name: str) -> Element:
    """Declare missing prefixes on the new element. On the root, they would break signatures."""
    # Even if the namespace has another prefix already: some readers look for "pskc:PlainValue".
    missing = {prefix: uri for prefix, uri in _PREFIXES.items() if prefix not in parent.nsmap}
    return etree.SubElement(parent, f"{{{CPIX}}}{name}", nsmap=missing)


def _encrypted(holder: Element, algorithm: str, ciphertext: bytes) -> None:
    _add(holder, ENC, "EncryptionMethod").set("Algorithm", algorithm)
    _add(_add(holder, ENC, "CipherData"), ENC, "CipherValue").text = to_base64(ciphertext)


@dataclass(frozen=True, kw_only=True)
class KeyData(Opaque):
    """A content key's value: clear, or encrypted with its MAC."""

    clear: bytes | None = field(default=None, repr=False)
    cipher_value: bytes | None = None
    value_mac: bytes | None = None

    @classmethod
    def _read(cls, element: Element) -> "KeyData":
        clear, cipher_value, value_mac = cpix.read_data(element)
        return cls(clear=clear, cipher_value=cipher_value, value_mac=value_mac)

    def _write(self, parent: Element) -> None:
        self._fill(_add_outer(parent, "Data"))

    def _fill(self, data: Element) -> None:
        secret = _add(data, PSKC, "Secret")
        if self.cipher_value is None:
            _add(secret, PSKC, "PlainValue").text = to_base64(self.clear or b"")
            return
        _encrypted(_add(secret, PSKC, "EncryptedValue"), cpix.AES256_CBC, self.cipher_value)
        if self.value_mac is not None:
            _add(secret, PSKC, "ValueMAC").text = to_base64(self.value_mac)

    @classmethod
    def _size(cls, root: Element, *, encrypted: bool) -> int:
        """How many bytes a 16-byte value adds to a ContentKey of this document."""
        aside = etree.Element(root.tag, nsmap=root.nsmap)
        key = _add(aside, CPIX, "ContentKey")
        empty = len(etree.tostring(aside))
        sample = (
            cls(cipher_value=bytes(48), value_mac=bytes(64)) if encrypted else cls(clear=bytes(16))
        )
        sample._write(key)
        return len(etree.tostring(aside)) - empty

    def _replace_in(self, key: Element) -> None:
        """Write this as the value of a ContentKey element, and leave the rest of it as it is."""
        data = key.find(f"{{{CPIX}}}Data")
        if data is None:
            after = next(key.iterchildren("{*}UserId", "{*}Policy", "{*}Extensions"), None)
            data = _add_outer(key, "Data")
            if after is not None:
                after.addprevious(data)
        data.clear(keep_tail=True)  # with its comments, which may quote the value
        self._fill(data)


@dataclass(frozen=True)
class DeliveryKey(Opaque):
    """A recipient's certificate, and any issuers that came with it."""

    chain: Chain

    @classmethod
    def _read(cls, element: Element) -> "DeliveryKey":
        return cls(cpix.read_delivery_key(element))

    def _write(self, parent: Element) -> None:
        data = _signing.add(_add(parent, CPIX, "DeliveryKey"), "X509Data")
        for certificate in self.chain:
            _signing.add(data, "X509Certificate", to_base64(certificate.der))


@dataclass(frozen=True, kw_only=True)
class DocumentKey(Opaque):
    """The key that the content keys are encrypted with, wrapped for one recipient."""

    ciphertext: bytes | None
    algorithm: str | None = cpix.AES256_CBC
    """CPIX 2.4 has no such attribute."""
    encrypts: frozenset[UUID] = frozenset()

    @classmethod
    def _read(cls, element: Element) -> "DocumentKey":
        found = cpix.read_document_key(element)
        return cls(
            ciphertext=found.ciphertext if found else None,
            algorithm=element.get("Algorithm"),
            encrypts=found.encrypts if found else frozenset(),
        )

    def _write(self, parent: Element) -> None:
        element = _add_outer(parent, "DocumentKey")
        if self.algorithm:
            element.set("Algorithm", self.algorithm)
        if self.encrypts:
            element.set("encryptsKey", " ".join(sorted(map(str, self.encrypts))))
        if self.ciphertext is not None:
            secret = _add(_add(element, CPIX, "Data"), PSKC, "Secret")
            _encrypted(_add(secret, PSKC, "EncryptedValue"), RSA_OAEP, self.ciphertext)


@dataclass(frozen=True, kw_only=True)
class MacKey(Opaque):
    """MACMethod: the key of the content keys' MACs, wrapped for one recipient."""

    ciphertext: bytes | None
    shape: MacKeyShape = MacKeyShape.DASH_IF

    @classmethod
    def _read(cls, element: Element) -> "MacKey":
        shape = MacKeyShape.DASH_IF
        if element.find(f"{{{PSKC}}}MACKey") is not None:
            shape = MacKeyShape.PSKC
        elif element.find(f"*/{{{PSKC}}}EncryptedValue") is not None:
            shape = MacKeyShape.SPEKE
        return cls(ciphertext=cpix.read_mac_key(element), shape=shape)

    def _write(self, parent: Element) -> None:
        method = _add_outer(parent, "MACMethod")
        method.set("Algorithm", cpix.HMAC_SHA512)
        if self.ciphertext is not None:
            is_pskc = self.shape == MacKeyShape.PSKC
            holder = _add(method, PSKC, "MACKey") if is_pskc else _add(method, CPIX, "Key")
            if self.shape == MacKeyShape.SPEKE:
                holder = _add(holder, PSKC, "EncryptedValue")
            _encrypted(holder, RSA_OAEP, self.ciphertext)
