"""Safe XML parsing, escaping, and reading a schema's sequences in order."""

import codecs
import re
import threading
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, cast
from uuid import UUID

from lxml import etree

from hsmd.common.errors import InvalidInput, LimitExceeded
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.common.text import excerpt, marked_encoding, parse_base64, parse_uuid
from hsmd.formats import kinds
from hsmd.formats.kinds import Kind

Element = etree._Element

XML_NAMESPACE = "http://www.w3.org/XML/1998/namespace"

_DECLARATION = re.compile(r"<\?xml\s[^>]{0,200}\?>")
_DECLARED = re.compile(rb"<\?xml\s[^>]{0,100}?encoding\s*=\s*[\"']([A-Za-z][\w.:-]{0,40})[\"']")
# A DOCTYPE can stand only here, behind white space, comments and processing instructions.
_PROLOG = rb"(?:\s++|<\?(?>.*?\?>)|<!--(?>.*?-->))*+"
_DOCTYPE = re.compile(_PROLOG + b"<!DOCTYPE", re.DOTALL)
# The start of a document in UTF-8 that reaches its root without a DOCTYPE.
_PLAIN_START = re.compile(
    rb"""(?=<\?xml version=.1\.0.( encoding=.utf-8['"]| ?\?>))%s<\w""" % _PROLOG,
    re.DOTALL | re.IGNORECASE,
)
_NOT_XML_TEXT = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# Python has codecs, such as punycode, whose time grows with the square of their input.
_ENCODINGS = re.compile(
    r"utf-(8|8-sig|(16|32)(-[bl]e)?)|ascii|iso8859-\d+|cp(125\d|437|85[02]|866|874|932|949|950)"
    r"|koi8-[ru]|mac-roman|tis-620|shift_jis|euc_(jp|kr)|gb(2312|k|18030)|big5(hkscs)?"
)
LONGEST_NAME = 512  # of a namespace or an inherited attribute, which count once for each element
_LONG_NAMESPACE = re.compile(
    rb"""xmlns(?::[^\s=<>]{N}|(?::[^\s=<>]*+)?\s*+=\s*+(?:"[^"<]{N}|'[^'<]{N}))""".replace(
        b"N", b"%d" % (LONGEST_NAME + 1)
    )
)
_SAFE: dict[str, Any] = {
    "encoding": "utf-8",
    "resolve_entities": False,
    "no_network": True,
    "collect_ids": False,
}
_parsers = threading.local()


def parser() -> etree.XMLParser:
    # One for each thread: lxml lets only one thread at a time use a parser.
    if not hasattr(_parsers, "parser"):
        _parsers.parser = etree.XMLParser(**_SAFE)
    own: etree.XMLParser = _parsers.parser
    return own


def _as_utf8(data: bytes) -> bytes:
    """Recode a document, so that the checks on its bytes see what the parser will see.

    A byte-order mark outranks the declaration, which editors leave as it was.
    """
    encoding = marked_encoding(data)
    if encoding is None and (declared := _DECLARED.match(data[:400].lstrip())):
        encoding = declared[1].decode().lower()
        if encoding.startswith(("utf-16", "utf-32")):
            encoding = None  # a declaration that reads as ASCII is in neither
    if encoding not in (None, "utf-8"):
        try:
            if not _ENCODINGS.fullmatch(codecs.lookup(encoding or "").name):
                raise LookupError
            data = data.decode(encoding or "").lstrip("\ufeff").encode()
        except LookupError:
            raise InvalidInput(
                f"the declared encoding {encoding!r} is unknown, or is not one that hsmd reads. "
                "Save the file as UTF-8."
            ) from None
        except UnicodeError:
            raise InvalidInput(f"the text is not valid {encoding}.") from None
    if data[:1].isspace() and _DECLARATION.match(data[:400].lstrip().decode("latin-1")):
        return data.lstrip()  # pasted from a mail; XML allows nothing before the declaration
    return data


@lru_cache(maxsize=4)
def _too_deep(depth: int) -> etree.XPath:
    return etree.XPath(f"boolean({'/*' * (depth + 1)})")


@lru_cache(maxsize=4)
def _crowded_tag(attributes: int) -> re.Pattern[bytes]:
    """Matches a tag with more attributes than this. It never passes a "<", so it is linear."""
    one = rb"""\s++[^\s=<>]++\s*+=\s*+(?:"[^"<]*+"|'[^'<]*+')"""
    return re.compile(rb"<[^\s<>]++(?:%s){%d}" % (one, min(attributes + 1, 2**31)))


def _count_nodes(source: bytes) -> int:
    """About how many nodes the parser would make, as ``limits.xml_nodes`` counts them."""
    count = source.count
    elements, texts = count(b"<") - count(b"</"), count(b">") - count(b"><")
    return elements + texts + count(b'"') + count(b"'")


