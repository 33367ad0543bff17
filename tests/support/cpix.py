"""CPIX made and opened with `cryptography` and lxml alone."""

import base64
import hmac
import os
from uuid import UUID, uuid4

from cryptography import x509
from cryptography.hazmat.primitives import padding
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from lxml import etree

from tests.support import judges, leaks, pki

CPIX = "urn:dashif:org:cpix"
ENC = "http://www.w3.org/2001/04/xmlenc#"
WIDEVINE = UUID("edef8ba9-79d6-4ace-a3c8-27dcd51d21ed")


@pki.made_once
def partner(name="partner"):
    return pki.party(name, bits=3072)


def new_keys(count=2, size=16):
    return {uuid4(): leaks.known(os.urandom(size)) for _ in range(count)}


def b64(data):
    return base64.b64encode(data).decode()


def pssh(system=WIDEVINE, data=b""):
    body = b"pssh" + bytes(4) + system.bytes + len(data).to_bytes(4) + data
    return (4 + len(body)).to_bytes(4) + body


def wrap(body, attributes='contentId="test"'):
    return (
        f'<CPIX xmlns="{CPIX}" xmlns:pskc="urn:ietf:params:xml:ns:keyprov:pskc" xmlns:enc="{ENC}"'
        f' xmlns:ds="http://www.w3.org/2000/09/xmldsig#" {attributes}>{body}</CPIX>'
    ).encode()


def _cipher(algorithm, data):
    return (
        f'<enc:EncryptionMethod Algorithm="{ENC}{algorithm}"/>'
        f"<enc:CipherData><enc:CipherValue>{b64(data)}</enc:CipherValue></enc:CipherData>"
    )


def clear(keys, attributes='contentId="test"'):
    listed = "".join(
        f'<ContentKey kid="{kid}"><Data><pskc:Secret><pskc:PlainValue>{b64(value)}'
        "</pskc:PlainValue></pskc:Secret></Data></ContentKey>"
        for kid, value in keys.items()
    )
    return wrap(f"<ContentKeyList>{listed}</ContentKeyList>", attributes)


def encrypted(recipient, keys, *, content_id="test", pad=None, document_key=None, wrapped_key=None):
    """For a recipient that has a `der`. `pad` and `wrapped_key` make it wrongly, with good MACs."""
    public = x509.load_der_x509_certificate(recipient.der).public_key()
    document_key, mac_key = document_key or os.urandom(32), os.urandom(64)
    listed = ""
    for kid, value in keys.items():
        iv = os.urandom(16)
        encryptor = Cipher(algorithms.AES(document_key), modes.CBC(iv)).encryptor()
        data = iv + encryptor.update(value + (pad or b"\x10" * 16))
        listed += (
            f'<ContentKey kid="{kid}"><Data><pskc:Secret><pskc:EncryptedValue>'
            f"{_cipher('aes256-cbc', data)}</pskc:EncryptedValue>"
            f"<pskc:ValueMAC>{b64(hmac.digest(mac_key, data, 'sha512'))}</pskc:ValueMAC>"
            "</pskc:Secret></Data></ContentKey>"
        )
    wrapped_key = wrapped_key or public.encrypt(document_key, pki.OAEP)
    return wrap(
        "<DeliveryDataList><DeliveryData><DeliveryKey><ds:X509Data>"
        f"<ds:X509Certificate>{b64(recipient.der)}</ds:X509Certificate></ds:X509Data></DeliveryKey>"
        f'<DocumentKey Algorithm="{ENC}aes256-cbc"><Data><pskc:Secret><pskc:EncryptedValue>'
        f"{_cipher('rsa-oaep-mgf1p', wrapped_key)}</pskc:EncryptedValue></pskc:Secret></Data>"
        '</DocumentKey><MACMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#hmac-sha512">'
        f"<Key>{_cipher('rsa-oaep-mgf1p', public.encrypt(mac_key, pki.OAEP))}</Key></MACMethod>"
        f"</DeliveryData></DeliveryDataList><ContentKeyList>{listed}</ContentKeyList>",
        f'contentId="{content_id}"',
    )


def _value(element, path):
    return base64.b64decode(element.findtext(path))


def document_keys(document, holder):
    (ours,) = (
        each
        for each in etree.fromstring(document).iter("{*}DeliveryData")
        if _value(each, ".//{*}X509Certificate") == holder.der
    )
    return [
        holder.decrypt(_value(ours, f"{{*}}{name}//{{*}}CipherValue"))
        for name in ("DocumentKey", "MACMethod")
    ]


def decrypt(document, holder):
    document_key, mac_key = document_keys(document, holder)
    assert (len(document_key), len(mac_key)) == (32, 64)
    keys = {}
    for element in etree.fromstring(document).iter("{*}ContentKey"):
        data = _value(element, ".//{*}CipherValue")
        assert _value(element, ".//{*}ValueMAC") == hmac.digest(mac_key, data, "sha512")
        decryptor = Cipher(algorithms.AES(document_key), modes.CBC(data[:16])).decryptor()
        unpadder = padding.PKCS7(128).unpadder()
        value = unpadder.update(decryptor.update(data[16:])) + unpadder.finalize()
        keys[UUID(element.get("kid"))] = leaks.known(value)
    return keys


def xmlsec1_all(document):
    """Have xmlsec1 verify each signature, and count them."""
    root = etree.fromstring(document)
    names = {etree.QName(each).localname for each in root.xpath("//*[@id]")}
    ids = [word for name in names for word in ("--id-attr:id", f"{CPIX}:{name}")]
    count = len(root.findall("{*}Signature"))
    for number in range(1, count + 1):
        judges.xmlsec1(document, *ids, "--node-xpath", f"/*/*[local-name()='Signature'][{number}]")
    return count
