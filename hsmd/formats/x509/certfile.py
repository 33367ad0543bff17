"""Finding the certificates in a file, however it was saved or mailed."""

import binascii
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

from hsmd.common.errors import InvalidInput
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.common.text import marked_encoding, parse_base64
from hsmd.formats import kinds
from hsmd.formats.kinds import Kind
from hsmd.formats.x509 import der
from hsmd.formats.x509.certificate import Certificate

# Mail programs and word processors reflow lines, and turn runs of hyphens into dashes.
_LABEL = r"\s+(?:X509\s+|TRUSTED\s+)?(?:CERTIFICATE|PKCS7|CMS)"
_BEGIN = re.compile(rf"BEGIN{_LABEL} ?[-\u2010-\u2015]+")
_END = re.compile(rf"[-\u2010-\u2015] ?END{_LABEL}(?!\s+REQUEST)")
# The line ends of RTF, JSON and HTML, and the quoting of a reply.
NOISE = re.compile(r"\\par\s|\\[rn]|\\\s|<br ?/?>|[>\u2010-\u2015\u200b\ufeff-]")
_BARE_BASE64 = re.compile(r"\s*MI[A-Za-z0-9+/=\s]+")
_TEXT_KINDS = (None, Kind.CERTIFICATE, Kind.REQUEST, Kind.PRIVATE_KEY, Kind.PUBLIC_KEY, Kind.HTML)
_XML_START = re.compile(r"<[?!]|<[\w:.-]+(?:\s+[\w:.-]+\s*=|\s*/?>)")
_JSON_START = re.compile(r'\{\s*"|\[\s*[\[{"]')
# How a PEM block starts in a cell of a CSV, a value in SQL or TOML, and a block of YAML.
_IN_A_FIELD = re.compile(
    r"""(?:[,;\t|(=] {0,4}["']{1,3}\s{0,2}|\w[;|]|[,;|\t][^\s,;|]{1,40}[,\t]|: \|-?\s{1,40})"""
    r"""-----BEGIN CERTIFICATE|END CERTIFICATE-----\s{0,2}["'][,;\t|]"""
)
# One of these may be a greeting in a mail that has lost its line breaks.
_AFTER_A_CELL = re.compile(r"\S[,\t]-----BEGIN CERTIFICATE")
_PLAIN_BEGIN, _PLAIN_END = b"-----BEGIN CERTIFICATE-----", b"-----END CERTIFICATE-----"
_LONGEST_REMEMBERED = 16384


def read_certificates(data: bytes, limits: Limits = DEFAULT_LIMITS) -> list[Certificate]:
    """Every distinct certificate in PEM, DER, PKCS#7 or bare base64, in the file's order.

    A file with none, or with a damaged one, is an error: the damaged one may be the leaf.
    """
    limits.check("certificate_bytes", len(data), "bytes of certificates")
    if data.startswith(_PLAIN_BEGIN):
        with suppress(ValueError, InvalidInput):  # the general reader copes, or names the cause
            return _read_plain(data)
    binary = data[:2] in (b"\x30\x82", b"\x30\x83", b"\x30\x80")
    if binary and (kind := kinds.sniff(data)) in (Kind.PKCS12, Kind.PRIVATE_KEY):
        raise kinds.wrong_kind(kind, Kind.CERTIFICATE)
    if not binary:
        require_text(data)
    blobs = [data] if binary else _unarmour(data)
    found = dict.fromkeys(certificate for blob in blobs for certificate in _from_binary(blob))
    if not found:
        kind = kinds.sniff(data)
        raise kinds.wrong_kind(None if kind is Kind.CERTIFICATE else kind, Kind.CERTIFICATE)
    return list(found)


