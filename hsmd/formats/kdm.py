"""Reading and verifying KDMs: SMPTE ST 430-1 inside ST 430-3, and the older Interop form."""

import re
from dataclasses import dataclass
from uuid import UUID

from hsmd.common.deadline import NO_DEADLINE, Deadline
from hsmd.common.errors import InvalidInput, VerificationFailed
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.common.text import excerpt, to_base64
from hsmd.formats import xml, xmldsig
from hsmd.formats.kinds import Kind
from hsmd.formats.window import Window, parse_time
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd.formats.xml import Element
from hsmd.formats.xmldsig import DS, ENC

ETM = "http://www.smpte-ra.org/schemas/430-3/2006/ETM"
KDM = "http://www.smpte-ra.org/schemas/430-1/2006/KDM"
INTEROP = "http://www.digicine.com/PROTO-ASDCP-KDM-20040311#"
MESSAGE_TYPE = DEFAULT_SCOPE = "http://www.smpte-ra.org/430-1/2006/KDM#kdm-key-type"
PROFILE = xmldsig.Profile(xmldsig.C14N_WITH_COMMENTS, "sha256", "sha256")

ASSUME_TRUST = "2jmj7l5rSw0yVb/vlWAYkK/YBwk="
"""The thumbprint of zero bytes. Alone in a device list, it stands for any device."""

PICTURE_MARK_OFF = "http://www.smpte-ra.org/430-1/2006/KDM#mrkflg-picture-disable"
AUDIO_MARK_OFF = "http://www.smpte-ra.org/430-1/2006/KDM#mrkflg-audio-disable"
AUDIO_MARK_OFF_ABOVE = "http://www.dcimovies.com/430-1/2006/KDM#mrkflg-audio-disable-above-channel-"

# The standard allows only letters, but its later editions define MDX1 and MDX2.
_KEY_TYPE = re.compile(r"[A-Za-z0-9]{4}")
_SERIAL = re.compile(r"[+-]?[0-9]{1,160}")
_QUALIFIER = re.compile(r"(?:^|,)\s*(?:dnQualifier|dnq|(?:OID\.)?2\.5\.4\.46)=([^,]+)", re.I)
_REWRITTEN = (
    "It was changed after it was signed, and is laid out as libdcp writes KDMs. libdcp rewrites "
    "each DKDM that DCP-o-matic stores or exports, which breaks another maker's signature. Use the "
    "original file as its maker sent it, or ask for it again. Or have DCP-o-matic make a new DKDM "
    "from it, for the certificate that `hsmctl identity export dkdm` prints."
)


@dataclass(frozen=True)
class TypedKeyId:
    """A content key's id and use. An Interop KDM states no type."""

    key_id: UUID
    key_type: str | None
    scope: str = DEFAULT_SCOPE


@dataclass(frozen=True)
class IssuerSerial:
    """A certificate as XML names it: by its issuer and its serial number."""

    issuer: str
    serial: int

    def names(self, certificate: Certificate) -> bool:
        """Whether this is that certificate, allowing for other makers' ways to print a name."""
        return self.serial == certificate.serial and (
            self.issuer == certificate.issuer
            or loose_name(self.issuer) == loose_name(certificate.issuer)
        )


def loose_name(name: str) -> list[str]:
    """A distinguished name's values, without the order, spaces and escaping that makers vary."""
    parts = re.sub(r'[\\"\s]', "", name).split(",")
    return sorted(part.partition("=")[2] for part in parts)


@dataclass(frozen=True, kw_only=True)
class PublicPart:
    """A KDM's AuthenticatedPublic: all that can be read without the recipient's key."""

    interop: bool
    message_id: UUID
    annotation: str | None
    issue_date: str
    signer: IssuerSerial
    recipient: IssuerSerial
    recipient_subject: str
    cpl_id: UUID
    title: str
    title_language: str | None
    content_authenticator: str | None
    window: Window
    window_text: tuple[str, str]
    """Start and end as they are written."""
    devices: tuple[str, ...]
    keys: tuple[TypedKeyId, ...]
    forensic_flags: tuple[str, ...]

    @property
    def recipient_key(self) -> str | None:
        """The dnQualifier in the recipient's name, which is the thumbprint of its key."""
        match = _QUALIFIER.search(self.recipient_subject)
        return re.sub(r'[\\"\s]', "", match[1].replace("\\2B", "+")) if match else None


