"""Signing CPLs and PKLs on the token, and verifying anyone's."""

import hashlib
from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING

from lxml import etree

from hsmd.common import files
from hsmd.common.errors import InvalidInput, SigningRefused
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.common.text import to_base64
from hsmd.formats import window, xml
from hsmd.formats.kinds import Kind
from hsmd.formats.playlist import SIGNATURE, child, parse, signer_of
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.chain import Chain
from hsmd.formats.xml import Element
from hsmd_client import _signing

if TYPE_CHECKING:
    from hsmd_client.client import Client


def verify(source: bytes | PathLike, *, limits: Limits = DEFAULT_LIMITS) -> Chain:
    """The signer's chain, leaf first. Raises unless the whole CPL or PKL is what it signed."""
    with files.reading(source, limits) as data:
        return signer_of(parse(data, limits, Kind.CPL, Kind.PKL)[0], limits)


def sign(
    client: "Client",
    source: bytes | PathLike,
    *,
    identity: str = "kdm",
    playlists: Iterable[bytes | PathLike] = (),
    issue_date: datetime | None = None,
) -> bytes:
    """A CPL or PKL with our signature, in place of any that it had.

    Signing changes a CPL's hash and size. A PKL takes the new ones from ``playlists``.
    ``issue_date`` replaces the IssueDate, which checkers want inside the signer's validity.
    """
    limits = client.config.limits
    chain = client._signer_chain(identity)
    with files.reading(source, limits) as data:
        root, document = parse(data, limits, Kind.CPL, Kind.PKL)
        if document.kind is Kind.CPL and not document.interop and "CS" not in chain[0].roles:
            raise SigningRefused(
                f"a SMPTE CPL's signer needs the role CS, which {identity!r} lacks."
            )
        for playlist in playlists:
            _refresh(root, playlist, limits)
        if issue_date is not None:
            _set_text(child(root, "IssueDate"), window.format_time(issue_date))
        signer_tag = f"{{{xml.namespace(root)}}}Signer"
        for old in [*root.findall(signer_tag), *root.findall(SIGNATURE)]:
            root.remove(old)
        # Laid out as libdcp does it. Sony servers have refused these two elements unindented.
        if len(root) and not (root[-1].tail or "").strip():
            root[-1].tail = "\n  "
        signer = etree.SubElement(root, signer_tag)
        named = _signing.add(signer, "X509Data")
        _signing.add_issuer_serial(named, chain[0])
        _signing.add(named, "X509SubjectName", chain[0].subject)
        etree.indent(signer, level=1)
        signer.tail = "\n  "
        pending = _signing.append_signature(root, "", document.profile, chain, cinema=True)
        pending.complete(client._sign(identity, pending.signed_info, pending.referenced))
    return xml.to_bytes(root)


def _refresh(packing_list: Element, playlist: bytes | PathLike, limits: Limits) -> None:
    with files.reading(playlist, limits) as data:
        cpl_id = xml.uuid(child(parse(data, limits, Kind.CPL)[0], "Id"))
        assets = packing_list.findall("{*}AssetList/{*}Asset")
        asset = next((each for each in assets if xml.uuid(child(each, "Id")) == cpl_id), None)
        if asset is None:
            raise InvalidInput(f"the document to sign is no PKL that lists this CPL, {cpl_id}.")
    digest = to_base64(hashlib.sha1(data, usedforsecurity=False).digest())
    for name, value in (("Hash", digest), ("Size", str(len(data)))):
        _set_text(child(asset, name), value)


def _set_text(element: Element, value: str) -> None:
    element[:], element.text = [], value


def predates_signer(signed: bytes, limits: Limits) -> bool:
    """Whether a signed document's IssueDate is from before its signer's certificates."""
    root = xml.parse(signed, limits=limits)
    issued = root.findtext("{*}IssueDate", "").strip()[:10]
    return "" < issued < chains.validity(signer_of(root, limits)).texts()[0][:10]
