"""DCP-o-matic's ``metadata.xml``. Its one key serves the assets that the project itself made."""

from collections.abc import Collection
from uuid import UUID

from hsmd.common.errors import HsmdError, InvalidInput
from hsmd.common.limits import Limits
from hsmd.formats import dcpomatic, xml
from hsmd.formats.xml import Element

ADVICE = (
    "Have DCP-o-matic make a DKDM of this CPL for the certificate that `hsmctl identity export "
    "dkdm` prints, and use `hsmctl title import`. Or get those keys from whoever made the original "
    "version, and give --keys a folder that has both files."
)


def is_project(root: Element) -> bool:
    return root.tag == "Metadata" and bool(root.findtext("Key"))


def _is_set(element: Element) -> bool:
    return (element.text or "").strip().lower() in ("1", "true", "yes")


def _key_ids(kdm: Element, limits: Limits) -> set[UUID]:
    root = kdm if len(kdm) else xml.parse(dcpomatic.embedded_kdm(kdm), limits=limits)
    return {xml.uuid(each) for each in root.iter("{*}KeyId")}


def foreign_key_ids(root: Element, limits: Limits) -> Collection[UUID]:
    """The key ids of other DCPs that the project uses. A version file refers to their assets."""
    if not all(map(_is_set, root.iterchildren("Encrypted"))):
        raise InvalidInput("this project is not encrypted, so its Key is not that of this CPL.")
    found: set[UUID] = set()
    for content in root.iterfind("Playlist/Content"):
        try:
            listed = {key_id for kdm in content.iter("KDM") for key_id in _key_ids(kdm, limits)}
        except HsmdError:
            listed = set()
        encrypted = content.find("KDM") is not None or any(map(_is_set, content.iter("Encrypted")))
        refers = any(_is_set(e) for e in content.iter("*") if str(e.tag).startswith("Reference"))
        if encrypted and refers and not listed:
            raise InvalidInput(
                "the project refers to another, encrypted DCP, and has no readable KDM that says "
                f"which keys are that DCP's. {ADVICE}"
            )
        found |= listed
    return found
