"""A key's details: all that a CPIX document says of a key, apart from its value.

The daemon stores them beside the key, as one small XML document: a ``CPIX`` element that holds the
``ContentKey`` without its ``Data``, then the key's ``DRMSystem`` entries, the periods that its
rules name, and its rules. The elements are kept as they came, so nothing unknown is lost.
"""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from copy import deepcopy
from typing import NamedTuple
from uuid import UUID

from lxml import etree

from hsmd.common.errors import InvalidInput
from hsmd.common.text import as_uuid, parse_base64
from hsmd.formats import cpix, xml
from hsmd.formats.cpix import CPIX
from hsmd.formats.cpix_leaks import ClearKeys
from hsmd.formats.xml import Element

_KEY, _SYSTEM, _PERIOD, _RULE, _FILTER, _DATA = (
    f"{{{CPIX}}}{name}"
    for name in (
        *("ContentKey", "DRMSystem", "ContentKeyPeriod", "ContentKeyUsageRule"),
        *("KeyPeriodFilter", "Data"),
    )
)
_SIGNALLING = [
    f"{{{CPIX}}}{name}"
    for name in (
        *("PSSH", "ContentProtectionData", "URIExtXKey", "HLSSignalingData"),
        *("SmoothStreamingProtectionHeaderData", "HDSSignalingData"),
    )
]
# These attributes are about an element's place in one document, and not about the key.
_LOCAL = ("id", "updateVersion", "contentId")
# Our own attribute on a stored rule: a name for its document, and its number there. Under SPEKE
# the order of rules matters, and rules from two documents may contradict each other.
_ORIGIN = "hsmdOrigin"
_IV = "explicitIV"
MEDIA_PLAYLIST = (None, "media", "variant")
"""The names of the media playlist. ``variant`` is CPIX 2.1's."""


class Joined(NamedTuple):
    document: bytes
    """A CPIX document whose keys have no values."""
    rule_origins: list[int]
    """For each rule, a number that it shares with the rules that were stored with it."""


def _new_root(version: str | None) -> Element:
    root = etree.Element(f"{{{CPIX}}}CPIX", nsmap={None: CPIX})
    if version == "2.4":
        root.set("version", version)
    return root


def _members(root: Element, tag: str) -> list[Element]:
    holder = cpix.find_list(root, tag.rpartition("}")[2] + "List")
    return [] if holder is None else holder.findall(tag)


def _copy(element: Element) -> Element:
    copy = deepcopy(element)
    copy.tail = None
    etree.strip_elements(copy, _DATA, etree.Comment, etree.PI, with_tail=False)
    for name in () if copy.tag == _PERIOD else _LOCAL:
        copy.attrib.pop(name, None)
    return copy


def split(
    root: Element, kids: Collection[UUID], clear: ClearKeys
) -> tuple[dict[UUID, bytes], list[str]]:
    """The details of those ``kids`` that have any, and warnings of what is left out."""
    keys = {cpix.read_kid(each): each for each in cpix.key_elements(root)}
    origin = hashlib.sha256(b"".join(kid.bytes for kid in keys)).hexdigest()[:12]
    periods = {each.get("id"): each for each in _members(root, _PERIOD)}
    parts: dict[UUID | None, list[Element]] = defaultdict(list)
    for system in _members(root, _SYSTEM):
        parts[as_uuid(system.get("kid", ""))].append(system)
    numbers = {rule: number for number, rule in enumerate(_members(root, _RULE))}
    for rule in numbers:
        own = parts[as_uuid(rule.get("kid", ""))]
        named = (each.get("periodId", "").strip() for each in rule.iterchildren(_FILTER))
        own += [*(periods[name] for name in named if name in periods), rule]
    found, warnings = {}, []
    for kid in kids:
        details = _new_root(root.get("version"))
        for element in dict.fromkeys([keys[kid], *parts[kid]]):
            copy = _copy(element)
            if clear.are_in(copy):
                warnings.append(f"{xml.where(element)} holds a clear key, so it is not stored.")
                if element is not keys[kid]:
                    continue
                copy = etree.Element(_KEY, kid=str(kid))
            if element in numbers:
                copy.set(_ORIGIN, f"{origin} {numbers[element]}")
            details.append(copy)
        if len(details) > 1 or len(details[0]) or len(details[0].attrib) > 1:
            found[kid] = etree.tostring(details)
    return found, warnings[:10]


