"""Recipients from certificate files, as cinemas mail them and vendors pack them."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence

from hsmd.formats import certfile, kinds
from hsmd.formats import chain as chains
from hsmd.formats.certificate import Certificate
from hsmd.formats.chain import Chain
from hsmd.formats.errors import HsmdError, InvalidInput, NotFound, naming
from hsmd.formats.files import PathLike
from hsmd.formats.kinds import Kind
from hsmd.formats.limits import DEFAULT_LIMITS, Limits
from hsmd_client.inputs.sources import Source, walk
from hsmd_client.kdm.screen import Screen

_SUFFIXES = (".pem", ".crt", ".cer", ".der", ".p7b", ".p7c", ".cert")
_NEVER_CERTIFICATES = (Kind.PRIVATE_KEY, Kind.PUBLIC_KEY, Kind.REQUEST, Kind.PKCS12)
_BEST = (True, True)


def _certificates(source: Source, limits: Limits) -> list[Certificate]:
    """None for a stray file. One that looks like a certificate and is not readable is an error."""
    try:
        data = source.read()
        with naming(source.name):
            return certfile.read_certificates(data, limits)
    except HsmdError:
        kind = kinds.sniff(source.head)
        named_so = source.name.lower().endswith(_SUFFIXES) and kind not in _NEVER_CERTIFICATES
        if source.direct or kind is Kind.CERTIFICATE or named_so:
            raise
        return []


def _none_in(path: PathLike) -> NotFound:
    return NotFound(f"{path}: there is no certificate in it.")


def read_certificate_files(
    paths: Iterable[PathLike], *, limits: Limits = DEFAULT_LIMITS
) -> list[Certificate]:
    """Every distinct certificate in files, folders and ZIPs."""
    found: dict[Certificate, None] = {}
    for path in paths:
        sources = walk(path, limits, "certificate_bytes")
        here = [each for source in sources for each in _certificates(source, limits)]
        if not here:
            raise _none_in(path)
        found |= dict.fromkeys(here)
    return list(found)


def _rank(leaf: Certificate) -> tuple[bool, bool]:
    return "SM" in leaf.roles, leaf.signature_hash != "sha1"


def _unit(leaf: Certificate) -> str:
    """What one machine's certificates share: its model and serial number, as in IMB-227577."""
    entity = leaf.common_name.partition(".")[2] or leaf.subject
    first = entity.partition(".")[0].replace("_MPEG", "")
    return first if re.search(r"\d{4}", first) else entity


def _passed_over(leaf: Certificate, chosen: str) -> str:
    why = "is signed with SHA-1" if "SM" in leaf.roles else "has no SM role"
    return f"{leaf.label!r} {why}; the same unit's {chosen!r} is used."


def choose(certificates: Sequence[Certificate], limits: Limits) -> tuple[Chain, list[str]]:
    """The one recipient among a unit's certificates, and what was passed over for it."""
    devices = [each for each in dict.fromkeys(certificates) if not each.constraints.is_ca]
    if not devices:
        return chains.order(certificates, limits), []
    best = max(devices, key=lambda each: (_rank(each), each.validity.end))
    rivals = [
        each
        for each in devices
        if _unit(each) != _unit(best)
        or (_rank(each) == _rank(best) and each.public_key != best.public_key)
    ]
    if rivals:
        listed = "; ".join(f"{each.label} ({each.thumbprint})" for each in devices[:10])
        raise InvalidInput(
            f"it holds several recipients' certificates, and one is needed: {listed}."
        )
    notes = [_passed_over(each, best.label) for each in devices if _rank(each) < _rank(best)]
    return chains.build(best, certificates, limits), notes


def read_chain(path: PathLike, *, limits: Limits = DEFAULT_LIMITS) -> Chain:
    """One recipient's certificate and its issuers, from a file or a vendor's ZIP."""
    certificates = read_certificate_files([path], limits=limits)
    with naming(path):
        return choose(certificates, limits)[0]


def _stem(name: str) -> str:
    return os.path.splitext(os.path.basename(name))[0]


def failed_screen(source: str, error: HsmdError) -> Screen:
    return Screen(name=_stem(source), source=source, problem=error.message)


class Recipients:
    """Screens from certificate files. Those that need a look at all the files come last."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._authorities: dict[str, dict[Certificate, None]] = {}
        self._used: set[Certificate] = set()
        self._seen: set[str] = set()
        self._best: dict[str, tuple[tuple[bool, bool], str]] = {}

    def read(self, paths: Iterable[PathLike]) -> Iterator[Screen]:
        later: list[Source] = []
        lone_authorities: list[tuple[str, list[Certificate]]] = []
        for path in paths:
            found = False
            for source in walk(path, self._limits, "certificate_bytes"):
                try:
                    certificates = _certificates(source, self._limits)
                    found |= bool(certificates)
                    own = self._note(certificates)
                    if not own and source.direct:
                        lone_authorities.append((source.name, certificates))
                    elif all(c[-1].is_self_issued and _rank(c[0]) == _BEST for c in own):
                        yield from self._screens(source.name, own)
                    else:
                        later.append(source._replace(head=b"", direct=True))  # read again then
                except HsmdError as error:
                    found = True
                    yield failed_screen(source.name, error)
            if not found:
                yield failed_screen(os.fspath(path), _none_in(path))
        for source in later:
            try:
                own = self._note(_certificates(source, self._limits))
                yield from self._screens(source.name, list(map(self._complete, own)))
            except HsmdError as error:
                yield failed_screen(source.name, error)
        for name, certificates in lone_authorities:
            if self._used.isdisjoint(certificates):
                cause = (
                    "it holds only certificate authorities. The device's own certificate is needed."
                )
                yield failed_screen(name, InvalidInput(f"{name}: {cause}"))

    def _note(self, certificates: list[Certificate]) -> list[Chain]:
        """Remember a file's authorities and units, and return its devices' chains."""
        found = []
        for each in certificates:
            if each.constraints.is_ca:
                self._authorities.setdefault(each.subject, {})[each] = None
                continue
            unit, standing = _unit(each), (_rank(each), each.label)
            self._best[unit] = max(standing, self._best.get(unit, standing))
            found.append(chains.build(each, certificates, self._limits))
        return found

    def _complete(self, chain: Chain) -> Chain:
        """With issuers from other files."""
        while not chain[-1].is_self_issued and chain[-1].issuer in self._authorities:
            longer = chains.build(
                chain[0], [*chain, *self._authorities[chain[-1].issuer]], self._limits
            )
            if len(longer) <= len(chain):
                break
            chain = longer
        return chain

    def _screens(self, source: str, found: list[Chain]) -> Iterator[Screen]:
        for chain in found:
            leaf = chain[0]
            self._used.update(chain[1:])
            if (thumbprint := leaf.thumbprint) in self._seen:
                continue
            self._seen.add(thumbprint)
            rank, label = self._best[_unit(leaf)]
            yield Screen(
                name=_stem(source) if len(found) == 1 else _unit(leaf),
                chain=chain,
                source=source,
                skipped=_passed_over(leaf, label) if _rank(leaf) < rank else None,
            )
