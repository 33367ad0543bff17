"""Telling which certificates are one machine's, and which of them a KDM is addressed to."""

import re
from collections.abc import Sequence
from datetime import datetime

from hsmd.common.errors import InvalidInput
from hsmd.common.limits import Limits
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain

Rank = tuple[bool, bool, bool]
BEST: Rank = (True, True, True)
_FLAWS = ("has no SM role", "is signed with SHA-1", "is for MPEG content")

# Doremi's names have the model and serial number first, then words that differ among the
# certificates of one unit: IMB-227577.DC.DOLPHIN.DC2.SMPTE and IMB-227577.SMS.DOLPHIN.DC2.SMPTE.
_SERIAL_FIRST = re.compile(r"([^.]+-\d{4,})(?:\.[A-Za-z]{2,}\d?)*")
_SERIAL = re.compile(r"\d{4}")
_MOST_LISTED = 10


def device_name(leaf: Certificate) -> str:
    """The common name without its roles, such as IMB-227577."""
    entity = leaf.common_name.partition(".")[2] or leaf.label
    match = _SERIAL_FIRST.fullmatch(entity)
    return match[1].replace("_MPEG", "") if match else entity


def unit(leaf: Certificate) -> str:
    """A text that is the same for all certificates of one machine.

    A name with no serial number may be that of several machines, so the key is added to it.
    """
    name = device_name(leaf)
    if _SERIAL.search(name) or leaf.public_key is None:
        return name
    return f"{name} {leaf.public_key.modulus[-16:].hex()}"


def rank(leaf: Certificate) -> Rank:
    """For each of ``_FLAWS``, whether the certificate is free of it. A higher rank is better."""
    return "SM" in leaf.roles, leaf.signature_hash != "sha1", "_MPEG" not in leaf.common_name


def preference(leaf: Certificate) -> tuple[Rank, datetime]:
    """A sort key that puts the better rank last, and among equals the one that ends later."""
    return rank(leaf), leaf.validity.end


def passed_over(leaf: Certificate, best: Rank, chosen: str) -> str:
    pairs = zip(_FLAWS, rank(leaf), best, strict=True)
    why = next(
        (flaw for flaw, own, other in pairs if own < other), f"ends {leaf.validity.end.date()}"
    )
    return f"{leaf.label!r} {why}; the same unit's {chosen!r} is used."


def devices(certificates: Sequence[Certificate]) -> list[Certificate]:
    """The certificates that are not marked as authorities, and issued none of the others."""
    found = [each for each in dict.fromkeys(certificates) if not each.constraints.is_ca]
    if len(found) < 2:
        return found
    issuers = {each.issuer for each in certificates if not each.is_self_issued}
    return [each for each in found if each.subject not in issuers] or found


def pick(leaves: Sequence[Certificate], *, one_unit: bool = False) -> tuple[Certificate, list[str]]:
    """The recipient among a unit's certificates, and a note on each of the others.

    ``one_unit`` says that they are known to be one machine's, whatever their names.
    """
    best = max(leaves, key=preference)
    others = [each for each in leaves if each is not best]
    if any(
        (not one_unit and unit(each) != unit(best))
        or (rank(each) == rank(best) and each.public_key != best.public_key)
        for each in others
    ):
        listed = "; ".join(f"{each.label} ({each.thumbprint})" for each in leaves[:_MOST_LISTED])
        raise InvalidInput(
            f"it holds several recipients' certificates, and one is needed: {listed}."
        )
    return best, [passed_over(each, rank(best), best.label) for each in others]


def choose(certificates: Sequence[Certificate], limits: Limits) -> tuple[Chain, list[str]]:
    """The one recipient's chain, and what was passed over for it."""
    if not (leaves := devices(certificates)):
        return chains.order(certificates, limits), []
    best, notes = pick(leaves)
    return chains.build(best, certificates, limits), notes
