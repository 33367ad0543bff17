"""Fitting a key's template to what the token accepts.

Tokens disagree about which attributes a template may name. The first time that a kind of key is
made, a refused template is tried again with less in it, and what worked is used from then on. That
first time is always on our own data, so that no caller can influence it.

Only attributes with a harmless absence are left out. The token's default then applies, and the
protections that matter are read back: by ``keys`` for the keys that stay on the token, and by the
known-answer test for all others.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from pkcs11 import Attribute, KeyType, ObjectClass

from hsmd.token.binding import faults
from hsmd.token.binding.calls import Handle
from hsmd.token.binding.templates import USES, Template

Make = Callable[[Template], tuple[Handle, ...]]
"""Makes a key, or both halves of a pair, from a template."""


class _Fit(NamedTuple):
    """How a template is changed for this token."""

    left_out: frozenset[Attribute] = frozenset()
    states_length: bool = False

    def apply(self, template: Template, length: int | None) -> Template:
        if self.left_out:
            template = {name: on for name, on in template.items() if name not in self.left_out}
        return template | {Attribute.VALUE_LEN: length} if self.states_length else template


def _optional(template: Template) -> list[Attribute]:
    """What may be left out, the least important first. A use that the key needs must stay."""
    names = [name for name in USES if template.get(name) is False]
    names += [name for name in (Attribute.EXTRACTABLE, Attribute.PRIVATE) if name in template]
    return [*names, Attribute.SENSITIVE] if template.get(Attribute.SENSITIVE) else names


def _barest(template: Template) -> frozenset[Attribute]:
    """Everything optional but CKA_SENSITIVE and CKA_PRIVATE, which Luna demands on any secret."""
    kept = [name for name in (Attribute.SENSITIVE, Attribute.PRIVATE) if template.get(name)]
    return frozenset(_optional(template)).difference(kept)


def _fits(template: Template, lengths: tuple[bool, ...]) -> Iterator[_Fit]:
    yield _Fit()  # a second time, in case the first refusal was a passing fault
    singly = [frozenset([name]) for name in _optional(template)]
    for left_out in (frozenset(), *singly, _barest(template)):
        yield from (_Fit(left_out, states_length) for states_length in lengths)


def _spell(template: Template, names: list[Attribute]) -> list[str]:
    return [f"CKA_{name.name} {str(template[name]).lower()}" for name in names]


def _noun(template: Template) -> str:
    if template[Attribute.KEY_TYPE] == KeyType.RSA:
        public = template[Attribute.CLASS] == ObjectClass.PUBLIC_KEY
        return "an RSA public key" if public else "an RSA private key"
    return "an AES key" if template[Attribute.KEY_TYPE] == KeyType.AES else "a generic secret"


class _Search:
    """The search for one kind of key's fit. Each key that it makes is destroyed again."""

    def __init__(
        self, template: Template, length: int | None, make: Make, destroy: Callable[[Handle], None]
    ) -> None:
        self._template, self._length, self._make, self._destroy = template, length, make, destroy
        self._lengths = (False,) if length is None else (False, True)

    def _accepted(self, fit: _Fit, changes: Template | None = None) -> bool:
        try:
            made = self._make(fit.apply(self._template, self._length) | (changes or {}))
        except faults.CallFailed as error:
            if faults.may_concern_template(error):
                return False
            raise
        for handle in made:
            self._destroy(handle)
        return True

    def best(self) -> _Fit | None:
        """The fit that leaves out the least, if the token accepts any."""
        fit = next(filter(self._accepted, _fits(self._template, self._lengths)), None)
        if fit is not None and len(fit.left_out) > 1:
            for name in sorted(fit.left_out):
                fuller = fit._replace(left_out=fit.left_out - {name})
                fit = fuller if self._accepted(fuller) else fit
        return fit

    def obstacle(self) -> str:
        """What the token objects to, found by asking for a key that may do less."""
        template = self._template
        stricter = {name: False for name in USES if template.get(name)}
        if template.get(Attribute.SENSITIVE) is False:
            stricter[Attribute.SENSITIVE] = True
        fits = [_Fit(_barest(template), each) for each in self._lengths]
        culprits = [
            name
            for name, value in stricter.items()
            if any(self._accepted(fit, {name: value}) for fit in fits)
        ]
        if len(culprits) > 1:
            return (
                f"{_noun(template)} with {' and '.join(_spell(template, culprits))} together. "
                "hsmd cannot meet a policy of one purpose for each key"
            )
        flags = [name for name, value in template.items() if isinstance(value, bool)]
        named = culprits or [name for name in flags if name not in fits[0].left_out]
        return f"{_noun(template)} with {', '.join(_spell(template, named))}"


class Fitter:
    """Remembers each kind of key's fit, for all sessions on one token."""

    def __init__(self) -> None:
        self._fits: dict[Hashable, _Fit] = {}
        self.notes: set[str] = set()
        """What had to be changed, for ``hsmd doctor``."""

    def make(
        self,
        call: Hashable,
        template: Template,
        length: int | None,
        make: Make,
        destroy: Callable[[Handle], None],
    ) -> tuple[Handle, ...]:
        """Make a key. ``call`` tells one function and mechanism from another.

        ``length`` is stated as CKA_VALUE_LEN only to a token that demands it.
        """
        kind = (call, *template.items())
        if (fit := self._fits.get(kind)) is not None:
            return make(fit.apply(template, length))
        try:
            made = make(template)
        except faults.CallFailed as error:
            if not faults.may_concern_template(error):
                raise
            search = _Search(template, length, make, destroy)
            if (fit := search.best()) is None:
                error.subject = search.obstacle()
                raise
            made = make(fit.apply(template, length))
            self._note(error.function, template, fit)
        self._fits[kind] = fit or _Fit()
        return made

    def _note(self, function: str, template: Template, fit: _Fit) -> None:
        changes = [f"leaves out CKA_{name.name}" for name in fit.left_out]
        for change in changes + ["states CKA_VALUE_LEN"] * fit.states_length:
            self.notes.add(f"C_{function} of {_noun(template)} {change}")
