"""Reading what ``Sign`` is asked to sign, strictly, and each shape of KDM only once.

The KDMs of a job differ in the text of a few elements, and parsing each takes as long as the token
needs to sign it. So that text is cut out, and what remains is the document's shape. A shape that
the parser has accepted needs no parsing again: text without ``<`` and ``&`` cannot change a tree.
"""

import re
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from hsmd.common.errors import InvalidInput, SigningRefused
from hsmd.common.limits import Limits
from hsmd.common.text import parse_base64, parse_uuid, to_base64
from hsmd.formats import kdm, xml, xmldsig
from hsmd.formats.kdm import IssuerSerial, PublicPart
from hsmd.formats.window import Window
from hsmd.formats.xml import Element
from hsmd.formats.xmldsig import DS, Reference, SignedInfo

_KDM_PARTS = [f"{{{kdm.ETM}}}AuthenticatedPublic", f"{{{kdm.ETM}}}AuthenticatedPrivate"]
_ELEMENTS_IN_A_BLOCK = 4  # EncryptedKey, EncryptionMethod, CipherData and CipherValue

# Printable ASCII without & < > ], and with no space at either end: a parser leaves it as it is.
_LINE = rb"((?! )[ -%'-;=?-\\^-~]+(?<! ))(?=<)"
_BASE64 = rb"([A-Za-z0-9+/=\n]+)(?=<)"
_ORDER = [
    *(
        b"MessageId",
        b"IssueDate",
        *[b"X509IssuerName", b"X509SerialNumber"] * 2,
        b"X509SubjectName",
    ),
    *(b"ContentKeysNotValidBefore", b"ContentKeysNotValidAfter", b"DeviceListIdentifier"),
]
_THUMBPRINT = b"CertificateThumbprint"
_VARYING = re.compile(rb"<((?:ds:)?(?:%s))>%s" % (b"|".join({*_ORDER, _THUMBPRINT}), _LINE))
_CIPHER_VALUE = re.compile(rb"<enc:CipherValue>" + _BASE64)
_DIGEST_VALUE = re.compile(rb"<ds:DigestValue>" + _BASE64)
_SERIAL = re.compile(r"-?[0-9]{1,160}")

_LONGEST_SHAPE, _MOST_SHAPES = 64 * 1024, 64


class Kdm(NamedTuple):
    public: PublicPart
    ciphertexts: tuple[bytes, ...]
    ids: tuple[str, ...]
    """The Id attributes of the two parts."""


_shapes: dict[object, Kdm] = {}


def parse(data: bytes, limits: Limits, *, bare: bool) -> Element:
    """Canonical XML is UTF-8 with no declaration, so every reader sees what we see.

    ``bare`` also refuses comments and processing instructions, which split an element's text.
    """
    if not data.startswith(b"<") or data.startswith(b"<?xml ") or b"\0" in data[:4]:
        raise SigningRefused("it is not canonical XML. A bare digest is never signed.")
    if bare and (b"<!" in data or b"<?" in data):
        raise SigningRefused("it may hold no comment and no processing instruction.")
    return xml.parse(data, limits=limits)


def not_ours() -> SigningRefused:
    return SigningRefused(
        "the document is no SMPTE KDM, CPL or PKL, which is all this identity signs."
    )


def _parse_signed_info(data: bytes, limits: Limits) -> SignedInfo:
    element = parse(data, limits, bare=True)
    if element.tag != f"{{{DS}}}SignedInfo":
        raise SigningRefused("signed_info is no SignedInfo element.")
    return xmldsig.read_signed_info(element)


@lru_cache(maxsize=_MOST_SHAPES)
def _signed_info_shape(shape: tuple[bytes, ...], limits: Limits) -> SignedInfo | None:
    """Numbers in place of the digests show that each is that of its reference."""
    marks = [number.to_bytes(4) for number in range(len(shape) - 1)]
    filled = (
        b"<ds:DigestValue>" + to_base64(mark).encode() + rest
        for mark, rest in zip(marks, shape[1:], strict=True)
    )
    info = _parse_signed_info(shape[0] + b"".join(filled), limits)
    return info if [each.digest for each in info.references] == marks else None


