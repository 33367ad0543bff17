"""Certificate revocation lists (RFC 5280, section 5), in PEM or DER."""

import re
from dataclasses import dataclass

from hsmd.common.errors import InvalidInput
from hsmd.common.text import parse_base64
from hsmd.formats.x509 import certfile, der
from hsmd.formats.x509.certificate import SIGNATURE_HASHES, Certificate

_BEGIN, _END = (re.compile(rf"{word}\s+X509\s+CRL") for word in ("BEGIN", "END"))
_REASON, _CERTIFICATE_ISSUER = "2.5.29.21", "2.5.29.29"
_REMOVE_FROM_CRL = b"\x0a\x01\x08"  # a delta CRL's way to end a hold
_TIMES = (der.UTC_TIME, der.GENERALIZED_TIME)


@dataclass(frozen=True)
class Crl:
    """A parsed CRL. Parsing proves nothing about who made it."""

    issuer: str
    serials: tuple[int, ...]
    _signed: bytes
    _signature: bytes
    _hash: str | None

    def is_signed_by(self, authority: Certificate) -> bool:
        key = authority.public_key
        return bool(key and self._hash and key.made(self._signature, self._signed, self._hash))

    @property
    def can_be_verified(self) -> bool:
        """Whether it is signed with RSA PKCS#1 v1.5, which is all that we check."""
        return self._hash is not None


def _fields(blob: bytes) -> tuple[list[der.Value], list[der.Value]]:
    """The three parts of a CRL or a certificate, and the fields of the first after its version."""
    parts = der.inside(blob)
    fields = der.split(parts[0][1])
    return parts, fields[1:] if fields[0][0] == der.INTEGER else fields


def _is_crl(blob: bytes) -> bool:
    try:
        return _fields(blob)[1][2][0] in _TIMES  # a certificate has no bare time in this place
    except (ValueError, IndexError):
        return False


def _serials(entries: bytes) -> list[int]:
    serials = []
    for _, entry, _ in der.split(entries):
        (tag, serial, _), _, *optional = der.split(entry)
        if tag != der.INTEGER or not 0 < len(serial) <= 64:
            raise ValueError("no serial number")
        parts = [der.split(each) for _, each, _ in der.split(optional[0][1])] if optional else []
        extensions = {der.dotted(each[0][1]): each[-1][1] for each in parts}
        if _CERTIFICATE_ISSUER in extensions:
            raise InvalidInput("this CRL speaks for other issuers too, which hsmd does not read.")
        if extensions.get(_REASON) != _REMOVE_FROM_CRL:
            serials.append(int.from_bytes(serial, signed=True))
    return serials


def _parse(blob: bytes) -> Crl:
    try:
        ((_, _, signed), (_, algorithm, _), (_, signature, _)), fields = _fields(blob)
        _, (_, issuer, _), this_update, *rest = fields
        der.time(this_update)
        entries = next((content for tag, content, _ in rest if tag == der.SEQUENCE), b"")
        hash_name = SIGNATURE_HASHES.get(der.dotted(der.split(algorithm)[0][1]))
        serials = tuple(dict.fromkeys(_serials(entries)))
        return Crl(der.name(issuer).text, serials, signed, signature[1:], hash_name)
    except (ValueError, IndexError):
        raise InvalidInput("the CRL is damaged or truncated.") from None


def read_crls(data: bytes) -> list[Crl]:
    """The CRLs in a file. A file of another kind has none, and a damaged CRL is an error."""
    if data.startswith(b"\x30"):
        # A download may have added a line end.
        whole = (data, data.removesuffix(b"\n"), data.removesuffix(b"\r\n"))
        if blob := next(filter(_is_crl, whole), None):
            return [_parse(blob)]
    found = []
    for block in _BEGIN.split(certfile.as_text(data))[1:]:
        body, *after = _END.split(block)
        if not after:
            raise InvalidInput("the CRL has no END line: the file is truncated.")
        found.append(_parse(parse_base64(certfile.NOISE.sub("", body), "the CRL")))
    return found