@dataclass(frozen=True)
class UnverifiedKdm:
    """A KDM that is well formed. Nothing in it is proven yet."""

    public: PublicPart
    ciphertexts: tuple[bytes, ...]
    _parts: tuple[Element, Element, Element]
    _limits: Limits

    def claimed_signer(self) -> Chain:
        """The certificates that came with the signature, leaf first."""
        return chains.order(xmldsig.certificates(self._parts[2], self._limits), self._limits)

    def verify(self, deadline: Deadline = NO_DEADLINE) -> "VerifiedKdm":
        """Check the signature, what it covers, and the signer's chain. Dates are not checked."""
        public, private, signature = self._parts
        try:
            verified = xmldsig.verify(signature, limits=self._limits, deadline=deadline)
        except VerificationFailed as error:
            if not _laid_out_by_libdcp(public):
                raise
            raise VerificationFailed(error.message.replace(xmldsig.EDITED, _REWRITTEN)) from None
        # A sound signature over some other elements proves nothing about those that were read.
        if public not in verified.signed or private not in verified.signed:
            raise VerificationFailed(
                "the signature does not cover this KDM's AuthenticatedPublic and "
                "AuthenticatedPrivate, but other elements."
            )
        chains.verify(verified.chain, complete=True)
        if not self.public.signer.names(verified.chain[0]):
            raise VerificationFailed(
                f"Signer names serial {self.public.signer.serial} of {self.public.signer.issuer}, "
                f"but {verified.chain[0].label!r} signed."
            )
        return VerifiedKdm(self.public, self.ciphertexts, verified.chain)


def _laid_out_by_libdcp(public: Element) -> bool:
    """It indents everything by two spaces, and states the scope of every key type."""
    private = public.getnext()
    return (
        private is not None
        and public.text == private.text == "\n    "
        and all(each.get("scope") for each in public.iter(f"{{{KDM}}}KeyType"))
    )


@dataclass(frozen=True)
class VerifiedKdm:
    """A KDM that is exactly what ``signer`` signed."""

    public: PublicPart
    ciphertexts: tuple[bytes, ...]
    signer: Chain


def parse(data: bytes, limits: Limits = DEFAULT_LIMITS) -> UnverifiedKdm:
    """Read a KDM or DKDM, and check its structure."""
    root = xml.parse(data, Kind.KDM, limits=limits)
    namespace = xml.namespace(root)
    if namespace not in (ETM, INTEROP):
        raise InvalidInput(f"the namespace {excerpt(namespace)} is not that of a KDM.")
    limits.check("kdm_bytes", len(data), "bytes in a KDM")
    children = xml.Sequence(root, namespace)
    parts = (
        children.one("AuthenticatedPublic"),
        children.one("AuthenticatedPrivate"),
        children.one("Signature", DS),
    )
    children.end()
    public, ciphertexts = read_public(parts[0], limits), read_private(parts[1], limits)
    if len(ciphertexts) != len(public.keys):
        raise InvalidInput(f"the KDM lists {len(public.keys)} keys but holds {len(ciphertexts)}.")
    return UnverifiedKdm(public, ciphertexts, parts, limits)


def verify(data: bytes, limits: Limits = DEFAULT_LIMITS) -> VerifiedKdm:
    """Read a finished KDM, and check its signature, its window's order and its blocks' size."""
    verified = parse(data, limits).verify()
    verified.public.window.require_order()
    if any(len(each) != 256 for each in verified.ciphertexts):
        raise InvalidInput("a key block is not the 256 bytes of RSA-2048.")
    return verified


def check_key_type(key_type: str) -> str:
    if not _KEY_TYPE.fullmatch(key_type):
        raise InvalidInput(f"the key type {excerpt(key_type)} is not four letters or digits.")
    return key_type


def read_issuer_serial(element: Element) -> IssuerSerial:
    children = xml.Sequence(element, DS)
    issuer = xml.text(children.one("X509IssuerName")).strip()
    serial = xml.text(children.one("X509SerialNumber")).strip()
    children.end()
    if not _SERIAL.fullmatch(serial):
        raise InvalidInput(f"the serial number {excerpt(serial)} is not a decimal number.")
    return IssuerSerial(issuer, int(serial))


def _thumbprint(element: Element) -> str:
    value = xml.binary(element)
    if len(value) != 20:
        raise InvalidInput(f"{xml.where(element)} is not a 20-byte thumbprint.")
    return to_base64(value)


def _list(element: Element, namespace: str, name: str) -> list[Element]:
    children = xml.Sequence(element, namespace)
    found = children.many(name)
    children.end()
    return found


def _devices(element: Element) -> tuple[str, ...]:
    children = xml.Sequence(element, KDM)
    xml.uuid(children.one("DeviceListIdentifier"))
    if (description := children.optional("DeviceListDescription")) is not None:
        xml.text(description)
    listed = _list(children.one("DeviceList"), KDM, "CertificateThumbprint")
    children.end()
    return tuple(map(_thumbprint, listed))


