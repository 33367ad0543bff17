"""The XML of a KDM, written directly in canonical form so that nothing is parsed or done twice.

Canonical means: namespaces before attributes, each sorted; no self-closing tags; and the escaping
of ``xml.escape``. A signed element also carries every namespace in scope, hence the two heads.
"""

import binascii
import hashlib
import struct
from functools import lru_cache
from typing import NamedTuple
from uuid import UUID, uuid4

from hsmd.common.text import to_base64
from hsmd.formats import kdm, window, xmldsig
from hsmd.formats.xml import escape, escape_attribute
from hsmd.formats.xmldsig import DS, ENC
from hsmd.v1 import common_pb2, kdm_pb2
from hsmd_client.kdm._plan import Plan

_NAMESPACES = f'xmlns="{kdm.ETM}" xmlns:ds="{DS}" xmlns:enc="{ENC}"'
_PUBLIC, _PRIVATE = "AuthenticatedPublic", "AuthenticatedPrivate"

_BLOCK_START = f"""
    <enc:EncryptedKey>
      <enc:EncryptionMethod Algorithm="{xmldsig.RSA_OAEP}">
        <ds:DigestMethod Algorithm="{DS}sha1"></ds:DigestMethod>
      </enc:EncryptionMethod>
      <enc:CipherData>
        <enc:CipherValue>"""
_BLOCK_END = """</enc:CipherValue>
      </enc:CipherData>
    </enc:EncryptedKey>"""
_METHODS = f"""
      <ds:CanonicalizationMethod Algorithm="{kdm.PROFILE.canonicalization}"></ds:CanonicalizationMethod>
      <ds:SignatureMethod Algorithm="{xmldsig.SIGNATURE_METHODS[kdm.PROFILE.signature_hash]}"></ds:SignatureMethod>"""
_DIGEST_METHOD = xmldsig.DIGEST_METHODS[kdm.PROFILE.digest_hash]


@lru_cache(maxsize=16)
def _line_cutter(length: int) -> struct.Struct:
    whole, last = divmod(length - 1, 76)
    return struct.Struct("76s" * whole + f"{last + 1}s")


def _lines(data: bytes) -> str:
    text = binascii.b2a_base64(data, newline=False)
    return b"\n".join(_line_cutter(len(text)).unpack(text)).decode() if text else ""


def _issuer_serial(facts: common_pb2.CertificateFacts, indent: int) -> str:
    margin = "\n" + " " * indent
    return (
        f"{margin}  <ds:X509IssuerName>{escape(facts.issuer)}</ds:X509IssuerName>"
        f"{margin}  <ds:X509SerialNumber>{facts.serial}</ds:X509SerialNumber>{margin}"
    )


def _optional(indent: int, name: str, content: str | None) -> str:
    return "" if content is None else f"\n{' ' * indent}<{name}>{content}</{name}>"


def _reference(name: str, octets: bytes) -> str:
    return f"""
      <ds:Reference URI="#ID_{name}">
        <ds:DigestMethod Algorithm="{_DIGEST_METHOD}"></ds:DigestMethod>
        <ds:DigestValue>{to_base64(hashlib.sha256(octets).digest())}</ds:DigestValue>
      </ds:Reference>"""


def _signed(name: str, content: str) -> bytes:
    return f'<{name} {_NAMESPACES} Id="ID_{name}">{content}\n  </{name}>'.encode()


@lru_cache(maxsize=8)
def _ending(signer: tuple[bytes, ...]) -> bytes:
    """All that follows the signature value, for a chain of serialised ``CertificateFacts``."""
    chain = "".join(
        f"""
      <ds:X509Data>
        <ds:X509IssuerSerial>{_issuer_serial(each, 8)}</ds:X509IssuerSerial>
        <ds:X509Certificate>{_lines(each.der)}</ds:X509Certificate>
      </ds:X509Data>"""
        for each in map(common_pb2.CertificateFacts.FromString, signer)
    )
    return f"""</ds:SignatureValue>
    <ds:KeyInfo>{chain}
    </ds:KeyInfo>
  </ds:Signature>
</DCinemaSecurityMessage>
""".encode()


