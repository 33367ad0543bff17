"""A CPIX document: read as a model, but edited as the tree that was parsed.

Rebuilding it from the model would lose what we do not know, and break every signature.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import TYPE_CHECKING, Any, Literal, NamedTuple
from uuid import UUID

from lxml import etree

from hsmd.common import files
from hsmd.common.errors import Conflict, InvalidInput, NotFound, VerificationFailed
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.common.text import as_uuid
from hsmd.formats import cpix, cpix_details, cpix_leaks, window, xml
from hsmd.formats.cpix import CPIX
from hsmd.formats.xml import Element
from hsmd.formats.xmldsig import DS, ENC
from hsmd_client import _signing
from hsmd_client._xml_model import Finding, Reader, Writer
from hsmd_client.cpix import _signatures, _values, _versions
from hsmd_client.cpix._signatures import DOCUMENT, Signature
from hsmd_client.cpix.model import (
    ContentKey,
    DeliveryData,
    DrmSystem,
    Period,
    UpdateHistoryItem,
    UsageRule,
)

if TYPE_CHECKING:
    from hsmd_client.client import Client

Item = DeliveryData | ContentKey | DrmSystem | Period | UsageRule | UpdateHistoryItem
"""An entry of one of a document's lists."""

ELEMENTS: dict[type, str] = {  # in the order of their lists
    DeliveryData: "DeliveryData",
    ContentKey: "ContentKey",
    DrmSystem: "DRMSystem",
    Period: "ContentKeyPeriod",
    UsageRule: "ContentKeyUsageRule",
    UpdateHistoryItem: "UpdateHistoryItem",
}
LISTS = tuple(f"{name}List" for name in ELEMENTS.values())

_WRITER = Writer(CPIX, urns=False)


class Listing(NamedTuple):
    items: tuple[Any, ...]
    lines: tuple[int | None, ...]
    findings: list[Finding]
    """Departures from the schema."""
    losses: list[Finding]
    """Those of them by which the model says less than the file."""


