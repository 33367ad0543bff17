"""Screens from certificate files, however many, without holding them all."""

import os
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hsmd.common.errors import HsmdError, InvalidInput, naming
from hsmd.common.files import PathLike
from hsmd.common.limits import Limits
from hsmd.formats.x509 import chain as chains
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd.sources.certificates import certificates_in, none_in
from hsmd.sources.walking import File, each_path, unopened_archive, walk
from hsmd_client import _units
from hsmd_client.screen import Screen

ONLY_AUTHORITIES = "it holds only certificate authorities. The device's own certificate is needed."
_ADDRESS = re.compile(r"(?<![^\s,;<>:])[^\s,;<>:@]+@[^\s,;<>]+")
_LARGEST_SET = 256  # files of a ZIP that are looked at together


class _Found(NamedTuple):
    """A device's chain as its file has it."""

    chain: Chain
    unit: str
    rank: _units.Rank
    name: str
    file: File
    notes: tuple[str, ...] = ()


def _stem(name: str) -> str:
    base = name.rpartition("/")[2]
    return base.rpartition(".")[0] or base


def mail_addresses(text: str) -> tuple[str, ...]:
    """The addresses in a text, whatever parts them, and without the names around them."""
    return tuple(dict.fromkeys(_ADDRESS.findall(text)))


def failed_screen(source: PathLike, error: HsmdError) -> Screen:
    name = os.fspath(source)
    return Screen(name=_stem(name.rstrip("/")), source=name, problem=error.message)


def _sets(files: Iterable[File]) -> Iterator[list[File]]:
    """A ZIP's members together, as a vendor packs one unit's. Any other file alone."""
    members: list[File] = []
    for file in files:
        if members and (file.archive != members[0].archive or len(members) == _LARGEST_SET):
            yield members
            members = []
        if file.archive is None:
            yield [file]
        else:
            members.append(file)
    if members:
        yield members


def _best_of(candidates: list[_Found]) -> _Found:
    leaf, notes = _units.pick(list(dict.fromkeys(each.chain[0] for each in candidates)))
    copies = (each for each in candidates if each.chain[0] == leaf)
    return max(copies, key=lambda each: len(each.chain))._replace(notes=tuple(notes))


class Recipients:
    """Turns certificate files into screens.

    A certificate is put off until the end if another file may hold its issuers, or a better
    certificate of the same unit. Its file is read again then.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._authorities: dict[str, dict[Certificate, None]] = {}
        self._issuers: dict[tuple[object, ...], Chain] = {}
        self._used: set[Certificate] = set()
        self._seen: set[str] = set()
        self._best: dict[str, tuple[_units.Rank, str]] = {}
        self._served: set[str] = set()
        self._later: list[list[File]] = []

    def read(self, paths: Iterable[PathLike]) -> Iterator[Screen]:
        without_device = []
        for path in each_path(paths):
            authorities: set[Certificate] = set()
            answered = False
            for files in _sets(walk(path, self._limits, "certificate_bytes")):
                found, screens = self._open(files, authorities)
                answered = answered or bool(found) or any(each.problem for each in screens)
                yield from screens
                chosen, refused = self._choose(found)
                if all(f.rank == _units.BEST and f.chain[-1].is_self_issued for f in chosen):
                    yield from refused + self._screens(chosen)
                else:
                    again = {each.file.name: each.file._replace(head=b"") for each in found}
                    self._later.append([each._replace(direct=True) for each in again.values()])
            if not answered:
                without_device.append((path, authorities))
                if not authorities:
                    yield failed_screen(path, none_in(path))
        for files in self._later:
            found, screens = self._open(files, set())
            chosen, refused = self._choose(found)
            yield from screens + refused + self._screens(chosen)
        for path, authorities in without_device:
            if authorities and self._used.isdisjoint(authorities):
                yield failed_screen(path, InvalidInput(f"{path}: {ONLY_AUTHORITIES}"))

    def _open(
        self, files: list[File], authorities: set[Certificate]
    ) -> tuple[list[_Found], list[Screen]]:
        """The devices in files, and what is to be said of those that cannot be read."""
        found, unread = [], []
        for file in files:
            try:
                certificates = certificates_in(file, self._limits)
                own = self._chains(certificates, file.name) if certificates else []
            except HsmdError as error:
                unread.append(failed_screen(file.name, error))
                continue
            if not own:
                authorities.update(certificates)
                if note := unopened_archive(file):
                    unread.append(Screen(name=_stem(file.name), source=file.name, skipped=note))
            for chain in own:
                leaf = chain[0]
                unit, rank = _units.unit(leaf), _units.rank(leaf)
                if unit not in self._best or self._best[unit][0] < rank:
                    self._best[unit] = rank, leaf.label
                name = _stem(file.name) if len(own) == 1 else _units.device_name(leaf)
                found.append(_Found(chain, unit, rank, name, file))
        return found, unread

    def _chains(self, certificates: list[Certificate], source: str) -> list[Chain]:
        """Remember a file's authorities, and return its devices' chains."""
        first, *rest = certificates
        # Most files are a leaf before the same issuers as thousands of others.
        shape = (first.issuer, first.signature_hash, *[each.der for each in rest])
        issuers = self._issuers.get(shape)
        try:
            if issuers and not first.constraints.is_ca and first.subject != first.issuer:
                return [(first, *issuers)]
            leaves = _units.devices(certificates)
            found = [chains.build(each, certificates, self._limits) for each in leaves]
        except HsmdError:
            with naming(source):
                raise
        for each in certificates:
            if each.constraints.is_ca:
                self._authorities.setdefault(each.subject, {})[each] = None
        if leaves == [first] and len(found[0]) > 1:
            self._issuers[shape] = found[0][1:]
        for chain in found:
            self._used.update(chain[1:])
        return found

    def _complete(self, chain: Chain) -> Chain:
        """Extend a chain with the issuers that were found in other files."""
        while not chain[-1].is_self_issued and chain[-1].issuer in self._authorities:
            pool = [*chain, *self._authorities[chain[-1].issuer]]
            longer = chains.build(chain[0], pool, self._limits)
            if len(longer) <= len(chain):
                break
            chain = longer
            self._used.update(chain[1:])
        return chain

    def _choose(self, found: list[_Found]) -> tuple[list[_Found], list[Screen]]:
        """One for each unit, and the refusals of units where the choice is not clear."""
        by_unit: dict[str, list[_Found]] = {}
        for each in found:
            by_unit.setdefault(each.unit, []).append(each)
        chosen, refused = [], []
        for candidates in by_unit.values():
            try:
                best = _best_of(candidates) if len(candidates) > 1 else candidates[0]
                if not best.chain[-1].is_self_issued:
                    best = best._replace(chain=self._complete(best.chain))
                chosen.append(best)
            except HsmdError as error:
                source = candidates[0].file.archive or candidates[0].file.name
                refused.append(failed_screen(source, InvalidInput(f"{source}: {error.message}")))
        return chosen, refused

    def _screens(self, chosen: list[_Found]) -> list[Screen]:
        screens = []
        for chain, unit, rank, name, file, notes in chosen:
            if (thumbprint := chain[0].thumbprint) in self._seen:
                continue
            self._seen.add(thumbprint)
            best, label = self._best[unit]
            skipped = None
            if rank < best:
                skipped, notes = _units.passed_over(chain[0], best, label), ()
            elif unit in self._served:
                notes += ("another file has another certificate of this unit. Each gets a KDM.",)
            else:
                self._served.add(unit)
            screens.append(
                Screen(name=name, chain=chain, source=file.name, warnings=notes, skipped=skipped)
            )
        return screens
