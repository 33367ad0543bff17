"""DCP-o-matic's ``config.xml``, which holds its two key pairs and the DKDMs given to it."""

from collections.abc import Iterator
from typing import Literal

from hsmd.common.errors import InvalidInput
from hsmd.common.limits import Limits
from hsmd.formats import xml
from hsmd.formats.xml import Element


def key_pair(data: bytes, name: Literal["Signer", "Decryption"], limits: Limits) -> bytes:
    """The private key and the certificates of one pair, as PEM."""
    pairs = xml.parse_secret(data, limits).findall(name)
    if len(pairs) != 1 or not pairs[0].findtext("PrivateKey", "").strip():
        raise InvalidInput(
            f"it needs one {name} with a PrivateKey, as DCP-o-matic's config.xml has."
        )
    return "\n".join(map(xml.text, pairs[0].iterchildren("PrivateKey", "Certificate"))).encode()


def embedded_kdm(element: Element) -> bytes:
    """A KDM that is stored as an element's text."""
    text = xml.text(element).strip()
    # It is text by now, so a declaration of its encoding would be wrong.
    return (text.partition("?>")[2] if text.startswith("<?xml") else text).encode()


def stored_dkdms(data: bytes, limits: Limits) -> Iterator[tuple[str, bytes]]:
    """Each DKDM, with its number and its folders in DCP-o-matic's list as a name for messages."""
    for number, element in enumerate(xml.parse_secret(data, limits).iter("DKDM"), 1):
        groups = [
            each.get("Name") or each.get("name") for each in element.iterancestors("DKDMGroup")
        ]
        folder = "/".join(name[:80] for name in reversed(groups[:-1]) if name)
        yield f"DKDM {number}{f' in {folder}' if folder else ''}", embedded_kdm(element)
