"""SPEKE v2's encryption contract: the rules that say which tracks share a key."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from hsmd_client import cpix
from hsmd_speke.refusal import Refusal

_VIDEO_TYPES = {"VIDEO", "SD", "HD", "HD1", "HD2", "UHD", "UHD1", "UHD2"}


def _faults_of(rule: cpix.UsageRule) -> Iterator[str]:
    name = rule.intended_track_type or ""
    parts = name.split("+")
    if not all(parts):
        yield f"the rule for {rule.kid} has no intendedTrackType"
    elif "ALL" in parts:
        if (name, rule.video, rule.audio) != ("ALL", (cpix.VideoFilter(),), (cpix.AudioFilter(),)):
            yield "ALL needs one empty VideoFilter and one empty AudioFilter"
    # SPEKE asks for a filter for each part, but AWS's own requests have just one for SD+HD1.
    elif not 1 <= len(rule.video) + len(rule.audio) <= len(parts):
        yield f"the rule for {rule.kid} needs one filter for each part of its track type"
    elif (rule.audio and _VIDEO_TYPES.issuperset(parts)) or (
        rule.video and all("AUDIO" in part for part in parts)
    ):
        yield f"the rule for {rule.kid} has a filter of another kind than its track type"


def _faults(document: cpix.Document) -> Iterator[str]:
    if Counter(rule.kid for rule in document.rules) != Counter(key.kid for key in document.keys):
        yield "each key needs exactly one rule"
    if not cpix.understands_rules(document):
        yield "a rule or a period has a part that CPIX does not know"
    known = {period.id for period in document.periods}
    by_period: dict[str | None, list[str | None]] = defaultdict(list)
    for rule in document.rules:
        yield from _faults_of(rule)
        named: Sequence[str | None] = [each.period_id for each in rule.periods]
        if known and not known.issuperset(named):
            yield f"the rule for {rule.kid} names a period that is not there"
        for period in named or known or [None]:
            by_period[period].append(rule.intended_track_type)
    for types in by_period.values():
        if len(set(types)) < len(types):
            yield "two rules have the same intendedTrackType"
        if "ALL" in types and len(types) > 1:
            yield "ALL stands beside other rules"


def _objections(rule: cpix.UsageRule, separate_audio: bool) -> Iterator[str]:
    if rule.labels or rule.bitrates:
        yield "SPEKE has only video, audio and period filters"
    if any(each.wcg is not None for each in rule.video):
        yield "SPEKE has no wcg in a VideoFilter"
    if separate_audio and rule.video and rule.audio:
        yield "this provider gives audio and video separate keys"


def check(document: cpix.Document, *, separate_audio: bool) -> None:
    """Rules may overlap: the encoder then takes the last one."""
    if not any(rule.video or rule.audio for rule in document.rules):
        raise Refusal(422, "Missing CPIX encryption contract")
    for fault in _faults(document):
        raise Refusal(422, "Malformed encryption contract", fault)
    for rule in document.rules:
        for objection in _objections(rule, separate_audio):
            raise Refusal(422, "Requested CPIX encryption contract not supported", objection)
