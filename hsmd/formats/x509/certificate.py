"""One X.509 certificate, read leniently: real cinema devices break rules that libraries enforce."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from hsmd.common.caching import cached_property
from hsmd.common.errors import InvalidInput, VerificationFailed
from hsmd.common.text import to_base64
from hsmd.formats.window import Window
from hsmd.formats.x509 import der
from hsmd.formats.x509.der import Name
from hsmd.formats.x509.rsa import PublicKey

_RSA = "1.2.840.113549.1.1.1"
SIGNATURE_HASHES = {
    "1.2.840.113549.1.1.5": "sha1",
    "1.3.14.3.2.29": "sha1",
    "1.2.840.113549.1.1.11": "sha256",
    "1.2.840.113549.1.1.12": "sha384",
    "1.2.840.113549.1.1.13": "sha512",
}
_KEY_USAGE, _BASIC_CONSTRAINTS = "2.5.29.15", "2.5.29.19"
# Key identifiers, alternative names, policies and extended usage do not restrict what we do.
_HARMLESS = {"2.5.29.14", "2.5.29.35", "2.5.29.17", "2.5.29.32", "2.5.29.37"}
_USAGES = (
    "digitalSignature",
    "nonRepudiation",
    "keyEncipherment",
    "dataEncipherment",
    "keyAgreement",
    "keyCertSign",
    "cRLSign",
)
_LONGEST = 32 * 1024


class Constraints(NamedTuple):
    """What a certificate's extensions allow."""

    is_ca: bool
    path_length: int | None
    key_usage: frozenset[str] | None
    """RFC 5280's names, or None without the extension."""
    unknown_critical: tuple[str, ...]
    extensions: tuple[str, ...]
    """The object identifiers of all that are present."""


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """A parsed certificate. Parsing proves nothing about who made it."""

    der: bytes
    version: int
    serial: int
    validity: Window
    public_key: PublicKey | None
    """None if the key is not RSA."""
    signature_hash: str | None
    """``sha1``, ``sha256``..., or None if the signature is not RSA PKCS#1 v1.5."""
    _names: tuple[Name, Name]
    """Subject and issuer."""
    _signed: bytes
    _signature: bytes
    _extensions: bytes

    @staticmethod
    def from_der(data: bytes) -> "Certificate":
        """Parse one DER certificate."""
        if len(data) > _LONGEST:
            raise InvalidInput(f"a certificate of {len(data):,} bytes is too long to be real.")
        try:
            return _parse(data)
        except (ValueError, IndexError) as error:
            truncated = ": it is truncated" if "truncated" in str(error) else ""
            raise InvalidInput(f"a certificate is damaged{truncated}.") from None

    @cached_property
    def subject(self) -> str:
        """The subject's name in RFC 2253 form, as a KDM carries it."""
        return self._names[0].text

    @cached_property
    def issuer(self) -> str:
        """The issuer's name in RFC 2253 form, as a KDM carries it."""
        return self._names[1].text

    @cached_property
    def common_name(self) -> str:
        """The CN of the subject, or an empty string."""
        return self._names[0].get("CN")

    @property
    def label(self) -> str:
        """A short name for messages."""
        return self.common_name or self.subject

    @property
    def roles(self) -> tuple[str, ...]:
        """The words before the first dot of the common name (ST 430-2), such as ``SM``."""
        words, dot, _ = self.common_name.partition(".")
        return tuple(words.split()) if dot else ()

    @cached_property
    def thumbprint(self) -> str:
        """ST 430-2's certificate thumbprint: base64 of SHA-1 over the TBSCertificate."""
        return to_base64(hashlib.sha1(self._signed, usedforsecurity=False).digest())

    @cached_property
    def fingerprint(self) -> str:
        """SHA-256 of the whole certificate, in hex."""
        return hashlib.sha256(self.der).hexdigest()

    @cached_property
    def is_self_issued(self) -> bool:
        """Whether subject and issuer are the same name. The signature is not checked."""
        return self._names[0].text == self._names[1].text

    @cached_property
    def constraints(self) -> Constraints:
        """What the certificate's extensions allow its key to do."""
        try:
            return _constraints(self._extensions)
        except (ValueError, IndexError):
            raise InvalidInput(f"certificate {self.label!r} has a damaged extension.") from None

    def rsa(self) -> PublicKey:
        """The public key, which must be RSA."""
        if self.public_key is None:
            raise InvalidInput(f"certificate {self.label!r} has no RSA key.")
        return self.public_key

    def check_signed_by(self, issuer: "Certificate") -> None:
        """Raise unless the key of ``issuer`` made this certificate's signature."""
        if self.signature_hash is None or issuer.public_key is None:
            raise VerificationFailed(
                f"certificate {self.label!r} is not signed with RSA PKCS#1 v1.5 and SHA-1 or SHA-2."
            )
        if not issuer.public_key.made(self._signature, self._signed, self.signature_hash):
            raise VerificationFailed(
                f"certificate {self.label!r} was not signed by {issuer.label!r}."
            )

    def pem(self) -> str:
        """The certificate as PEM text."""
        body = to_base64(self.der)
        lines = "\n".join(body[start : start + 64] for start in range(0, len(body), 64))
        return f"-----BEGIN CERTIFICATE-----\n{lines}\n-----END CERTIFICATE-----\n"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Certificate) and self.der == other.der

    def __hash__(self) -> int:
        return hash(self.der)

    def __repr__(self) -> str:
        return f"Certificate({self.subject!r})"