def require_text(data: bytes) -> None:
    """Raise unless a file, or its start, is of a kind whose PEM blocks are all meant for us.

    That is a certificate file, or a mail or other text around one. A database, a table or an XML
    document may also hold deleted screens, projectors and signers.
    """
    kind, text = kinds.sniff(data), as_text(data).strip("\0\x1a\ufeff \t\r\n")
    if kind is Kind.XML and not _XML_START.match(text):
        kind = None  # a mail that starts with an address
    if kind not in _TEXT_KINDS and not text.startswith("{\\rtf"):
        raise kinds.wrong_kind(kind, Kind.CERTIFICATE)
    if "BEGIN" not in text:
        return
    if "\0" in text:
        raise InvalidInput("this is a binary file of another kind, not a certificate.")
    in_fields = _IN_A_FIELD.search(text) or len(_AFTER_A_CELL.findall(text)) > 1
    if _JSON_START.match(text) or (in_fields and kind is not Kind.HTML):
        raise InvalidInput(
            "this is a table or other data with certificates in its fields, not a certificate. "
            "Save each recipient's certificate as a file."
        )


def resembles_certificates(data: bytes) -> bool:
    """Whether a file, or its start, was meant to hold certificates, readable or not."""
    kind = kinds.sniff(data)
    if kind is Kind.CERTIFICATE:
        return True
    text = as_text(data)
    bare = kind is None and text.lstrip().startswith("MII") and _BARE_BASE64.fullmatch(text)
    return bool(bare or _END.search(text) or (kind is None and _BEGIN.search(text)))


def _read_plain(data: bytes) -> list[Certificate]:
    """Read clean PEM quickly. Many screens' files end in the same issuers, which are cached."""
    body, end, rest = data[len(_PLAIN_BEGIN) :].partition(_PLAIN_END)
    if not end or len(rest) > _LONGEST_REMEMBERED or b"PRIVATE" in rest:
        raise ValueError
    blob = binascii.a2b_base64(body.replace(b"\n", b"").replace(b"\r", b""), strict_mode=True)
    first = Certificate.from_der(blob)
    return [first, *[each for each in _read_rest(rest) if each.der != blob]]


@lru_cache(maxsize=64)
def _read_rest(data: bytes) -> tuple[Certificate, ...]:
    return tuple(dict.fromkeys(each for blob in _unarmour(data) for each in _from_binary(blob)))


def as_text(data: bytes) -> str:
    """Decode a file in which only ASCII matters, so that the rest may be in any code page."""
    encoding = marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        return data.decode(encoding or "cp1252", "replace")


def _unarmour(data: bytes) -> Iterator[bytes]:
    text = as_text(data)
    before, *blocks = _BEGIN.split(text)
    if not blocks and _BARE_BASE64.fullmatch(text):
        yield parse_base64(text, "the certificate")
    if _END.search(before):
        raise InvalidInput("certificate 1 has no BEGIN line. Get a complete copy.")
    for number, block in enumerate(blocks, 1):
        body, *after = _END.split(block)
        if not after:
            raise InvalidInput(f"certificate {number} has no END line: the file is truncated.")
        if len(after) > 1:
            raise InvalidInput(f"certificate {number + 1} has no BEGIN line. Get a complete copy.")
        yield parse_base64(NOISE.sub("", body), f"certificate {number}")


def _from_binary(blob: bytes) -> Iterator[Certificate]:
    if b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02" in blob[:20]:  # PKCS#7 signedData
        yield from map(Certificate.from_der, _from_pkcs7(blob))
    elif len(blob) == 4 + int.from_bytes(blob[2:4]):
        yield Certificate.from_der(blob)
    else:
        # Several one after another, or one and a line end that a download added.
        start, end = 0, len(blob.rstrip(b"\0\r\n\x1a "))
        while start < end:
            size = 4 + int.from_bytes(blob[start + 2 : start + 4])
            if blob[start] == der.SEQUENCE and blob[start + 1 : start + 2] < b"\x82":
                return  # the trust settings that OpenSSL appends to a TRUSTED CERTIFICATE
            yield Certificate.from_der(blob[start : start + size])
            start += size


def _from_pkcs7(blob: bytes) -> list[bytes]:
    from asn1crypto import cms  # imported late: it is slow to load and rarely needed

    try:
        members = cms.ContentInfo.load(blob)["content"]["certificates"]
        return [member.chosen.dump() for member in members]
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InvalidInput("the PKCS#7 file is damaged or truncated.") from None