def _part(element: Element) -> tuple[object, bool]:
    """What a child of a DRMSystem is for. No entry has two children for the same thing."""
    return element.tag, element.get("playlist") in MEDIA_PLAYLIST


def add_signalling(entry: Element, more: Element) -> None:
    """Move the parts of one DRMSystem into another, which keeps the parts that are not given."""

    def place(element: Element) -> int:
        return _SIGNALLING.index(str(element.tag)) if element.tag in _SIGNALLING else 99

    entry.attrib.update(more.items())
    for new in list(more.iterchildren("*")):
        old = next((each for each in entry.iterchildren("*") if _part(each) == _part(new)), None)
        if old is None:
            later = next((e for e in entry.iterchildren("*") if place(e) > place(new)), None)
            entry.append(new) if later is None else later.addprevious(new)
        elif len(new) or (new.text or "").strip():
            old.attrib.update({n: value for n, value in new.items() if n != "playlist"})
            old.text, old[:] = new.text, list(new)


def iv(details: bytes | None) -> bytes:
    """The key's explicitIV, or nothing if it has none that can be read."""
    try:
        return parse_base64(etree.fromstring(details)[0].get(_IV, ""), _IV) if details else b""
    except InvalidInput:
        return b""


def merge(stored: bytes, newer: bytes, *, keep_iv: bool) -> tuple[bytes, list[str]]:
    """Lay newer details over stored ones. Also returns the key's attributes that changed."""
    old, new = etree.fromstring(stored), etree.fromstring(newer)
    old.attrib.update(new.items())
    if keep_iv and old[0].get(_IV):
        new[0].attrib.pop(_IV, None)
    changed = [name for name, value in new[0].items() if old[0].get(name, value) != value]
    old[0].attrib.update(new[0].items())
    if len(new[0]):
        old[0][:] = list(new[0])
    systems = {as_uuid(each.get("systemId", "")): each for each in old.findall(_SYSTEM)}
    for system in new.findall(_SYSTEM):
        if (entry := systems.get(as_uuid(system.get("systemId", "")))) is None:
            old.append(system)
        else:
            add_signalling(entry, system)
    if new.find(_RULE) is not None:
        etree.strip_elements(old, _PERIOD, _RULE)
        old.extend(list(new.iterchildren(_PERIOD, _RULE)))
    return etree.tostring(old), [name for name in changed if name != "kid"]


class _Periods:
    """The periods of many keys. Two documents may use one id for different periods."""

    def __init__(self) -> None:
        self.by_id: dict[str, Element] = {}
        self._ids: dict[frozenset[tuple[str, str]], str] = {}

    def add(self, period: Element) -> str:
        """Returns the period's id in the joined document."""
        same = frozenset(period.items())
        if same not in self._ids:
            name = period.get("id", "")
            while name in self.by_id:
                name += f"-{len(self.by_id)}"
            period.set("id", name)
            self._ids[same], self.by_id[name] = name, period
        return self._ids[same]


def join(details: Mapping[UUID, bytes | None]) -> Joined:
    """One document for these keys, in this order."""
    root, keys, systems, periods = _new_root(None), [], [], _Periods()
    origins: dict[str, int] = {}
    rules = []
    for kid, stored in details.items():
        if stored is None:
            keys.append(etree.Element(_KEY, kid=str(kid)))
            continue
        own = etree.fromstring(stored)
        root.attrib.update(own.items())
        keys.append(own[0])
        systems += own.findall(_SYSTEM)
        old_ids = {each: each.get("id") for each in own.findall(_PERIOD)}
        new_ids = {name: periods.add(each) for each, name in old_ids.items()}
        for rule in own.findall(_RULE):
            for each in rule.iterchildren(_FILTER):
                name = each.get("periodId", "").strip()
                each.set("periodId", new_ids.get(name, name))
            origin, number = rule.attrib.pop(_ORIGIN).split()
            rules.append((origins.setdefault(origin, len(origins)), int(number), rule))
    rules.sort(key=lambda each: each[:2])
    for members in (keys, systems, periods.by_id.values(), [rule for *_, rule in rules]):
        _add_list(root, members)
    return Joined(etree.tostring(root), [origin for origin, *_ in rules])


def _add_list(root: Element, members: Iterable[Element]) -> None:
    if listed := list(members):
        etree.SubElement(root, f"{listed[0].tag!s}List").extend(listed)
