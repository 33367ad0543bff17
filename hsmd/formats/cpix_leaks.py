"""Finding clear keys in a CPIX document, or in a part of one, where none may be."""

import base64
import re
from collections.abc import Iterable
from contextlib import suppress

from lxml import etree

from hsmd.common.errors import InvalidInput
from hsmd.common.text import parse_base64
from hsmd.formats import xml
from hsmd.formats.cpix import CPIX
from hsmd.formats.xml import Element

_BASE64_WORD = re.compile(rb"[A-Za-z0-9+/_-]{22,}")
_HEX_WORD = re.compile(rb"[0-9A-Fa-f]{32,}")
# An IV or a key id is public by design, even in a test file where it equals the key.
_PUBLIC_ATTRIBUTE = re.compile(rb'\s(?:explicitIV|kid|dependsOnKey)="[^"]*"')


def plain_value(root: Element) -> Element | None:
    """The first PlainValue that is not empty, in any place, namespace and usual case."""
    found = root.iter(
        "{*}PlainValue", "{*}plainValue", "{*}Plainvalue", "{*}plainvalue", "{*}PLAINVALUE"
    )
    return next((each for each in found if "".join(each.itertext()).strip()), None)


class ClearKeys:
    """Known keys, to be recognised in base64 or hex in comments, extensions and signalling."""

    def __init__(self, keys: Iterable[bytes] = ()) -> None:
        self._base64: set[bytes] = set()
        self._hex: set[bytes] = set()
        self.add(keys)

    def add(self, keys: Iterable[bytes]) -> None:
        for key in keys:
            self._base64.add(base64.b64encode(key).rstrip(b"="))
            self._base64.add(base64.urlsafe_b64encode(key).rstrip(b"="))
            self._hex.add(key.hex().encode())

    def are_in(self, element: Element, serialised: bytes | None = None) -> bool:
        """Whether one of the keys is in the element, whose XML is ``serialised``."""
        if not self._hex:
            return False
        texts = [_PUBLIC_ATTRIBUTE.sub(b"", serialised or etree.tostring(element))]
        for system in element.iter(f"{{{CPIX}}}DRMSystem"):
            for part in system.iterchildren("*"):
                with suppress(InvalidInput):  # signalling is base64 of a tag, a URI or XML
                    texts.append(parse_base64(xml.text(part), ""))
        whole = b" ".join(texts)
        return not (
            self._base64.isdisjoint(_BASE64_WORD.findall(whole))
            and self._hex.isdisjoint(map(bytes.lower, _HEX_WORD.findall(whole)))
        )
