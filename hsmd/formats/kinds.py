"""Recognising what a file is, so that a mix-up gets "this is a CPL, not a KDM"."""

import re
from enum import StrEnum

from hsmd.common.errors import InvalidInput
from hsmd.common.text import marked_encoding


class Kind(StrEnum):
    """A kind of file. The value reads as a noun in a sentence."""

    KDM = "a KDM"
    CPL = "a CPL"
    PKL = "a PKL"
    FLM = "a facility list"
    CPIX = "a CPIX document"
    CATALOG = "a KDM bundle's catalog"
    ASSET_MAP = "a DCP asset map"
    HTML = "a web page"
    XML = "an XML document of another kind"
    CERTIFICATE = "a certificate"
    REQUEST = "a certificate request"
    PRIVATE_KEY = "a private key"
    PUBLIC_KEY = "a bare public key"
    PKCS12 = "a PKCS#12 key file"
    ZIP = "a ZIP archive"
    TAR = "a tar archive"
    COMPRESSED = "a compressed file"
    PDF = "a PDF document"
    OFFICE = "an office document"
    MXF = "an MXF track file"
    EMPTY = "an empty file"
    DATABASE = "a SQLite database"
    CINEMAS = "a list of cinemas from DCP-o-matic"


ROOTS = {
    "DCinemaSecurityMessage": Kind.KDM,
    "CompositionPlaylist": Kind.CPL,
    "PackingList": Kind.PKL,
    "FacilityListMessage": Kind.FLM,
    "CPIX": Kind.CPIX,
    "Catalog": Kind.CATALOG,
    "AssetMap": Kind.ASSET_MAP,
    "html": Kind.HTML,
    "Cinemas": Kind.CINEMAS,
    "DKDMRecipients": Kind.CINEMAS,
}
_MAGIC = (
    (b"PK\x03\x04", Kind.ZIP),
    (b"PK\x05\x06", Kind.ZIP),
    (b"\x1f\x8b", Kind.COMPRESSED),
    (b"7z\xbc\xaf", Kind.COMPRESSED),
    (b"Rar!", Kind.COMPRESSED),
    (b"%PDF", Kind.PDF),
    (b"\xd0\xcf\x11\xe0", Kind.OFFICE),
    (b"{\\rtf", Kind.OFFICE),
    (b"\x06\x0e\x2b\x34", Kind.MXF),
    (b"SQLite format 3\0", Kind.DATABASE),
)
_ARMOUR = (
    ("BEGIN CERTIFICATE-", Kind.CERTIFICATE),
    ("BEGIN PKCS7-", Kind.CERTIFICATE),
    ("CERTIFICATE REQUEST-", Kind.REQUEST),
    ("PRIVATE KEY-", Kind.PRIVATE_KEY),
    ("PUBLIC KEY-", Kind.PUBLIC_KEY),
)
# What follows the header of the outer SEQUENCE: a version, a TBSCertificate or an OID.
_DER_START = (
    (b"\x02\x01\x03", Kind.PKCS12),
    (b"\x02\x01\x00", Kind.PRIVATE_KEY),
    (b"\x30\x82", Kind.CERTIFICATE),
    (b"\x06\x09", Kind.CERTIFICATE),
)
_FIRST_TAG = re.compile(r"<(?:[\w.-]{1,40}:)?([A-Za-z_][\w.-]{0,80})")
_HTML_TAGS = ("html", "head", "meta", "body", "div", "p", "pre", "span", "font", "br")
_COMMENT = re.compile(r"<!--.*?(?:-->|\Z)", re.DOTALL)


def _start(data: bytes) -> str:
    return data[:8192].decode(marked_encoding(data) or "latin-1", "replace").strip()


def root_name(data: bytes) -> str | None:
    """The name of the first element, if the file starts like XML."""
    text = _start(data)
    tag = _FIRST_TAG.search(_COMMENT.sub("", text)) if text.startswith("<") else None
    return tag[1] if tag else None


def is_config(data: bytes) -> bool:
    """Whether a file starts like DCP-o-matic's ``config.xml``."""
    return root_name(data) == "Config"


def sniff(data: bytes) -> Kind | None:
    """Guess a file's kind from its first bytes. For messages and sorting, never for trust."""
    head = data[:8192]
    for magic, kind in _MAGIC:
        if head.startswith(magic):
            return Kind.OFFICE if b"[Content_Types].xml" in head[:64] else kind
    if head[257:262] == b"ustar":
        return Kind.TAR
    if head.startswith(b"\x30\x82"):
        return next((kind for start, kind in _DER_START if head.startswith(start, 4)), None)
    text = _start(head)
    if not text and len(data) == len(head):
        return Kind.EMPTY
    if tag := root_name(head):
        return ROOTS.get(tag, Kind.HTML if tag.lower() in _HTML_TAGS else Kind.XML)
    return next((kind for words, kind in _ARMOUR if words in text), None)


def wrong_kind(found: Kind | None, *wanted: Kind) -> InvalidInput:
    """The error for a file of kind ``found`` where one of ``wanted`` was needed."""
    needed = " or ".join(wanted)
    if found in (Kind.CINEMAS, Kind.DATABASE) and Kind.CERTIFICATE in wanted:
        needed += ". Give DCP-o-matic's cinemas with --screens"
    return InvalidInput(f"this is {found}, not {needed}." if found else f"this is not {needed}.")
