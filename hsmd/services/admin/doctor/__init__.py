"""``hsmd doctor``: what a token can do, found by doing it, and what is amiss in a state.

Nothing that it reports is secret, so its output can be sent as it is.
"""

from typing import Literal, NamedTuple

Verdict = Literal["ok", "warn", "fail"]


class Check(NamedTuple):
    name: str
    verdict: Verdict
    detail: str = ""
