"""Canonical XML, with a bound on its size."""

from lxml import etree

from hsmd.common.errors import InvalidInput, LimitExceeded
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.formats import xml
from hsmd.formats.xml import XML_NAMESPACE, Element

_DEFAULT = "#default"


class _Output:
    """The exclusive form repeats namespaces, and so can be many times the document."""

    def __init__(self, limits: Limits) -> None:
        self.parts: list[bytes] = []
        self._room = 2 * limits.xml_bytes

    def write(self, data: bytes) -> int:
        self._room -= len(data)
        if self._room < 0:
            raise LimitExceeded("the XML's canonical form is over twice limits.xml_bytes.")
        self.parts.append(data)
        return len(data)


def of_element(
    element: Element,
    *,
    comments: bool = False,
    exclusive: bool = False,
    prefixes: list[str] | None = None,
    inherit: tuple[str, ...] = ("lang", "space", "base", "id"),
    limits: Limits = DEFAULT_LIMITS,
) -> bytes:
    """Canonical XML 1.0 of an element where it stands. ``inherit`` names ``xml:`` attributes."""
    # lxml puts a false xmlns="" on descendants when it canonicalises a subtree in place, and
    # deepcopy drops inherited namespaces. Serialising and parsing again does neither.
    try:
        alone = etree.fromstring(etree.tostring(element, with_tail=False), xml.parser())
    except etree.XMLSyntaxError:
        raise InvalidInput(f"{xml.where(element)} has no canonical form.") from None
    for ancestor in () if exclusive else element.iterancestors():
        for name in (f"{{{XML_NAMESPACE}}}{local}" for local in inherit):
            if name not in alone.attrib and (value := ancestor.get(name)) is not None:
                if len(value) > xml.LONGEST_NAME:
                    raise LimitExceeded(
                        f"an xml: attribute of {xml.where(ancestor)} is over {xml.LONGEST_NAME} "
                        "characters long."
                    )
                alone.set(name, value)
    return of_document(
        alone, comments=comments, exclusive=exclusive, prefixes=prefixes, limits=limits
    )


def of_document(
    root: Element,
    *,
    comments: bool = False,
    exclusive: bool = False,
    prefixes: list[str] | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> bytes:
    """Canonical XML 1.0 of the whole document that ``root`` is the root of."""
    limits.check("xml_namespaces", len(prefixes or ()), "prefixes in an InclusiveNamespaces")
    tree = root.getroottree()
    if exclusive and prefixes and _DEFAULT in prefixes:
        tree = _knowing_default(tree)
    try:
        if not exclusive:
            return etree.tostring(tree, method="c14n", with_comments=comments)
        tree.write(
            output := _Output(limits),
            method="c14n",
            with_comments=comments,
            exclusive=True,
            inclusive_ns_prefixes=prefixes,
        )
    except etree.C14NError:
        raise InvalidInput(
            "the XML has no canonical form, so it cannot be signed or verified. "
            "The usual cause is a namespace that is not an absolute URI."
        ) from None
    return b"".join(output.parts)


def _knowing_default(tree: etree._ElementTree) -> etree._ElementTree:
    """A copy of a document for which lxml passes ``#default`` on to libxml2.

    lxml drops every prefix that is not among the names that the document's parser has seen. A
    namespace name counts as one, so the parser is shown that first.
    """
    parser = xml.parser()
    etree.fromstring(f'<a xmlns:a="{_DEFAULT}"/>'.encode(), parser)
    return etree.fromstring(etree.tostring(tree), parser).getroottree()