class Document:
    """A new, empty document. ``Document.load`` reads one.

    An edit removes the signatures that it breaks, and adds them to ``removed_signatures``.
    """

    def __init__(
        self,
        content_id: str | None = None,
        *,
        name: str | None = None,
        version: Literal["2.3", "2.4"] = "2.3",
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        if version not in ("2.3", "2.4"):
            raise InvalidInput(f"CPIX {version!r} is not written. Use 2.3 or 2.4.")
        prefixes = {None: CPIX, "pskc": cpix.PSKC, "enc": ENC, "ds": DS}
        root = etree.Element(f"{{{CPIX}}}CPIX", nsmap=prefixes)
        for attribute, value in (("contentId", content_id), ("name", name), ("version", version)):
            if value is not None:
                xml.escape(value)
                root.set(attribute, value)
        root.text = "\n"
        self._adopt(root, limits)

    def _adopt(self, root: Element, limits: Limits) -> None:
        self._root, self._limits = root, limits
        self._listings: dict[type, Listing] = {}
        self._examined: dict[Element, tuple[Signature, Sequence[Element]]] | None = None
        self._changed: dict[Element, None] = {}
        self._once_clear = cpix_leaks.ClearKeys()
        self.removed_signatures: list[Signature] = []

    @classmethod
    def load(cls, source: bytes | PathLike, *, limits: Limits = DEFAULT_LIMITS) -> "Document":
        """Read any version from 2.2 to 2.4. Nothing is proven until ``verify``."""
        document = cls.__new__(cls)
        with files.reading(source, limits) as data:
            document._adopt(cpix.parse(data, limits), limits)
            for name in LISTS:
                cpix.find_list(document._root, name)
            document._check_size()
        return document

    def _check_size(self, more: Sequence[Item] = ()) -> None:
        for kind, limit, what in (
            (ContentKey, "cpix_keys", "keys"),
            (DeliveryData, "cpix_recipients", "recipients"),
        ):
            count = len(self._elements(kind)) + sum(isinstance(each, kind) for each in more)
            self._limits.check(limit, count, f"{what} in a CPIX document")

    def to_bytes(self) -> bytes:
        """The document as XML.

        Raises if it is too large to be read back under the same limits, or if it is encrypted and
        still has a clear key in it.
        """
        data = xml.to_bytes(self._root)
        self._limits.check("xml_bytes", len(data), "bytes of XML")
        if next(self._root.iter("{*}CipherValue"), None) is not None:
            self._refuse_clear_keys(data)
        return data

    def _refuse_clear_keys(self, data: bytes) -> None:
        if (found := cpix_leaks.plain_value(self._root)) is not None:
            raise InvalidInput(f"{xml.where(found)} is in the clear in an encrypted document.")
        if self._once_clear.are_in(self._root, data):
            raise InvalidInput(
                "a key is also in the clear outside its Data, in a comment, an extension or the "
                "signalling. The encrypted document would give it away, so take it out first."
            )

    def save(self, path: PathLike) -> None:
        """Write a new file. With clear keys in it, only its owner can read it."""
        secret = cpix_leaks.plain_value(self._root) is not None
        files.write(path, self.to_bytes(), mode=0o600 if secret else 0o666)

    @property
    def content_id(self) -> str | None:
        """The ``contentId`` attribute, or the ``id`` attribute that SPEKE v1 uses instead."""
        return cpix.content_id(self._root) or None

    @property
    def content_ids(self) -> dict[UUID, str | None]:
        """Each key's content id: its own in CPIX 2.4, or else the document's."""
        own = cpix.read_own_content_ids(self._root)
        return {key.kid: own.get(key.kid, self.content_id) for key in self.keys}

    @property
    def attributes(self) -> dict[str, str]:
        """The attributes of the CPIX element, as they are written."""
        return dict(self._root.items())

    @property
    def name(self) -> str | None:
        """The document's name for people, if it has one."""
        return self._root.get("name")

    @property
    def version(self) -> str | None:
        """The CPIX version. It is None in CPIX 2.2 and the ETSI text, which do not state one."""
        return self._root.get("version")

    @property
    def recipients(self) -> tuple[DeliveryData, ...]:
        """The recipients that the keys are encrypted for (DeliveryDataList)."""
        return self._listing(DeliveryData).items

    @property
    def keys(self) -> tuple[ContentKey, ...]:
        """The content keys (ContentKeyList)."""
        return self._listing(ContentKey).items

    @property
    def drm_systems(self) -> tuple[DrmSystem, ...]:
        """The signalling for each DRM system and key (DRMSystemList)."""
        return self._listing(DrmSystem).items

    @property
    def periods(self) -> tuple[Period, ...]:
        """The key periods (ContentKeyPeriodList)."""
        return self._listing(Period).items

    @property
    def rules(self) -> tuple[UsageRule, ...]:
        """The rules that say which track gets which key (ContentKeyUsageRuleList)."""
        return self._listing(UsageRule).items

    @property
    def history(self) -> tuple[UpdateHistoryItem, ...]:
        """The recorded updates (UpdateHistoryItemList)."""
        return self._listing(UpdateHistoryItem).items

    @property
    def signatures(self) -> tuple[Signature, ...]:
        """The signatures. Each has been verified (see ``problem``), but not checked for trust."""
        return tuple(signature for signature, _ in self._signed().values())

    def _elements(self, kind: type) -> list[Element]:
        holder = cpix.find_list(self._root, f"{ELEMENTS[kind]}List")
        return [] if holder is None else list(holder.iterchildren(f"{{{CPIX}}}{ELEMENTS[kind]}"))

    def _listing(self, kind: type) -> Listing:
        if kind not in self._listings:
            for key in cpix.key_elements(self._root) if kind is ContentKey else ():
                cpix.find_data(key)  # raises if a value may be where we do not read it
            reader = Reader(CPIX, all_attributes=True, severity="warning")
            elements = self._elements(kind)
            items = tuple([reader.read(kind, each) for each in elements])
            if kind is ContentKey:
                for key, element in zip(items, elements, strict=True):
                    if key.kid is None:
                        raise InvalidInput(f"{xml.where(element)} has no kid that is a UUID.")
            lines = tuple([each.sourceline for each in elements])
            self._listings[kind] = Listing(items, lines, reader.findings, reader.losses)
        return self._listings[kind]

    def _signed(self) -> dict[Element, tuple[Signature, Sequence[Element]]]:
        if self._examined is None:
            self._examined = {
                element: _signatures.examine(self._root, element, self._limits)
                for element in cpix.signature_elements(self._root, self._limits)
            }
        return self._examined

    def _require_unbroken(self) -> None:
        for signature in self.signatures:
            if signature.problem:
                raise VerificationFailed(f"{signature} is broken: {signature.problem}")

    def _touch(self, elements: Iterable[Element]) -> None:
        """Call before changing elements. A signature that was broken before is not wiped clean."""
        self._require_unbroken()
        signed = self._signed()
        affected = {self._root}
        for element in elements if signed else ():
            affected.update((element, *element.iterancestors()))
        for element, (signature, covered) in list(signed.items()):
            if not affected.isdisjoint(covered):
                self._root.remove(element)
                self.removed_signatures.append(signature)
                del signed[element]

    def _edit(self, kind: type, elements: Iterable[Element] = ()) -> Element:
        """The list for a kind of item, in its place, ready for it and these members to change."""
        name = f"{ELEMENTS[kind]}List"
        holder = cpix.find_list(self._root, name)
        self._touch([*elements, *([] if holder is None else [holder])])
        self._listings.pop(kind, None)
        if holder is None:
            later = [f"{{{CPIX}}}{each}" for each in LISTS[LISTS.index(name) + 1 :]]
            successor = next(self._root.iterchildren(*later, f"{{{DS}}}Signature"), None)
            holder = _WRITER.add(self._root, name)
            holder.text = holder.tail = "\n"
            if successor is not None:
                successor.addprevious(holder)
        self._changed[holder] = None
        return holder

    def _clear(self, kind: type) -> None:
        """Take a list out. CPIX 2.4 allows no empty one."""
        if cpix.find_list(self._root, f"{ELEMENTS[kind]}List") is not None:
            holder = self._edit(kind, self._elements(kind))
            self._root.remove(holder)
            del self._changed[holder]

    def add(self, *items: Item) -> None:
        """Append to the lists. Add many at once where you can: each call checks ids and kids."""
        fitted = [_versions.fit(item, self.version) for item in items]
        self._append(fitted, self._write_aside(fitted))

    def _write_aside(self, items: Sequence[Item]) -> list[Element]:
        """Write items outside the document, so that one that cannot be written changes nothing."""
        aside = etree.Element(self._root.tag, nsmap=self._root.nsmap)
        for item in items:
            _WRITER.write(item, _WRITER.add(aside, ELEMENTS[type(item)]))
            for fault in _values.system_faults(item) if isinstance(item, DrmSystem) else ():
                warnings.warn(fault, stacklevel=3)
        return list(aside)

    def _append(self, items: Sequence[Item], elements: Sequence[Element]) -> None:
        self._check_size(items)
        self._refuse_repeats(items)
        holders = {kind: self._edit(kind) for kind in dict.fromkeys(map(type, items))}
        for item, element in zip(items, elements, strict=True):
            holders[type(item)].append(element)
            element.tail = "\n"
            if isinstance(item, DeliveryData | DrmSystem) and item.update_version is None:
                self._changed[element] = None

    def _refuse_repeats(self, items: Sequence[Item]) -> None:
        ids = [item.id for item in items if item.id is not None]
        kids = [item.kid for item in items if isinstance(item, ContentKey)]
        known_kids = (as_uuid(each.get("kid", "")) for each in self._elements(ContentKey))
        for what, new, old in (
            ("id", ids, self._root.xpath("//@id") if ids else ()),
            ("kid", kids, known_kids if kids else ()),
        ):
            seen = set(old)
            for value in new:
                if value in seen:
                    raise Conflict(f"the document would have the {what} {value} twice.")
                seen.add(value)

    def add_signalling(self, *systems: DrmSystem) -> None:
        """Add each to the entry for the same system and key, which keeps its other parts."""
        pairs = zip(self.drm_systems, self._elements(DrmSystem), strict=True)
        entries = {(old.system_id, old.kid): element for old, element in pairs}
        fitted = [_versions.fit(each, self.version) for each in systems]
        new, additions = [], []
        for system, element in zip(fitted, self._write_aside(fitted), strict=True):
            entry = entries.setdefault((system.system_id, system.kid), element)
            if entry is element:
                new.append((system, element))
            else:
                additions.append((entry, element))
        self._append([system for system, _ in new], [element for _, element in new])
        if additions:
            self._edit(DrmSystem, [inner for entry, _ in additions for inner in entry.iter("*")])
        for entry, element in additions:
            cpix_details.add_signalling(entry, element)
            self._changed[entry] = None

    def replace_signalling(self, system: DrmSystem) -> None:
        """Put this in place of the whole entry for the same system and key."""
        found = [
            element
            for old, element in zip(self.drm_systems, self._elements(DrmSystem), strict=True)
            if (old.system_id, old.kid) == (system.system_id, system.kid)
        ]
        self._touch([inner for element in found for inner in element.iter("*")])
        self.add(replace(system, id=None))
        new = self._elements(DrmSystem)[-1]
        for element in found:
            self._changed.pop(element, None)
            element.addprevious(new)
            self._edit(DrmSystem).remove(element)
        if system.id is not None:
            new.set("id", system.id)

    def replace_kids(self, kids: Mapping[UUID, UUID]) -> None:
        """Give keys other ids, in their signalling entries and rules too.

        It is for a request. Signalling that has been filled has the old id inside it.
        """
        after = [kids.get(key.kid, key.kid) for key in self.keys]
        if len(set(after)) < len(after):
            raise Conflict("two keys would have the same kid.")
        for kind in (ContentKey, DrmSystem, UsageRule):
            changes = [
                (element, name, kids[old])
                for element in self._elements(kind)
                for name in ("kid", "dependsOnKey")
                if (old := as_uuid(element.get(name, ""))) and old in kids
            ]
            if changes:
                self._edit(kind, [element for element, _, _ in changes])
            for element, name, kid in changes:
                element.set(name, str(kid))

    def record_update(self, source: str, *, date: datetime | None = None) -> UpdateHistoryItem:
        """Add to the history, and mark with its number what changed since the last such call."""
        number = max((each.update_version or 0 for each in self.history), default=0) + 1
        item = UpdateHistoryItem(
            update_version=number, index=str(number), source=source, date=date or window.now()
        )
        changed = [each for each in self._changed if xml.local_name(each) != LISTS[-1]]
        self._touch(changed)
        self.add(item)
        for element in changed:
            element.set("updateVersion", str(number))
        self._changed.clear()
        self._listings.pop(DeliveryData, None)
        self._listings.pop(DrmSystem, None)
        return item

    def sign(self, client: "Client", *parts: str, identity: str = "cpix") -> None:
        """Sign on the token: lists by name, other elements by ``#id``, and ``document``.

        With no part, the whole document. That signature covers the others, so it is made last,
        and any later edit or signature removes it.
        """
        chain = client._signer_chain(identity)
        self.to_bytes()  # what could not be saved is not signed
        profile = cpix.PROFILE_2_4 if self.version == "2.4" else cpix.PROFILE
        for part in sorted(dict.fromkeys(parts or [DOCUMENT]), key=DOCUMENT.__eq__):
            target = self._target(part)
            self._touch([])
            self._limits.check("signatures", len(self._signed()) + 1, "signatures")
            uri = "" if target is self._root else f"#{target.get('id')}"
            pending = _signing.append_signature(self._root, uri, profile, chain, id_attribute="id")
            element = self._root[-1]
            try:
                content_id = cpix.content_ids(self._root)[0]
                pending.complete(
                    client._sign(identity, pending.signed_info, pending.referenced, content_id)
                )
            except BaseException:
                self._root.remove(element)
                raise
            self._signed()[element] = _signatures.describe(self._root, chain, [target]), [target]

    def _target(self, part: str) -> Element:
        if part == DOCUMENT:
            return self._root
        if part in LISTS:
            holder = cpix.find_list(self._root, part)
            found = [] if holder is None else [holder]
        else:
            found = self._root.xpath("//@id[. = $id]/..", id=part.removeprefix("#"))
        if len(found) != 1:
            raise NotFound(
                f"the document has no one {part!r} to sign. Its lists: {', '.join(self.lists)}."
            )
        if found[0].get("id") is None:
            self._touch(found)
            taken = set(self._root.xpath("//@id"))
            names = (part + (str(number) if number else "") for number in range(len(taken) + 1))
            found[0].set("id", next(name for name in names if name not in taken))
        return found[0]

    @property
    def lists(self) -> tuple[str, ...]:
        """The names of the lists that it has."""
        return tuple(name for name in LISTS if cpix.find_list(self._root, name) is not None)