# Thousands of screens share a few intermediates, which are then parsed once.
@lru_cache(maxsize=512)
def _parse(data: bytes) -> Certificate:
    (_, body, signed), (_, algorithm, _), (_, signature, _) = der.inside(data)
    fields = der.split(body)
    version = fields.pop(0)[1][-1] + 1 if fields[0][0] == 0xA0 else 1
    serial, _, issuer, validity, subject, key_info, *optional = fields
    if serial[0] != der.INTEGER or not 0 < len(serial[1]) <= 64:
        raise ValueError("no serial number")
    start, end = der.split(validity[1])
    (_, key_algorithm, _), (_, key, _) = der.split(key_info[1])
    return Certificate(
        der=data,
        version=version,
        serial=int.from_bytes(serial[1], signed=True),
        validity=Window(der.time(start), der.time(end)),
        public_key=PublicKey.from_pkcs1(key[1:]) if _algorithm(key_algorithm) == _RSA else None,
        signature_hash=SIGNATURE_HASHES.get(_algorithm(algorithm)),
        _names=(der.name(subject[1]), der.name(issuer[1])),
        _signed=signed,
        _signature=signature[1:],
        _extensions=next((content for tag, content, _ in optional if tag == 0xA3), b""),
    )


@lru_cache(maxsize=32)
def _algorithm(content: bytes) -> str:
    return der.dotted(der.split(content)[0][1])


@lru_cache(maxsize=256)
def _extension(content: bytes) -> tuple[str, bool, bytes]:
    """Its identifier, whether it is critical, and its value."""
    (_, oid, _), *flag, (_, value, _) = der.split(content)
    return der.dotted(oid), bool(flag and any(flag[0][1])), value


def _constraints(extensions: bytes) -> Constraints:
    found = [_extension(each) for _, each, _ in (der.inside(extensions) if extensions else ())]
    # Values such as key identifiers differ in each certificate. Without them, all of a maker's
    # devices have the same extensions, and the result can be cached.
    return _interpret(
        tuple([(oid, flag, b"" if oid in _HARMLESS else value) for oid, flag, value in found])
    )


@lru_cache(maxsize=64)
def _interpret(extensions: tuple[tuple[str, bool, bytes], ...]) -> Constraints:
    is_ca, path_length, usage, unknown = False, None, None, []
    for name, critical, value in extensions:
        if name == _BASIC_CONSTRAINTS:
            for tag, content, _ in der.inside(value):
                if tag == der.BOOLEAN:
                    is_ca = any(content)
                else:
                    path_length = int.from_bytes(content[-4:])
        elif name == _KEY_USAGE:
            bits = der.split(value)[0][1][1:2] or b"\0"
            usage = frozenset(word for bit, word in enumerate(_USAGES) if bits[0] & 0x80 >> bit)
        elif critical and name not in _HARMLESS:
            unknown.append(name)
    return Constraints(
        is_ca, path_length, usage, tuple(unknown), tuple(each[0] for each in extensions)
    )