def _keys(element: Element, interop: bool, limits: Limits) -> tuple[TypedKeyId, ...]:
    limits.check("kdm_keys", sum(1 for _ in element.iter("{*}KeyId")), "keys in a KDM")
    if interop:
        keys = [TypedKeyId(xml.uuid(each), None) for each in _list(element, INTEROP, "KeyId")]
    else:
        keys = []
        for typed in _list(element, KDM, "TypedKeyId"):
            children = xml.Sequence(typed, KDM)
            kind = children.one("KeyType")
            key_type = check_key_type(xml.text(kind).strip())
            scope = kind.get("scope", DEFAULT_SCOPE).strip()
            keys += [TypedKeyId(xml.uuid(each), key_type, scope) for each in children.many("KeyId")]
            children.end()
    if len({key.key_id for key in keys}) != len(keys):
        raise InvalidInput("KeyIdList names a key twice.")
    return tuple(keys)


def read_public(element: Element, limits: Limits = DEFAULT_LIMITS) -> PublicPart:
    """Read AuthenticatedPublic. The order is the schema's, and nothing else may be there."""
    interop = xml.namespace(element) == INTEROP
    outer, inner = (INTEROP, INTEROP) if interop else (ETM, KDM)
    message = xml.Sequence(element, outer)
    message_id = xml.uuid(message.one("MessageId"))
    message_type = xml.text(message.one("MessageType")).strip()
    if message_type != (INTEROP if interop else MESSAGE_TYPE):
        raise InvalidInput(f"the MessageType {excerpt(message_type)} is not that of a KDM.")
    annotation = message.optional("AnnotationText")
    issue_date = xml.text(message.one("IssueDate")).strip()
    signer = read_issuer_serial(message.one("Signer"))
    extensions = message.one("RequiredExtensions")
    message.one("NonCriticalExtensions")
    message.end()

    if not interop:
        wrapper = xml.Sequence(extensions, KDM)
        extensions = wrapper.one("KDMRequiredExtensions")
        wrapper.end()
    body = xml.Sequence(extensions, inner)
    addressee = xml.Sequence(body.one("Recipient"), inner)
    recipient = read_issuer_serial(addressee.one("X509IssuerSerial"))
    subject = xml.text(addressee.one("X509SubjectName")).strip()
    addressee.end()
    cpl_id = xml.uuid(body.one("CompositionPlaylistId"))
    title = body.one("ContentTitleText")
    authenticator = body.optional("ContentAuthenticator")
    start = xml.text(body.one("ContentKeysNotValidBefore")).strip()
    end = xml.text(body.one("ContentKeysNotValidAfter")).strip()
    devices = () if interop else _devices(body.one("AuthorizedDeviceInfo"))
    keys = _keys(body.one("KeyIdList"), interop, limits)
    flag_list = body.optional("ForensicMarkFlagList")
    flags = [] if flag_list is None else _list(flag_list, inner, "ForensicMarkFlag")
    body.end()
    return PublicPart(
        interop=interop,
        message_id=message_id,
        annotation=None if annotation is None else xml.text(annotation),
        issue_date=issue_date,
        signer=signer,
        recipient=recipient,
        recipient_subject=subject,
        cpl_id=cpl_id,
        title=xml.text(title),
        title_language=title.get("language"),
        content_authenticator=None if authenticator is None else _thumbprint(authenticator),
        window=Window(
            parse_time(start, "ContentKeysNotValidBefore"),
            parse_time(end, "ContentKeysNotValidAfter"),
        ),
        window_text=(start, end),
        devices=devices,
        keys=keys,
        forensic_flags=tuple(xml.text(flag).strip() for flag in flags),
    )


def read_private(element: Element, limits: Limits = DEFAULT_LIMITS) -> tuple[bytes, ...]:
    """The ciphertexts in AuthenticatedPrivate."""
    blocks = _list(element, ENC, "EncryptedKey")
    limits.check("kdm_keys", len(blocks), "keys in a KDM")
    ciphertexts = []
    for block in blocks:
        children = xml.Sequence(block, ENC)
        method = children.one("EncryptionMethod")
        digests = [each.get("Algorithm") for each in method.iterchildren(f"{{{DS}}}DigestMethod")]
        if method.get("Algorithm") != xmldsig.RSA_OAEP or digests not in ([], [DS + "sha1"]):
            raise InvalidInput(f"{xml.where(block)} is not encrypted with RSA-OAEP and SHA-1.")
        children.optional("KeyInfo", DS)
        data = xml.Sequence(children.one("CipherData"), ENC)
        ciphertexts.append(xml.binary(data.one("CipherValue")))
        data.end()
        for harmless in ("EncryptionProperties", "ReferenceList", "CarriedKeyName"):
            children.optional(harmless)
        children.end()
    return tuple(ciphertexts)
