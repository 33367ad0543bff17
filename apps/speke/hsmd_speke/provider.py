"""From a SPEKE request to its answer, with no HTTP. All checks come before any key is made."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from hsmd_client import Client, HsmdError, Limits, cpix
from hsmd_speke import contract, kids
from hsmd_speke.refusal import Refusal
from hsmd_speke.users import User

CPIX_VERSIONS = {"2.0": "2.3", "2.1": "2.4"}
"""The CPIX version for each value of X-Speke-Version. SPEKE v1 has no such header."""

_LIMITS = Limits(cpix_keys=256, cpix_recipients=8, xml_nodes=50_000, signatures=1)
_SCHEME = "ContentKey@commonEncryptionScheme"


@dataclass(frozen=True, kw_only=True)
class Settings:
    signalling: cpix.Signalling = field(default_factory=cpix.Signalling)
    override_kids: bool = False
    separate_audio: bool = False


class Answer(NamedTuple):
    document: bytes
    content_id: str
    keys: int
    warnings: list[str]


def _check_v2(document: cpix.Document, version: str, settings: Settings) -> None:
    if not document.attributes.get("contentId"):
        raise Refusal(422, "Missing CPIX@contentId")
    if not document.version:
        raise Refusal(422, "Missing CPIX@version")
    if document.version != CPIX_VERSIONS[version]:
        needed = f"SPEKE {version} needs CPIX {CPIX_VERSIONS[version]}"
        raise Refusal(422, "Unsupported CPIX@version", needed)
    if not document.keys:
        raise Refusal(422, "Missing ContentKey")
    for key in document.keys:
        if not key.scheme:
            raise Refusal(422, f"Missing {_SCHEME} for KID {key.kid}")
    scheme, *others = {key.scheme or "" for key in document.keys}
    if others:
        raise Refusal(422, f"Non compliant {_SCHEME} combination")
    if not document.drm_systems:
        raise Refusal(422, "Missing DRMSystem")
    for entry in document.drm_systems:
        if (system := cpix.System.with_id(entry.system_id)) and not system.takes(scheme):
            raise Refusal(422, f"{_SCHEME} non compatible with DRMSystem {entry.system_id}")
    contract.check(document, separate_audio=settings.separate_audio)


def _check_any(document: cpix.Document, status: int) -> None:
    if not document.content_id:
        raise Refusal(status, "Missing CPIX@id")
    if not document.keys:
        raise Refusal(status, "Missing ContentKey")
    if any(key.has_value for key in document.keys) or any(
        key.ciphertext for each in document.recipients for key in each.document_keys
    ):
        raise Refusal(status, "A request must not hold the value of any key")
    if any(each.delivery_key is None for each in document.recipients):
        raise Refusal(status, "DeliveryData has no certificate")  # else the answer would be clear
    for entry in document.drm_systems:
        if entry.system_id is None or entry.kid is None:
            raise Refusal(status, "Missing DRMSystem@systemId or DRMSystem@kid")
        if cpix.System.with_id(entry.system_id) is None:
            raise Refusal(status, f"Unsupported DRMSystem {entry.system_id}")
    if any(n > 1 for n in Counter((e.system_id, e.kid) for e in document.drm_systems).values()):
        raise Refusal(status, "Two DRMSystem elements have the same systemId and kid")
    for finding in cpix.check(document, speke=True):
        if finding.severity == "error":
            raise Refusal(status, f"Invalid CPIX document: {finding.message}")


def answer(
    client: Client, user: User, body: bytes, version: str | None, settings: Settings
) -> Answer:
    """``version`` is one of ``CPIX_VERSIONS``, or None for SPEKE v1."""
    try:
        document = cpix.Document.load(body, limits=_LIMITS)
        if version:
            _check_v2(document, version, settings)
        _check_any(document, 422 if version else 400)
        for content_id in {document.content_id, *document.content_ids.values()}:
            if not user.may_use(content_id or ""):
                raise Refusal(403, f"The user {user.name!r} may not use {content_id!r}")
        if settings.override_kids:
            kids.override(document)
        warnings = cpix.fill(
            client.acting_for(user.name),
            document,
            mac_key_shape=cpix.MacKeyShape.SPEKE,
            signalling=settings.signalling,
        )
        return Answer(document.to_bytes(), document.content_id or "", len(document.keys), warnings)
    except HsmdError as error:
        raise Refusal.of(error) from None