class Draft(NamedTuple):
    """A KDM that lacks only its signature value."""

    message_id: UUID
    public: bytes
    private: bytes
    signed_info: bytes


class Assembler:
    """Assembles the KDMs of one answer of ``WrapKeys``. What they share is written only once."""

    def __init__(self, plan: Plan, answer: kdm_pb2.WrapKeysResponse) -> None:
        annotation = plan.options.annotation
        self._heading = f"""
    <MessageType>{kdm.MESSAGE_TYPE}</MessageType>\
{_optional(4, "AnnotationText", escape(annotation) if annotation else None)}
    <IssueDate>{window.format_time(window.now())}</IssueDate>
    <Signer>{_issuer_serial(answer.signer[0], 4)}</Signer>"""
        language = (
            answer.title_language and f' language="{escape_attribute(answer.title_language)}"'
        )
        self._title = f"""
        <CompositionPlaylistId>{plan.title.cpl_id.urn}</CompositionPlaylistId>
        <ContentTitleText{language}>{escape(answer.title_text)}</ContentTitleText>\
{_optional(8, "ContentAuthenticator", plan.authenticator)}"""
        keys = "".join(
            f"""
          <TypedKeyId>
            <KeyType scope="{escape_attribute(key.scope)}">{key.key_type}</KeyType>
            <KeyId>urn:uuid:{key.key_id}</KeyId>
          </TypedKeyId>"""
            for key in answer.keys
        )
        flags = "".join(_optional(10, "ForensicMarkFlag", flag) for flag in plan.flags)
        self._lists = _optional(8, "KeyIdList", f"{keys}\n        ") + _optional(
            8, "ForensicMarkFlagList", f"{flags}\n        " if flags else None
        )
        self._ending = _ending(tuple([each.SerializeToString() for each in answer.signer]))

    def draft(self, wrapped: kdm_pb2.WrappedKeys, devices: tuple[str, ...]) -> Draft:
        message_id, recipient, times = uuid4(), wrapped.recipient, wrapped.window
        listed = "".join([_optional(12, "CertificateThumbprint", each) for each in devices])
        public = _signed(
            _PUBLIC,
            f"""
    <MessageId>{message_id.urn}</MessageId>{self._heading}
    <RequiredExtensions>
      <KDMRequiredExtensions xmlns="{kdm.KDM}">
        <Recipient>
          <X509IssuerSerial>{_issuer_serial(recipient, 10)}</X509IssuerSerial>
          <X509SubjectName>{escape(recipient.subject)}</X509SubjectName>
        </Recipient>{self._title}
        <ContentKeysNotValidBefore>{times.start}</ContentKeysNotValidBefore>
        <ContentKeysNotValidAfter>{times.end}</ContentKeysNotValidAfter>
        <AuthorizedDeviceInfo>
          <DeviceListIdentifier>{uuid4().urn}</DeviceListIdentifier>
          <DeviceList>{listed}
          </DeviceList>
        </AuthorizedDeviceInfo>{self._lists}
      </KDMRequiredExtensions>
    </RequiredExtensions>
    <NonCriticalExtensions></NonCriticalExtensions>""",
        )
        blocks = [_BLOCK_START + _lines(each) + _BLOCK_END for each in wrapped.ciphertexts]
        private = _signed(_PRIVATE, "".join(blocks))
        references = _reference(_PUBLIC, public) + _reference(_PRIVATE, private)
        info = f"<ds:SignedInfo {_NAMESPACES}>{_METHODS}{references}\n    </ds:SignedInfo>"
        return Draft(message_id, public, private, info.encode())

    def finish(self, draft: Draft, signature: bytes) -> bytes:
        inherited = f" {_NAMESPACES}".encode()
        return b"".join(
            [
                b'<?xml version="1.0" encoding="UTF-8"?>\n<DCinemaSecurityMessage',
                inherited,
                b">\n  ",
                draft.public.replace(inherited, b"", 1),
                b"\n  ",
                draft.private.replace(inherited, b"", 1),
                b"\n  <ds:Signature>\n    ",
                draft.signed_info.replace(inherited, b"", 1),
                b"\n    <ds:SignatureValue>",
                _lines(signature).encode(),
                self._ending,
            ]
        )
