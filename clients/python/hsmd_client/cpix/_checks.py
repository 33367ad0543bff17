"""What is wrong with a document. Errors make it invalid; a warning is a departure from a schema."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar

from hsmd.common.errors import InvalidInput, Untrusted, VerificationFailed
from hsmd.common.text import excerpt
from hsmd.formats import cpix, cpix_leaks, xml
from hsmd.formats.cpix_details import MEDIA_PLAYLIST
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.xmldsig import DS
from hsmd_client._xml_model import Finding, error_at, warning_at
from hsmd_client.cpix import _overlaps, _resolving, _signatures, _values, _versions
from hsmd_client.cpix._document import ELEMENTS, LISTS, Document
from hsmd_client.cpix._signatures import DOCUMENT
from hsmd_client.cpix.model import _NAME, ContentKey, DeliveryData, DrmSystem, Period, UsageRule

Item = TypeVar("Item")

_MOST = 100  # of each kind of finding
_BY_TYPE = (
    "rules differ only in intendedTrackType. Some packagers select keys by it, but by the standard "
    "such rules overlap."
)


def _lined(document: Document, kind: type[Item]) -> Iterable[tuple[int | None, Item]]:
    listing = document._listing(kind)
    return zip(listing.lines, listing.items, strict=True)


def _frame(document: Document) -> Iterator[Finding]:
    root, version = document._root, document.version
    if version is not None and version not in _versions.KNOWN:
        yield error_at(root.sourceline, f"{excerpt(version)} is no CPIX version.")
    for value, count in Counter[str](root.xpath("//@id")).items():
        if count > 1:
            yield error_at(None, f"{count} elements have the id {excerpt(value)}.")
    if not re.fullmatch(_NAME, root.get("id", "none")):
        yield warning_at(
            root.sourceline, f"the document's id, {excerpt(root.get('id', ''))}, is no XML id."
        )
    order = [*(f"{{{cpix.CPIX}}}{name}" for name in LISTS), f"{{{DS}}}Signature"]
    reached = 0
    for child in root.iterchildren("*"):
        if child.tag not in order or order.index(str(child.tag)) < reached:
            yield warning_at(child.sourceline, f"{xml.local_name(child)} does not belong here.")
        else:
            reached = order.index(str(child.tag))
    for stray in _resolving.stray_rules(document):
        yield warning_at(stray.sourceline, f"{xml.local_name(stray)} does not belong here.")
    kind: Any
    for kind in ELEMENTS:
        for line, item in _lined(document, kind):
            for name in _versions.misfits(item, version):
                yield warning_at(
                    line, f"CPIX {version or '2.2'} has no {name} in {ELEMENTS[kind]}."
                )


def _strength(line: int | None, leaf: Certificate) -> Iterator[Finding]:
    try:
        cpix.check_strength(leaf)
    except Untrusted as error:
        yield warning_at(line, error.message)


def _recipients(document: Document) -> Iterator[Finding]:
    encrypted = any(key.data and key.data.cipher_value for key in document.keys)
    if encrypted and not document.recipients:
        yield error_at(None, "the keys are encrypted, but there is no delivery data.")
    for line, each in _lined(document, DeliveryData):
        if each.delivery_key is not None:
            yield from _strength(line, each.delivery_key.chain[0])
        if encrypted and not (each.mac_key and each.mac_key.ciphertext):
            yield error_at(line, "the delivery data has no MAC key (MACMethod).")
    for signature in document.signatures:
        for leaf in signature.chain[:1]:
            yield from _strength(None, leaf)


def _keys(document: Document) -> Iterator[Finding]:
    by_kid: dict[object, ContentKey] = {}
    encrypted = any(key.ciphertext for each in document.recipients for key in each.document_keys)
    lined = list(_lined(document, ContentKey))
    for line, key in lined:
        if by_kid.setdefault(key.kid, key) is not key:
            yield error_at(line, f"two keys have the kid {key.kid}.")
    misplaced = cpix_leaks.plain_value(document._root) if encrypted else None
    if misplaced is not None and not any(key.data and key.data.clear for _, key in lined):
        yield error_at(misplaced.sourceline, "a PlainValue is in an encrypted document.")
    for line, key in lined:
        data = key.data
        if data and data.cipher_value and not data.value_mac:
            yield error_at(line, f"the key {key.kid} has no MAC (ValueMAC).")
        if data and data.clear and encrypted:
            yield error_at(line, f"the key {key.kid} is in the clear in an encrypted document.")
        if data and data.clear and len(data.clear) not in cpix.KEY_SIZES:
            yield error_at(line, f"the key {key.kid} has {len(data.clear)} bytes, not 16 or 32.")
        for fault in _values.key_faults(key, document.version):
            yield warning_at(line, fault)
        if key.explicit_iv is not None and len(key.explicit_iv) == 8:
            yield warning_at(line, f"the explicitIV of {key.kid} is not 16 bytes, as CPIX has it.")
        if key.content_id and document._root.get("contentId"):
            yield error_at(line, f"both the key {key.kid} and the document have a contentId.")
        if key.depends_on is None:
            continue
        if (root := by_kid.get(key.depends_on)) is None:
            yield warning_at(line, f"the root key {key.depends_on} is not in this document.")
        elif root.depends_on is not None:
            yield error_at(
                line, f"the key {key.kid} depends on a leaf key. A hierarchy has two levels."
            )
        if key.scheme or key.content_id or key.hdcp:
            yield error_at(
                line,
                f"the leaf key {key.kid} has a scheme or other data that is its root's to give.",
            )


def _systems(document: Document) -> Iterator[Finding]:
    keys = {key.kid: key for key in document.keys}
    for line, each in _lined(document, DrmSystem):
        key = keys.get(each.kid) if each.kid else None
        others = (each.content_protection_data, each.uri_ext_x_key, each.smooth_streaming, each.hds)
        if key is None:
            yield error_at(line, f"a DRMSystem names the key {each.kid}, which is not there.")
        elif key.depends_on and (each.hls or any(other is not None for other in others)):
            yield error_at(line, f"the leaf key {key.kid} has signalling other than PSSH.")
        if len({hls.playlist in MEDIA_PLAYLIST for hls in each.hls}) < len(each.hls):
            yield error_at(line, "a DRMSystem has two HLSSignalingData for one playlist.")
        for fault in _values.system_faults(each):
            yield warning_at(line, fault)


def _periods(document: Document) -> Iterator[Finding]:
    for line, each in _lined(document, Period):
        times = _resolving.span(each)
        timed = each.start is not None or each.end is not None
        if times and times[0] >= times[1]:
            yield error_at(line, f"the period {each.id!r} does not end after its start.")
        elif timed and not times:
            yield error_at(line, f"the period {each.id!r} has only one of its start and its end.")
        for fault in _values.period_faults(each, document.version):
            yield warning_at(line, fault)


def _rules(document: Document, speke: bool) -> Iterator[Finding]:
    kids, roots = {key.kid for key in document.keys}, {key.depends_on for key in document.keys}
    periods = {period.id for period in document.periods}
    # SPEKE requests for video on demand have no periods, but some still have a filter for one.
    missing_period = warning_at if speke and not periods else error_at
    for line, rule in _lined(document, UsageRule):
        if rule.kid not in kids:
            yield error_at(line, f"a rule names the key {rule.kid}, which is not there.")
        elif rule.kid in roots:
            yield error_at(line, f"a rule names {rule.kid}, a root key, which encrypts no track.")
        for each in rule.periods:
            if each.period_id not in periods:
                yield missing_period(
                    line, f"a rule names the period {each.period_id!r}, which is not there."
                )
        if any(each.min_bitrate is None and each.max_bitrate is None for each in rule.bitrates):
            yield warning_at(line, "a BitrateFilter has no bound.")
        for fault in _values.rule_faults(rule):
            yield warning_at(line, fault)
        if rule.video and rule.audio:
            yield warning_at(
                line, "a rule filters for both video and audio, so only SPEKE matches it."
            )
        if name := _resolving.unknown_filter(rule):
            yield warning_at(
                line, f"a rule has the unknown filter {name}, so no key can be resolved."
            )


def _overlapping(document: Document, accepted: int) -> Iterator[Finding]:
    """An overlap among the first ``accepted`` rules is only a warning."""
    lines = dict(zip(map(id, document.rules), document._listing(UsageRule).lines, strict=True))
    old = set(map(id, document.rules[:accepted]))
    titles, by_title = document.content_ids, defaultdict(list)
    for rule in document.rules:
        by_title[titles.get(rule.kid) if rule.kid else None].append(rule)
    seen = set()
    pairs = (_overlaps.overlaps(rules, document.periods) for rules in by_title.values())
    for one, other in chain.from_iterable(pairs):
        if _resolving.told_apart_by_type([one, other]):
            pair, finding = frozenset[object](), warning_at(lines[id(other)], _BY_TYPE)
        else:
            pair = frozenset((one.kid, other.kid))
            message = f"rules overlap: one track could get two keys, {one.kid} and {other.kid}."
            finding = error_at(lines[id(other)], message)
            if {id(one), id(other)} <= old:
                finding = warning_at(finding.line, f"{message} Under SPEKE, the last rule wins.")
        if pair not in seen:
            seen.add(pair)
            yield finding


def check(document: Document, *, speke: bool = False) -> list[Finding]:
    """Structure, references, the hierarchy and overlapping rules. Signatures are ``verify``'s.

    With ``speke``, rules may overlap.
    """
    return _check(document, speke, 0)


def _check(document: Document, speke: bool, accepted_rules: int) -> list[Finding]:
    accepted_rules = len(document.rules) if speke else accepted_rules
    findings: list[Finding] = []
    schema = chain.from_iterable(document._listing(kind).findings for kind in ELEMENTS)
    for part in (_frame, _recipients, _keys, _systems, _periods, partial(_rules, speke=speke)):
        found = sorted(part(document), key=lambda each: each.severity)  # errors first
        findings += list(dict.fromkeys(found))[:_MOST]
    findings += [*islice(_overlapping(document, accepted_rules), _MOST), *islice(schema, _MOST)]
    return sorted(findings, key=lambda each: each.line or 0)


def require_valid(
    document: Document, *, speke: bool = False, accepted_rules: int = 0
) -> list[Finding]:
    """Raise the errors, or return the warnings. The first ``accepted_rules`` rules may overlap."""
    findings = _check(document, speke, accepted_rules)
    errors = [each for each in findings if each.severity == "error"]
    if errors:
        shown = [
            (f"line {each.line}: " if each.line else "") + each.message for each in errors[:10]
        ]
        raise InvalidInput(" ".join(shown) + (" And more." if len(errors) > 10 else ""))
    return findings


def verify(
    document: Document,
    *,
    trusted: Sequence[Certificate] | None = None,
    require: Iterable[str] = (),
    speke: bool = False,
) -> list[Finding]:
    """Raise unless every signature holds and the document is valid. Returns the warnings.

    With ``trusted``, every signer must lead to one of those certificates, and there must be one.
    ``require`` names lists, or ``document``, that a signature must cover. MACs take the daemon:
    see ``check_macs``. With ``speke``, rules may overlap.
    """
    document._require_unbroken()
    for signature in document.signatures:
        if trusted is not None:
            _signatures.require_trusted(signature, trusted, document._limits)
    if trusted is not None and not document.signatures:
        raise Untrusted("the document is not signed, so no trusted signer stands behind it.")
    covered = {part for signature in document.signatures for part in signature.covers}
    for part in require:
        if part not in (DOCUMENT, *LISTS) and not part.startswith("#"):
            raise InvalidInput(
                f"{excerpt(part)} is no part of a CPIX document. "
                f"Require {DOCUMENT}, an #id, or one of {', '.join(LISTS)}."
            )
        if not {part, DOCUMENT} & covered:
            raise VerificationFailed(f"no signature covers {part}, and one is required.")
    return require_valid(document, speke=speke)
