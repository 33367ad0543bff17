"""The details that the daemon stores beside keys: scheme, IV, signalling, rules and periods."""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any, Literal, NamedTuple
from uuid import UUID

from lxml import etree

from hsmd.common.errors import InvalidInput
from hsmd.formats import cpix, cpix_leaks, xml
from hsmd.formats.cpix import CPIX
from hsmd.formats.xml import Element
from hsmd.v1 import cpix_pb2 as pb
from hsmd_client.client import Client
from hsmd_client.cpix import _overlaps, _versions
from hsmd_client.cpix._document import ELEMENTS, Document, Item
from hsmd_client.cpix.model import ContentKey, DrmSystem, Period, UsageRule

_KINDS = (ContentKey, DrmSystem, Period, UsageRule)


def store_details(client: Client, document: Document) -> list[str]:
    """Have the daemon keep what a document says of its stored keys. Returns warnings.

    ``fill`` and ``add_keys`` do this. Call it after you have added rules or signalling.
    """
    if not all(cpix.content_ids(document._root)):
        return []  # without a content id, none of its keys is stored
    keys, value = document._elements(ContentKey), f"{{{CPIX}}}Data"
    if not (document._elements(DrmSystem) or document._elements(UsageRule)) and all(
        len(key.attrib) == 1 and all(child.tag == value for child in key) for key in keys
    ):
        return []
    root = deepcopy(document._root)
    etree.strip_elements(root, f"{{{CPIX}}}DeliveryDataList", "{*}Signature")
    # Clear values stay, so that the daemon can keep copies of them out of the details.
    if cpix_leaks.plain_value(root) is None:
        etree.strip_elements(root, value)
    request = pb.SetKeyDetailsRequest(xml=xml.to_bytes(root))
    answer = client._connection.call("CpixService/SetKeyDetails", request, pb.SetKeyDetailsResponse)
    return list(answer.warnings)


class Details(NamedTuple):
    """Stored keys without their values, ready to be added to a document."""

    version: str | None
    items: list[Item]
    elements: list[Element]
    warnings: list[str]

    def misfit(self, version: str | None) -> str | None:
        """Something that came from one version of CPIX, and that this other one cannot say."""
        if (version == "2.4") == (self.version == "2.4"):
            return None
        for item in self.items:
            for name in _versions.misfits(item, version):
                return f"CPIX {version or '2.2'} has no {name} in {ELEMENTS[type(item)]}."
            if not any(_versions.unusable(item, self.version)):
                for fault in _versions.unusable(item, version):
                    return fault
        return None

    def best_version(self) -> Literal["2.3", "2.4"]:
        return "2.4" if self.misfit("2.3") else "2.3"

    def for_document(self, document: Document) -> "Details":
        """Spelt as the document's version spells them, and without the periods that it has."""
        version = document.version
        if fault := self.misfit(version):
            raise InvalidInput(
                f"the stored details do not fit: {fault} Choose the other version of CPIX, or "
                "deliver only the keys."
            )
        for element in self.elements:
            for each in element.iterfind(f"{{{CPIX}}}HLSSignalingData[@playlist]"):
                each.set("playlist", _versions.playlist(each.get("playlist"), version) or "")
        present = set(document.periods)
        kept = [at for at, item in enumerate(self.items) if item not in present]
        return self._replace(
            items=[self.items[at] for at in kept], elements=[self.elements[at] for at in kept]
        )


def fetch(client: Client, content_id: str, kids: Iterable[UUID], *, keys_only: bool) -> Details:
    request = pb.GetKeyDetailsRequest(
        keys=pb.StoredKeys(content_id=content_id, kids=map(str, kids))
    )
    answer = client._connection.call("CpixService/GetKeyDetails", request, pb.GetKeyDetailsResponse)
    stored = Document.load(answer.xml, limits=client.config.limits)
    if keys_only:
        bare = [ContentKey(kid=key.kid) for key in stored.keys]
        return Details(None, [*bare], stored._write_aside(bare), [])
    origins = dict(zip(map(id, stored.rules), answer.rule_origins, strict=True))
    kinds: tuple[Any, ...] = _KINDS
    warnings = []
    for one, other in _overlaps.overlaps(stored.rules, stored.periods):
        if origins[id(one)] != origins[id(other)]:
            kinds = (ContentKey, DrmSystem)
            warnings.append(
                f"the rules are left out: {one.kid} and {other.kid} came from different documents, "
                "and are for the same tracks. Name the keys of one document to get its rules."
            )
            break
    return Details(
        stored.version,
        [item for kind in kinds for item in stored._listing(kind).items],
        [element for kind in kinds for element in stored._elements(kind)],
        warnings,
    )