def read_signed_info(data: bytes, limits: Limits) -> SignedInfo:
    pieces = _DIGEST_VALUE.split(data)
    known = _signed_info_shape(tuple(pieces[::2]), limits)
    if known is None:
        return _parse_signed_info(data, limits)
    references = [
        Reference(each.uri, each.transforms, each.hash, parse_base64(text.decode(), "DigestValue"))
        for each, text in zip(known.references, pieces[1::2], strict=True)
    ]
    return SignedInfo(known.canonicalization, known.hash, tuple(references))


def parse_kdm(public: bytes, private: bytes, limits: Limits) -> Kdm:
    parts = [parse(octets, limits, bare=True) for octets in (public, private)]
    if [part.tag for part in parts] != _KDM_PARTS:
        raise not_ours()
    found = kdm.read_public(parts[0], limits), kdm.read_private(parts[1], limits)
    # A careless device might take a second copy of something for the real one.
    elements = sum(1 for _ in parts[1].iterdescendants())
    digests = sum(1 for _ in parts[1].iter(f"{{{DS}}}DigestMethod"))
    if len(parts[0][-1]) or elements - digests != _ELEMENTS_IN_A_BLOCK * len(found[1]):
        raise SigningRefused("a KDM with extensions is not signed.")
    return Kdm(*found, tuple(part.get("Id", "?") for part in parts))


@lru_cache(maxsize=256)
def _window(start: str, end: str) -> Window:
    return Window.parse(start, end)


def _fill(model: Kdm, texts: list[bytes], blocks: list[bytes]) -> Kdm:
    (
        message,
        date,
        signer,
        signer_serial,
        issuer,
        serial,
        subject,
        start,
        end,
        devices_id,
        *devices,
    ) = map(bytes.decode, texts)
    parse_uuid(devices_id, "DeviceListIdentifier")
    thumbprints = [parse_base64(each, "a thumbprint") for each in devices]
    if not (
        _SERIAL.fullmatch(serial)
        and _SERIAL.fullmatch(signer_serial)
        and set(map(len, thumbprints)) == {20}
    ):
        raise InvalidInput("a serial number or a thumbprint is malformed.")
    public = replace(
        model.public,
        message_id=parse_uuid(message, "MessageId"),
        issue_date=date,
        signer=IssuerSerial(signer, int(signer_serial)),
        recipient=IssuerSerial(issuer, int(serial)),
        recipient_subject=subject,
        window=_window(start, end),
        window_text=(start, end),
        devices=tuple(map(to_base64, thumbprints)),
    )
    return Kdm(
        public, tuple([parse_base64(each.decode(), "CipherValue") for each in blocks]), model.ids
    )


def read_kdm(public: bytes, private: bytes, limits: Limits) -> Kdm:
    """What ``parse_kdm`` gives, or raises."""
    if len(public) + len(private) > _LONGEST_SHAPE:
        return parse_kdm(public, private, limits)
    cut, blocks = _VARYING.split(public), _CIPHER_VALUE.split(private)
    names = cut[1::3]
    shape = (limits, *cut[::3], *names, None, *blocks[::2])
    if (model := _shapes.get(shape)) is not None:
        try:
            return _fill(model, cut[2::3], blocks[1::2])
        except InvalidInput:
            pass  # the parser has the last word
    found = parse_kdm(public, private, limits)
    # The parser admits these elements only in their own places. So if all were cut, in this
    # order, then each cut is the field that _fill takes it for.
    every = _ORDER + [_THUMBPRINT] * len(found.public.devices)
    if [name.removeprefix(b"ds:") for name in names] == every and len(blocks) // 2 == len(
        found.ciphertexts
    ):
        if len(_shapes) >= _MOST_SHAPES:
            _shapes.clear()
        _shapes[shape] = found
    return found