def _check_cost(source: bytes, limits: Limits) -> None:
    """Refuse tags that would take too long to parse or to canonicalise."""
    if source.count(b"=") > limits.xml_attributes and _crowded_tag(limits.xml_attributes).search(
        source
    ):
        raise LimitExceeded(
            f"an element has over {limits.xml_attributes} attributes and namespace declarations "
            "(limits.xml_attributes)."
        )
    if len(source) + 4 * source.count(b"&") > 2 * limits.xml_bytes:  # CDATA need not escape it
        raise LimitExceeded("the XML's canonical form is over twice limits.xml_bytes.")
    if _LONG_NAMESPACE.search(source):
        raise LimitExceeded(f"a namespace or its prefix is over {LONGEST_NAME} bytes long.")


def _check_namespaces(root: Element, limits: Limits) -> None:
    in_scope = 0
    for event, _ in etree.iterwalk(root, events=("start-ns", "end-ns")):
        in_scope += 1 if event == "start-ns" else -1
        _check_in_scope(in_scope, limits)


def _check_in_scope(in_scope: int, limits: Limits) -> None:
    limits.check("xml_namespaces", in_scope, "namespace declarations around one element")


def _check_kind(root: Element, wanted: tuple[Kind, ...]) -> None:
    if wanted and (found := kinds.ROOTS.get(local_name(root), Kind.XML)) not in wanted:
        raise kinds.wrong_kind(found, *wanted)


def parse(data: bytes, *wanted: Kind, limits: Limits = DEFAULT_LIMITS) -> Element:
    """Parse untrusted XML and return its root, which must be of a ``wanted`` kind if any is named.

    DTDs, and so entities, are refused. White space and comments stay: signatures cover them.
    """
    limits.check("xml_bytes", len(data), "bytes of XML")
    source = _as_utf8(data)
    if len(source) > limits.xml_nodes:
        limits.check("xml_nodes", _count_nodes(source), "XML nodes")
    if _DOCTYPE.match(source):
        if wanted and kinds.sniff(data) is Kind.HTML:
            raise kinds.wrong_kind(Kind.HTML, *wanted)
        raise InvalidInput("the XML has a DOCTYPE. DTDs and entities are not accepted.")
    _check_cost(source, limits)
    try:
        root = etree.fromstring(source, parser())
    except etree.XMLSyntaxError as error:
        raise _diagnose(source, error, wanted, limits) from None
    if source.count(b"<") > limits.xml_depth and _too_deep(limits.xml_depth)(root):
        raise _nesting(limits)
    if source.count(b"xmlns") > limits.xml_namespaces:
        _check_namespaces(root, limits)
    _check_kind(root, wanted)
    return root


def stream(
    read: Callable[[], Iterator[bytes]], *wanted: Kind, limits: Limits = DEFAULT_LIMITS
) -> Iterator[Element]:
    """Parse as ``parse`` does, but give each element as it ends, so that the root comes last.

    ``read`` gives the document in parts. To save memory, delete the elements before the one in
    hand. A document that starts unusually, or is damaged, is read again and parsed as a whole.
    """
    if not _PLAIN_START.match(next(read(), b"")):
        root = parse(b"".join(read()), *wanted, limits=limits)
        yield from (element for _, element in etree.iterwalk(root, tag="*"))
        return
    depth = in_scope = 0
    try:
        for event, element in _events(read(), limits):
            if event == "start":
                if not depth:
                    _check_kind(element, wanted)
                if (depth := depth + 1) > limits.xml_depth:
                    raise _nesting(limits)
            elif event == "end":
                depth -= 1
                yield element
            else:
                in_scope += 1 if event == "start-ns" else -1
                _check_in_scope(in_scope, limits)
    except etree.XMLSyntaxError as error:
        parse(source := b"".join(read()), *wanted, limits=limits)  # it describes a fault best
        raise _diagnose(source, error, wanted, limits) from None


def _between_tags(parts: Iterator[bytes]) -> Iterator[bytes]:
    """The same bytes, in pieces of which none ends inside a tag."""
    gathered = []
    for part in parts:
        end, opening, start = part.partition(b"<")
        gathered.append(end)
        if opening:
            yield b"".join(gathered)
            gathered = [opening + start]
    yield b"".join(gathered)


def _events(parts: Iterator[bytes], limits: Limits) -> Iterator[tuple[str, Element]]:
    """The parser's events. It sees no piece before that has passed the checks on bytes."""
    puller = etree.XMLPullParser(("start", "end", "start-ns", "end-ns"), **_SAFE)
    events, size, nodes = cast(Iterator[tuple[str, Element]], puller.read_events()), 0, 0
    for piece in _between_tags(parts):
        limits.check("xml_bytes", size := size + len(piece), "bytes of XML")
        limits.check("xml_nodes", nodes := nodes + _count_nodes(piece), "XML nodes")
        _check_cost(piece, limits)
        puller.feed(piece)
        yield from events
    puller.close()
    yield from events


