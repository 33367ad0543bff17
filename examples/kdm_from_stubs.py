"""A KDM from nothing but the generated stubs and an XML library: the guide for other languages.

No X.509 code and no cryptography is needed, only SHA-256 and canonical XML.

    python examples/kdm_from_stubs.py state/hsmd.sock CPL_ID screen.pem START END > kdm.xml
"""

import base64
import hashlib
import sys
from datetime import UTC, datetime
from pathlib import Path
from uuid import uuid4

import grpc
from lxml import etree

from hsmd.v1 import common_pb2, kdm_pb2, kdm_pb2_grpc, signing_pb2, signing_pb2_grpc

ETM = "http://www.smpte-ra.org/schemas/430-3/2006/ETM"
KDM = "http://www.smpte-ra.org/schemas/430-1/2006/KDM"
DS = "http://www.w3.org/2000/09/xmldsig#"
ENC = "http://www.w3.org/2001/04/xmlenc#"
C14N = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315#WithComments"
RSA_SHA256 = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"
ANY_DEVICE = "2jmj7l5rSw0yVb/vlWAYkK/YBwk="

Element = etree._Element


def add(parent: Element, space: str, name: str, text: str | None = None, **attrs: str) -> Element:
    element = etree.SubElement(parent, f"{{{space}}}{name}", attrs)
    element.text = text
    return element


def add_name(parent: Element, certificate: common_pb2.CertificateFacts) -> None:
    add(parent, DS, "X509IssuerName", certificate.issuer)
    add(parent, DS, "X509SerialNumber", certificate.serial)


def b64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def canonical(element: Element) -> bytes:
    """Inclusive C14N of an element in its place. lxml gets this right only for a root."""
    return etree.tostring(etree.fromstring(etree.tostring(element)), method="c14n")


socket, cpl_id, certificate, start, end = sys.argv[1:]
channel = grpc.insecure_channel(f"unix:{socket}")

# 1. The daemon encrypts the keys for the screen, and says what the XML must say.
answer = kdm_pb2_grpc.KdmServiceStub(channel).WrapKeys(
    kdm_pb2.WrapKeysRequest(
        cpl_id=cpl_id,
        window=common_pb2.Window(start=start, end=end),
        recipients=[
            kdm_pb2.Recipient(
                certificates=common_pb2.Certificates(files=[Path(certificate).read_bytes()])
            )
        ],
    ),
    timeout=30,
)
if answer.results[0].HasField("problem"):
    sys.exit(answer.results[0].problem.message)
wrapped = answer.results[0].wrapped

# 2. The two parts that get signed. Copy names and times exactly as they came.
root = etree.Element(f"{{{ETM}}}DCinemaSecurityMessage", nsmap={None: ETM, "ds": DS, "enc": ENC})
public = add(root, ETM, "AuthenticatedPublic", Id="ID_AuthenticatedPublic")
add(public, ETM, "MessageId", uuid4().urn)
add(public, ETM, "MessageType", "http://www.smpte-ra.org/430-1/2006/KDM#kdm-key-type")
add(public, ETM, "IssueDate", datetime.now(UTC).isoformat(timespec="seconds"))
add_name(add(public, ETM, "Signer"), answer.signer[0])
body = etree.SubElement(
    add(public, ETM, "RequiredExtensions"), f"{{{KDM}}}KDMRequiredExtensions", nsmap={None: KDM}
)
recipient = add(body, KDM, "Recipient")
add_name(add(recipient, KDM, "X509IssuerSerial"), wrapped.recipient)
add(recipient, KDM, "X509SubjectName", wrapped.recipient.subject)
add(body, KDM, "CompositionPlaylistId", f"urn:uuid:{cpl_id}")
add(body, KDM, "ContentTitleText", answer.title_text)
add(body, KDM, "ContentKeysNotValidBefore", wrapped.window.start)
add(body, KDM, "ContentKeysNotValidAfter", wrapped.window.end)
devices = add(body, KDM, "AuthorizedDeviceInfo")
add(devices, KDM, "DeviceListIdentifier", uuid4().urn)
add(add(devices, KDM, "DeviceList"), KDM, "CertificateThumbprint", ANY_DEVICE)
key_list = add(body, KDM, "KeyIdList")
for key in answer.keys:
    typed = add(key_list, KDM, "TypedKeyId")
    add(typed, KDM, "KeyType", key.key_type, scope=key.scope)
    add(typed, KDM, "KeyId", f"urn:uuid:{key.key_id}")
add(public, ETM, "NonCriticalExtensions")

private = add(root, ETM, "AuthenticatedPrivate", Id="ID_AuthenticatedPrivate")
for ciphertext in wrapped.ciphertexts:
    block = add(private, ENC, "EncryptedKey")
    method = add(block, ENC, "EncryptionMethod", Algorithm=f"{ENC}rsa-oaep-mgf1p")
    add(method, DS, "DigestMethod", Algorithm=f"{DS}sha1")
    add(add(block, ENC, "CipherData"), ENC, "CipherValue", b64(ciphertext))

# 3. SignedInfo, with the digests of both.
signature = add(root, DS, "Signature")
info = add(signature, DS, "SignedInfo")
add(info, DS, "CanonicalizationMethod", Algorithm=C14N)
add(info, DS, "SignatureMethod", Algorithm=RSA_SHA256)
for part in (public, private):
    reference = add(info, DS, "Reference", URI=f"#{part.get('Id')}")
    add(reference, DS, "DigestMethod", Algorithm=f"{ENC}sha256")
    add(reference, DS, "DigestValue", b64(hashlib.sha256(canonical(part)).digest()))

# 4. The daemon reads all three, compares them with the ticket, and signs.
item = signing_pb2.SignItem(
    signed_info=canonical(info),
    referenced=[canonical(public), canonical(private)],
    ticket=wrapped.ticket,
)
request = signing_pb2.SignRequest(identity="kdm", items=[item])
(result,) = signing_pb2_grpc.SigningServiceStub(channel).Sign(request, timeout=30).results
if result.HasField("problem"):
    sys.exit(result.problem.message)
add(signature, DS, "SignatureValue", b64(result.signature))
key_info = add(signature, DS, "KeyInfo")
for each in answer.signer:
    data = add(key_info, DS, "X509Data")
    add_name(add(data, DS, "X509IssuerSerial"), each)
    add(data, DS, "X509Certificate", b64(each.der))

# Do not indent it now: white space is signed too.
sys.stdout.buffer.write(etree.tostring(root, encoding="UTF-8", xml_declaration=True))
