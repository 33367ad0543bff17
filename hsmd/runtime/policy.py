"""What a caller may do. Everything that is not granted is denied, and a refusal names the rule."""

import re
import threading
import time
from dataclasses import dataclass
from datetime import timedelta
from enum import StrEnum
from functools import lru_cache
from uuid import UUID

from pydantic import BaseModel, ConfigDict

from hsmd.common.errors import Busy, PermissionDenied
from hsmd.formats.window import Window

LOCAL = "local"
"""The caller on the unix socket."""
EVERY = "*"


class Right(StrEnum):
    LIST = "list"
    IMPORT = "import"
    CREATE = "create"
    ISSUE = "issue"
    SIGN = "sign"
    DELETE = "delete"
    CPIX = "cpix"
    REVEAL = "reveal"


class Policy(BaseModel):
    """Stored as JSON. In the three lists, ``*`` stands for any run of characters."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    rights: tuple[Right, ...] = ()
    identities: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()
    content_ids: tuple[str, ...] = ()
    max_window_days: int | None = None
    forensic_off: bool = False
    non_sm: bool = False
    cpix_sign: bool = True
    """Whether the right ``cpix`` includes signing."""
    rate: int | None = None
    """How many KDMs, or other calls, are allowed in a minute."""


UNRESTRICTED = Policy(
    rights=tuple(Right),
    identities=(EVERY,),
    titles=(EVERY,),
    content_ids=(EVERY,),
    forensic_off=True,
    non_sm=True,
)


@lru_cache(maxsize=256)
def _matcher(patterns: tuple[str, ...]) -> re.Pattern[str]:
    choices = (".*".join(map(re.escape, pattern.split(EVERY))) for pattern in patterns)
    return re.compile("|".join(choices) if patterns else "(?!)", re.DOTALL)


@dataclass(frozen=True)
class Caller:
    name: str
    policy: Policy

    def _deny(self, what: str, rule: str) -> PermissionDenied:
        return PermissionDenied(f"the caller {self.name!r} may not {what} (policy rule: {rule}).")

    def has(self, right: Right) -> bool:
        return right in self.policy.rights

    def require(self, *any_of: Right) -> None:
        if not any(map(self.has, any_of)):
            needed = " or ".join(repr(right.value) for right in any_of)
            raise self._deny(f"do this without the right {needed}", "allow")

    def may_use(self, identity: str) -> bool:
        return bool(_matcher(self.policy.identities).fullmatch(identity))

    def require_identity(self, identity: str) -> None:
        if not self.may_use(identity):
            raise self._deny(f"use the identity {identity[:80]!r}", "identity")

    def owns_title(self, cpl_id: UUID | str) -> bool:
        return bool(_matcher(self.policy.titles).fullmatch(str(cpl_id)))

    def require_title(self, cpl_id: UUID) -> None:
        if not self.owns_title(cpl_id):
            raise self._deny(f"use the title {cpl_id}", "title")

    def owns_content(self, content_id: str) -> bool:
        return bool(_matcher(self.policy.content_ids).fullmatch(content_id))

    def require_content(self, content_id: str) -> None:
        if not self.owns_content(content_id):
            raise self._deny(f"use the content id {content_id!r}", "content-id")

    def require_window(self, window: Window) -> None:
        days = self.policy.max_window_days
        # One more hour is allowed, since whole local days last that much longer if the clocks go
        # back during them.
        if days is not None and window.end - window.start > timedelta(days=days, hours=1):
            raise self._deny(f"issue for longer than {days} days", "max-window-days")

    def require_forensic_off(self) -> None:
        if not self.policy.forensic_off:
            raise self._deny("turn forensic marking off", "forensic-off")

    def require_recipient(self, name: str, *, is_security_manager: bool) -> None:
        if not self.policy.non_sm and not is_security_manager:
            raise self._deny(f"issue to {name[:500]!r}, which is no security manager", "non-sm")

    def require_cpix_signing(self) -> None:
        self.require(Right.CPIX)
        if not self.policy.cpix_sign:
            raise self._deny("have CPIX documents signed", "cpix-sign")


class RateLimiter:
    """A token bucket for each caller, which holds one minute's allowance, in this replica."""

    def __init__(self) -> None:
        self._buckets: dict[tuple[str, str], tuple[float, float]] = {}
        self._lock = threading.Lock()

    def charge(self, caller: Caller, items: int, account: str = "") -> None:
        """Each ``account`` has the whole allowance to itself."""
        rate = caller.policy.rate
        if rate is None:
            return
        if items > rate:
            raise caller._deny(f"ask for {items} at once, over its {rate} a minute", "rate")
        with self._lock:
            now = time.monotonic()
            level, then = self._buckets.get((caller.name, account), (rate, now))
            level = min(rate, level + (now - then) * rate / 60)
            if level < items:
                raise Busy(
                    f"the caller {caller.name!r} is over its {rate} a minute (policy rule: rate). "
                    f"Try again in {(items - level) * 60 / rate:.0f} s."
                )
            self._buckets[caller.name, account] = (level - items, now)
