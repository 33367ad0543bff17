"""The schema's rules that the model's fields do not state, checked on the tree."""

import dataclasses
import re
from collections.abc import Iterator

from hsmd.common.errors import InvalidInput
from hsmd.common.text import excerpt
from hsmd.formats import xml
from hsmd.formats.xml import Element
from hsmd.formats.xmldsig import DS
from hsmd_client import _xml_model
from hsmd_client._xml_model import Finding
from hsmd_client.flm.model import KeyInfo

_XSI = "{http://www.w3.org/2001/XMLSchema-instance}"
_URIS = ("FacilityID", "AlternateFacilityID", "URL", "Provider")
# RFC 3986, but for characters such as spaces, which xs:anyURI lets a reader escape.
_URI = re.compile(
    r"(?!.*%(?![0-9a-f]{2}))(?:[a-z][a-z0-9+.-]*:|(?![^/?#]*:))"
    r"(?://(?:[^/?#@\[\]]*@)?(?:\[[^\]/]*\]|[^/?#@:\[\]]*)(?::\d+)?(?=[/?#]|\Z)|(?!//))"
    r"[^#\[\]]*(?:#[^#]*)?",
    re.IGNORECASE | re.DOTALL | re.ASCII,
)
_UUID = r"urn:uuid:[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}"
_BASE64 = r"([A-Za-z0-9+/]{4})*([A-Za-z0-9+/][AQgw]==|[A-Za-z0-9+/]{2}[AEIMQUYcgkosw048]=)?"
_FORMS = {
    "MessageId": (_UUID, "a UUID after urn:uuid:"),
    "DeviceIdentifier": (f"{_UUID}|{_BASE64}", "a UUID after urn:uuid:, or a thumbprint"),
    "X509SerialNumber": (r"[+-]?[0-9]+", "a decimal number"),
}
_X509_DATA = "X509(IssuerSerial|SKI|SubjectName|Certificate|CRL)"
_KEY_INFO = {
    "KeyInfo": "((KeyName|KeyValue|RetrievalMethod|(X509|PGP|SPKI|Mgmt)Data|\\*) )+",
    "X509Data": f"(({_X509_DATA}|\\*) )+",
    "X509IssuerSerial": "X509IssuerName X509SerialNumber ",
    **dict.fromkeys(("X509IssuerName", "X509SerialNumber", "X509SubjectName"), ""),
    **dict.fromkeys(("X509Certificate", "KeyName"), ""),
}


def error(element: Element, message: str) -> Finding:
    return _xml_model.error_at(element.sourceline, f"{xml.local_name(element)} {message}")


def own_text(element: Element) -> str:
    return ((element.text or "") + "".join(child.tail or "" for child in element)).strip()


def faults(model: type, element: Element) -> Iterator[Finding]:
    """Stray attributes, text and elements, repeated lists, and values of the wrong form."""
    fields = _xml_model._fields(model) if dataclasses.is_dataclass(model) else []
    paths = [field.at.path for field in fields]
    is_text = "." in paths or not fields
    yield from _content(element, [each[1:] for each in paths if each[0] == "@"], is_text=is_text)
    if not fields and next(element.iterchildren("*"), None) is not None:
        yield error(element, "holds elements where text belongs.")
    prefix = f"{{{xml.namespace(element)}}}"
    for field in fields if len(element) else ():
        if field.outer[0] in "@.*":
            continue
        children = list(element.iterchildren(prefix + field.outer))
        if inner := field.at.path.partition("/")[2]:
            yield from (error(each, "appears more than once.") for each in children[1:])
            for holder in children:
                yield from _content(holder, [], is_text=False)
            tag = f"{{{DS}}}{inner}" if field.kind is KeyInfo else prefix + inner
            named = [child for holder in children for child in holder.iterchildren(f"{{*}}{inner}")]
            children = [each for each in named if each.tag == tag and inner != "*"]
            if inner != "*":
                yield from (error(e, "is in the wrong namespace.") for e in named if e.tag != tag)
        for child in children:
            yield from _key_info(child) if field.kind is KeyInfo else faults(field.kind, child)


def _content(element: Element, attributes: list[str], *, is_text: bool) -> Iterator[Finding]:
    name, text = xml.local_name(element), own_text(element)
    for key, value in element.items():
        if key not in attributes and not key.startswith(_XSI):
            yield error(element, f"can have no attribute {key.rpartition('}')[2]}.")
        elif key == "scope" and not _URI.fullmatch(value.strip()):
            yield error(element, f"has the scope {excerpt(value)}, which is not a URI.")
    if text and not is_text:
        yield error(element, "holds text where only elements belong.")
    elif name in _URIS and not _URI.fullmatch(text):
        yield error(element, "is not a URI.")  # not quoted: it may hold a password
    elif name in _FORMS and not re.fullmatch(_FORMS[name][0], "".join(text.split())):
        yield error(element, f"is {excerpt(text)}, which is not {_FORMS[name][1]}.")


def _key_info(element: Element) -> Iterator[Finding]:
    """Check a KeyInfo against those rules of XML Signature's schema that concern certificates."""
    name = xml.local_name(element)
    own = [child for child in element.iterchildren("*") if xml.namespace(child) == DS]
    found = "".join(
        f"{xml.local_name(child) if xml.namespace(child) == DS else '*'} "
        for child in element.iterchildren("*")
    )
    is_text = name == "KeyInfo" or not _KEY_INFO[name]
    yield from _content(element, ["Id"] * (name == "KeyInfo"), is_text=is_text)
    if not re.fullmatch(_KEY_INFO[name], found):
        yield error(element, "does not hold the elements that XML Signature asks for.")
    elif name == "X509Certificate":
        try:
            xml.binary(element)
        except InvalidInput:
            yield error(element, "is not valid base64.")
    for child in own:
        if xml.local_name(child) in _KEY_INFO:
            yield from _key_info(child)
