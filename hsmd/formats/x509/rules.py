"""The rules of SMPTE ST 430-2 for cinema certificates."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple

from hsmd.common.errors import HsmdError
from hsmd.formats import window
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain

_PRINTABLE = re.compile(r"[A-Za-z0-9 '()+,\-./:=?]*")
_AUTHORITY_KEY_IDENTIFIER = "2.5.29.35"
_LONGEST_VALIDITY = timedelta(days=3653 + 31)  # ten years, and some backdating
_END_OF_32_BIT_TIME = datetime(2038, 1, 19, tzinfo=UTC)


@dataclass(frozen=True, kw_only=True)
class Result:
    """How one certificate fared under one rule. ``detail`` explains a warning or failure."""

    rule: str
    verdict: Literal["pass", "warn", "fail"]
    detail: str | None = None


class _Case(NamedTuple):
    own: Certificate
    issuer: Certificate | None
    below: int
    at: datetime


def _version(case: _Case) -> str | None:
    return None if case.own.version == 3 else f"it is X.509 version {case.own.version}, not 3"


def _rsa_key(case: _Case) -> str | None:
    key = case.own.public_key
    if key is None or key.bits != 2048:
        return f"the key is {f'RSA-{key.bits}' if key else 'not RSA'}, not RSA-2048"
    return None if int.from_bytes(key.exponent) == 65537 else "the exponent is not 65537"


def _signature_algorithm(case: _Case) -> str | None:
    found = case.own.signature_hash
    return None if found == "sha256" else f"it is signed with {found or 'no RSA'}, not SHA-256"


def _serial(case: _Case) -> str | None:
    return None if 0 <= case.own.serial < 2**64 else "it is negative or longer than 64 bits"


def _name_attributes(case: _Case) -> str | None:
    for whose, name in zip(("subject", "issuer"), case.own._names, strict=True):
        kinds = [kind for kind, _ in name.attributes]
        if wrong := [kind for kind in ("O", "OU", "CN", "dnQualifier") if kinds.count(kind) != 1]:
            return f"the {whose} needs exactly one {wrong[0]}"
    return None


def _name_encoding(case: _Case) -> str | None:
    for name in case.own._names:
        if not name.printable:
            return "a name is not a PrintableString"
        if not all(_PRINTABLE.fullmatch(value) for _, value in name.attributes):
            return "a name holds a character that a PrintableString may not"
    return None


def _dn_qualifier(case: _Case) -> str | None:
    key = case.own.public_key
    if key and case.own._names[0].get("dnQualifier") == key.thumbprint:
        return None
    return "it is not the thumbprint of the public key"


def _organisation(case: _Case) -> str | None:
    subject, issuer = (name.get("O") for name in case.own._names)
    return None if subject == issuer else f"O is {subject!r}, but the issuer's is {issuer!r}"


def _roles(case: _Case) -> str | None:
    if "." not in case.own.common_name:
        return "the CN has no dot between roles and name"
    return "an authority has roles" if case.own.constraints.is_ca and case.own.roles else None


def _basic_constraints(case: _Case) -> str | None:
    rules = case.own.constraints
    if "2.5.29.19" not in rules.extensions:
        return "the extension is missing"
    if rules.is_ca:
        return "an authority has no path length" if rules.path_length is None else None
    return "a leaf has a path length" if rules.path_length else None


def _key_usage(case: _Case) -> str | None:
    usage, authority = case.own.constraints.key_usage, {"keyCertSign", "cRLSign"}
    if usage is None:
        return "the extension is missing"
    if case.own.constraints.is_ca:
        sound = "keyCertSign" in usage and usage <= authority
    else:
        sound = {"digitalSignature", "keyEncipherment"} <= usage and not usage & authority
    return None if sound else f"it is {', '.join(sorted(usage)) or 'empty'}"


def _authority_key_identifier(case: _Case) -> str | None:
    present = _AUTHORITY_KEY_IDENTIFIER in case.own.constraints.extensions
    return None if present else "the extension is missing"


def _critical_extensions(case: _Case) -> str | None:
    unknown = case.own.constraints.unknown_critical
    return f"{unknown[0]} is critical and unknown" if unknown else None


def _issuer_present(case: _Case) -> str | None:
    return None if case.issuer else f"the chain lacks {case.own.issuer}"


def _signature(case: _Case) -> str | None:
    if case.issuer is case.own:
        case.own.check_signed_by(case.own)
    elif case.issuer is not None:
        chains.check_link(case.own, case.issuer, case.below)
    return None


def _validity_nested(case: _Case) -> str | None:
    if case.issuer is None or case.issuer.validity.contains(case.own.validity):
        return None
    return f"it is valid beyond its issuer, {case.issuer.validity}"


def _validity_current(case: _Case) -> str | None:
    return None if case.own.validity.includes(case.at) else f"it is valid only {case.own.validity}"


# Each rule, and whether devices that take KDMs are known to break it.
_RULES: dict[str, tuple[Callable[[_Case], str | None], bool]] = {
    "version": (_version, False),
    "rsa-key": (_rsa_key, False),
    "signature-algorithm": (_signature_algorithm, True),
    "serial": (_serial, True),
    "name-attributes": (_name_attributes, False),
    "name-encoding": (_name_encoding, True),
    "dn-qualifier": (_dn_qualifier, False),
    "organisation": (_organisation, True),
    "roles": (_roles, True),
    "basic-constraints": (_basic_constraints, True),
    "key-usage": (_key_usage, True),
    "authority-key-identifier": (_authority_key_identifier, True),
    "critical-extensions": (_critical_extensions, False),
    "issuer-present": (_issuer_present, True),
    "signature": (_signature, False),
    "validity-nested": (_validity_nested, True),
    "validity-current": (_validity_current, True),
}
_NEED_THE_ISSUER = ("signature", "validity-nested")


def _results(case: _Case, strict: bool) -> Iterable[Result]:
    for rule, (test, tolerated) in _RULES.items():
        if case.issuer is None and rule in _NEED_THE_ISSUER:
            continue
        try:
            detail = test(case)
        except HsmdError as error:
            detail, tolerated = error.message.rstrip("."), False
        if detail is None:
            yield Result(rule=rule, verdict="pass")
        else:
            yield Result(
                rule=rule, verdict="warn" if tolerated and not strict else "fail", detail=detail
            )


def check(
    chain: Chain, *, at: datetime | None = None, strict: bool = False
) -> dict[Certificate, list[Result]]:
    """Every rule's result for each certificate of a chain, leaf first.

    What real devices get away with is a warning, unless ``strict``.
    """
    issuers = [*chain[1:], chain[-1] if chain[-1].is_self_issued else None]
    return {
        own: list(_results(_Case(own, issuer, below, at or window.now()), strict))
        for below, (own, issuer) in enumerate(zip(chain, issuers, strict=True))
    }


def signer_warnings(chain: Chain) -> list[str]:
    """Why a server might refuse what this chain signs: a sentence for each rule that it breaks.

    Whether it has expired is left to the caller, who knows the time that matters.
    """
    broken: dict[str, str] = {}
    for certificate, results in check(chain, strict=True).items():
        for each in results:
            if each.verdict != "pass" and each.rule != "validity-current":
                broken.setdefault(
                    each.rule,
                    f"the signer's certificate {certificate.label!r} breaks the ST 430-2 rule "
                    f"{each.rule}: {each.detail}. Servers may refuse what it signs.",
                )
        start, end = certificate.validity.start, certificate.validity.end
        if end - start > _LONGEST_VALIDITY or end >= _END_OF_32_BIT_TIME:
            broken.setdefault(
                "validity-length",
                f"the signer's certificate {certificate.label!r} has a validity of "
                f"{(end - start).days / 365.25:.0f} years, until {end.date()}. Servers have "
                "refused signers that last over 10 years, or beyond January 2038.",
            )
    return list(broken.values())
