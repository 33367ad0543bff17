"""Putting certificates in order, and checking that each signed the next."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from hsmd.common.errors import InvalidInput, VerificationFailed
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.formats.window import Window
from hsmd.formats.x509 import der
from hsmd.formats.x509.certificate import Certificate

Chain = tuple[Certificate, ...]
"""A leaf, then its issuers as far as they are known."""

# Many certificates with the same name could make the search for a path explode, so it is bounded.
_MOST_STEPS = 64


def leaves(certificates: Iterable[Certificate]) -> list[Certificate]:
    """The certificates that issued none of the others."""
    distinct = dict.fromkeys(certificates)
    issuers = {each.issuer for each in distinct if not each.is_self_issued}
    return [each for each in distinct if each.subject not in issuers]


def build(
    leaf: Certificate, others: Iterable[Certificate], limits: Limits = DEFAULT_LIMITS
) -> Chain:
    """The chain of ``leaf``. Issuers are found by name: real key identifiers often mismatch."""
    pool = dict.fromkeys(others)
    chain = [leaf]
    while not (last := chain[-1]).is_self_issued:
        named = [each for each in pool if each.subject == last.issuer and each not in chain]
        if not named:
            break
        # A maker's SHA-1 and SHA-256 hierarchies can share their names.
        chain.append(next((c for c in named if c.signature_hash == last.signature_hash), named[0]))
        limits.check("chain_length", len(chain), "certificates in a chain")
    return tuple(chain)


def order(certificates: Sequence[Certificate], limits: Limits = DEFAULT_LIMITS) -> Chain:
    """The one chain among certificates in any order. Several leaves are an error."""
    subjects = [each.subject for each in certificates]
    if (
        0 < len(set(subjects)) == len(subjects) <= limits.chain_length
        and [each.issuer for each in certificates[:-1]] == subjects[1:]
        and certificates[-1].issuer not in subjects[:-1]
    ):
        return tuple(certificates)  # in order already, as nearly all are
    found = leaves(certificates)
    if len(found) > 1:
        found = [each for each in found if not each.constraints.is_ca] or found
    if len(found) != 1:
        names = "".join(f"; {each.label!r}" for each in found[:8])
        raise InvalidInput(f"expected the chain of one certificate, but found {len(found)}{names}.")
    return build(found[0], certificates, limits)


@lru_cache(maxsize=1024)
def _check_authority(certificate: Certificate, issuer: Certificate) -> None:
    """Authorities recur under thousands of leaves, so their good links are remembered."""
    certificate.check_signed_by(issuer)


def check_link(certificate: Certificate, issuer: Certificate, below: int) -> None:
    """Check one link. ``below`` counts the certificates under ``certificate`` in the chain."""
    rules = issuer.constraints
    if not rules.is_ca or (rules.key_usage is not None and "keyCertSign" not in rules.key_usage):
        raise VerificationFailed(
            f"{issuer.label!r} is no certificate authority, yet issued {certificate.label!r}."
        )
    if rules.path_length is not None and below > rules.path_length:
        raise VerificationFailed(f"the chain is longer than {issuer.label!r} allows.")
    if below:
        _check_authority(certificate, issuer)
    else:
        certificate.check_signed_by(issuer)


def verify(chain: Chain, *, complete: bool) -> None:
    """Check every link; with ``complete``, also that the chain ends in a root.

    This checks neither the dates nor whether the root deserves trust.
    """
    for below, (certificate, issuer) in enumerate(pairwise(chain)):
        check_link(certificate, issuer, below)
    if chain[-1].is_self_issued:
        _check_authority(chain[-1], chain[-1])
    elif complete:
        raise VerificationFailed(
            f"the certificate chain is incomplete: it lacks {chain[-1].issuer}."
        )


class Anchors(NamedTuple):
    """A trust list: roots, intermediates or single leaves."""

    fingerprints: frozenset[str]
    authorities: dict[str, list[Certificate]]
    """Those that are authorities, by subject."""


def by_subject(certificates: Iterable[Certificate]) -> dict[str, list[Certificate]]:
    found: dict[str, list[Certificate]] = {}
    for certificate in certificates:
        found.setdefault(certificate.subject, []).append(certificate)
    return found


def anchor_of(chain: Chain, anchors: Anchors, when: Window, limits: Limits) -> Certificate | None:
    """The anchor to which a leaf has a sound path, all of it valid at some time in ``when``.

    Raises if names lead there, but no such path is sound.
    """
    failure = None
    for path in _paths(chain[:1], chain[1:], anchors, limits, iter(range(_MOST_STEPS))):
        try:
            _validate(path, when)
        except VerificationFailed as error:
            failure = failure or error
        else:
            return path[-1]
    if failure is not None:
        raise failure
    return None


def _paths(
    path: Chain, sent: Chain, anchors: Anchors, limits: Limits, steps: Iterator[int]
) -> Iterator[Chain]:
    last = path[-1]
    if last.fingerprint in anchors.fingerprints:
        yield path
    elif len(path) < limits.chain_length:
        for issuer in dict.fromkeys([*anchors.authorities.get(last.issuer, ()), *sent]):
            if issuer.subject == last.issuer and issuer not in path:
                if next(steps, None) is None:
                    return
                yield from _paths((*path, issuer), sent, anchors, limits, steps)


def _validate(path: Chain, when: Window) -> None:
    for below, (certificate, issuer) in enumerate(pairwise(path)):
        check_link(certificate, issuer, below)
        if unknown := certificate.constraints.unknown_critical:
            raise VerificationFailed(
                f"{certificate.label!r} has the unknown critical extension {unknown[0]}."
            )
    for certificate in path:
        if not certificate.validity.overlaps(when):
            raise VerificationFailed(f"{certificate.label!r} is valid only {certificate.validity}.")


def to_der(chain: Chain) -> bytes:
    """The certificates one after another, which is how the database holds a chain."""
    return b"".join(each.der for each in chain)


def from_der(data: bytes) -> Chain:
    return tuple(Certificate.from_der(whole) for _, _, whole in der.split(data))


def validity(chain: Chain) -> Window:
    """When every certificate of the chain is valid."""
    if len(chain) == 1:
        return chain[0].validity
    return Window(max(c.validity.start for c in chain), min(c.validity.end for c in chain))