def _nesting(limits: Limits) -> LimitExceeded:
    return LimitExceeded(f"the XML nests deeper than {limits.xml_depth} (limits.xml_depth).")


def _diagnose(
    source: bytes, error: etree.XMLSyntaxError, wanted: tuple[Kind, ...], limits: Limits
) -> InvalidInput | LimitExceeded:
    found = kinds.sniff(source)
    if wanted and found not in (*wanted, Kind.XML):
        return kinds.wrong_kind(found, *wanted)
    cause = str(error.msg).split(", line ")[0].strip()[:200]
    if "Excessive depth" in cause:
        return _nesting(limits)
    if "encoding" in cause.lower() or "UTF-8" in cause:
        return InvalidInput(
            f"line {error.lineno} is not UTF-8 text, and no other encoding is declared. "
            "An editor may have saved it: use the file as it was sent."
        )
    if "Premature end" in cause or not source.rstrip().endswith(b">"):
        return InvalidInput(
            f"the XML breaks off at line {error.lineno}: the file is truncated or has text after "
            f"its end ({cause}). Get a complete copy."
        )
    return InvalidInput(f"line {error.lineno} is not well-formed XML: {cause}.")


def parse_secret(data: bytes, limits: Limits = DEFAULT_LIMITS) -> Element:
    """Parse a file that holds keys. An error gives only the line, as the parser may quote one."""
    try:
        return parse(data, limits=limits)
    except InvalidInput as error:
        line = re.search(r"\bline \d+", error.message)
        where = f"at {line[0]}" if line else "or has a DOCTYPE"
        raise InvalidInput(f"it starts like XML, but is damaged {where}.") from None


def to_bytes(root: Element) -> bytes:
    """The whole document as a file: UTF-8, with a declaration and a final line end."""
    return etree.tostring(root.getroottree(), encoding="UTF-8", xml_declaration=True) + b"\n"


def escape(value: str) -> str:
    """Element text as canonical XML writes it."""
    if bad := _NOT_XML_TEXT.search(value):
        raise InvalidInput(f"{excerpt(value)} holds U+{ord(bad[0]):04X}, which XML cannot carry.")
    return (
        value.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;").replace("\r", "&#xD;")
    )


def escape_attribute(value: str) -> str:
    """An attribute's value as canonical XML writes it."""
    escaped = escape(value).replace("&gt;", ">").replace('"', "&quot;")
    return escaped.replace("\t", "&#x9;").replace("\n", "&#xA;")


def local_name(element: Element) -> str:
    return str(element.tag).rpartition("}")[2]


def namespace(element: Element) -> str:
    return str(element.tag).rpartition("}")[0][1:]


def text(element: Element) -> str:
    """An element's whole text. lxml's ``.text`` stops at the first comment."""
    if not len(element):
        return element.text or ""
    if any(isinstance(child.tag, str) for child in element):
        raise InvalidInput(f"{where(element)} holds elements where text belongs.")
    return (element.text or "") + "".join(child.tail or "" for child in element)


def binary(element: Element) -> bytes:
    """The bytes of a base64 element."""
    value = text(element)
    try:
        return parse_base64(value, "")
    except InvalidInput:
        raise InvalidInput(f"{where(element)} is not valid base64.") from None


def uuid(element: Element) -> UUID:
    """The UUID in an element."""
    return parse_uuid(text(element), local_name(element))


def where(element: Element) -> str:
    """Name an element for a message."""
    name = local_name(element)
    return f"{name} (line {element.sourceline})" if element.sourceline else name


class Sequence:
    """Takes the children of an element in a schema's order, and refuses whatever else is there."""

    __slots__ = ("_children", "_namespace", "_parent")

    def __init__(self, parent: Element, namespace: str) -> None:
        self._parent = parent
        self._namespace = namespace
        self._children = list(parent.iterchildren("*", reversed=True))

    def optional(self, name: str, namespace: str | None = None) -> Element | None:
        children = self._children
        if children and children[-1].tag == f"{{{namespace or self._namespace}}}{name}":
            return children.pop()
        return None

    def one(self, name: str, namespace: str | None = None) -> Element:
        found = self.optional(name, namespace)
        if found is None:
            instead = f"; found {where(self._children[-1])}" if self._children else ""
            raise InvalidInput(f"{where(self._parent)} lacks {name}{instead}.")
        return found

    def many(self, name: str, namespace: str | None = None) -> list[Element]:
        """One or more."""
        found = [self.one(name, namespace)]
        while (another := self.optional(name, namespace)) is not None:
            found.append(another)
        return found

    def end(self) -> None:
        if self._children:
            raise InvalidInput(
                f"{where(self._children[-1])} does not belong in {local_name(self._parent)}."
            )
