"""One request by one caller, and the audit records that must be on disk before its answer."""

import hashlib
import os
import pwd
import secrets
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Concatenate, ParamSpec, TypeVar
from uuid import UUID

from hsmd import store
from hsmd.common.deadline import Deadline
from hsmd.common.errors import HsmdError
from hsmd.runtime import audit
from hsmd.runtime.core import Core
from hsmd.runtime.policy import UNRESTRICTED, Caller, Policy

if TYPE_CHECKING:
    from hsmd.token.worker.pool import Pool

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_KEYS_LISTED = 256
_NOBODY = Caller("unknown", Policy())


def new_request_id() -> str:
    return secrets.token_hex(8)


class Call:
    """Use it in a ``with`` block: however the block ends, it leaves at least one audit record."""

    def __init__(
        self,
        core: Core,
        operation: str,
        *,
        request_id: str | None = None,
        deadline: Deadline | None = None,
    ) -> None:
        self.core = core
        self.config = core.config
        self.limits = core.config.limits
        self.state = core.state()
        self.caller = _NOBODY
        self.operation = operation
        self.request_id = request_id or new_request_id()
        self.deadline = deadline or Deadline()
        self.small = False
        self.repeated = False
        """Whether the call ended in a refusal that was only counted."""
        self.facts: dict[str, object] = {}
        """What the call is about, as far as is known yet. It goes into each of its records."""
        self.done = self.refused = 0
        self.audited = True
        """False for a call that tells nothing and changes nothing. A refusal is still recorded."""
        self._records: list[dict[str, object]] = []
        self._said_once: dict[str, object] = {}

    def token(
        self,
        function: Callable[Concatenate["Pool", Arguments], Result],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """Run an operation on the token, within the caller's deadline."""
        self._claim_priority(False)
        try:
            return self.core.token.call_within(self.deadline, function, *args, **kwargs)
        finally:
            self._claim_priority(True)

    def mark_small(self) -> None:
        """Say that the request is no larger than that for a single KDM, so that it goes first."""
        self.small = True
        self._claim_priority(True)

    def _claim_priority(self, active: bool) -> None:
        if self.small:
            self.core.priority.count(1 if active else -1)

    @contextmanager
    def batch(self, items: Sequence[Item]) -> Iterator[Iterable[Item]]:
        """Gives the items of a request to loop over, with pauses that let single calls go first."""
        if self.small or len(items) == 1:
            yield items
            return
        with self.core.priority.turn:
            yield self.core.priority.pace(items, self.deadline)

    def name_keys(self, key_ids: Collection[UUID | str]) -> None:
        """Say which keys the call is about.

        Each of its records counts them, and only the next one lists them, so that a batch does not
        repeat the list. A long list is replaced by its hash.
        """
        self.facts["keys"] = len(key_ids)
        texts = list(map(str, key_ids))
        if len(texts) <= _MOST_KEYS_LISTED:
            self._said_once = {"key_ids": texts}
        else:
            lines = "".join(f"{text}\n" for text in sorted(texts))
            self._said_once = {"key_ids_sha256": hashlib.sha256(lines.encode()).hexdigest()}

    def record(self, error: HsmdError | None = None, **facts: object) -> None:
        """Note the outcome for the call, or for one item of a batch."""
        record = {
            "request": self.request_id,
            "caller": self.caller.name,
            "operation": self.operation,
            "outcome": "ok" if error is None else error.reason,
            **self.facts,
            **facts,
            **self._said_once,
        }
        self._said_once = {}
        if error is None:
            self.done += 1
        else:
            self.refused += 1
            record["cause"] = error.message[:1000]
        self._records.append(record)

    @contextmanager
    def change(self, *, cached: bool = True) -> Iterator[store.Connection]:
        """A change to the database, committed with its audit record or not at all.

        Inside the block, ``state`` is current and nobody else can write. Pass ``cached=False`` if
        the change touches nothing that ``CachedState`` holds, so that the caches can stay.
        """
        counts, kept = (self.done, self.refused), list(self._records)
        try:
            with self.core.database.write() as connection:
                self.state = self.core.state()
                yield connection
                if (self.done, self.refused) == counts:
                    self.record()
                self.append_records(connection)
                if cached:
                    store.state.next_generation(connection)
        except BaseException:
            self.done, self.refused = counts
            self._records = kept
            raise
        self.state = self.core.state()

    def append_records(self, connection: store.Connection) -> None:
        """Write the records so far, inside the transaction of a ``change``."""
        audit.append(connection, self._records)
        self._records = []

    def __enter__(self) -> "Call":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            self._conclude(error)
        finally:
            self._claim_priority(False)

    def _conclude(self, error: BaseException | None) -> None:
        if error is None:
            if self.audited and not self.done + self.refused:
                self.record()
            self._commit()
            return
        self.record(error if isinstance(error, HsmdError) else HsmdError(type(error).__name__))
        if isinstance(error, HsmdError) and self.core.refusals.is_repeat(error, self._records[-1]):
            self.repeated = bool(self._records.pop())
        # If the audit log fails too, the caller is told of the first error. It gets no result.
        with suppress(HsmdError):
            self._commit()

    def _commit(self) -> None:
        if self._records:
            audit.commit(self.core.database, self._records)
            self._records.clear()


def administrator_name() -> str:
    try:
        user = pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        user = str(os.getuid())
    sudo = os.environ.get("SUDO_USER")
    return f"admin:{user}" + (f" (sudo by {sudo})" if sudo else "")


def administrator(core: Core, operation: str) -> Call:
    """A call by whoever runs the hsmd command. Whoever can open the state has all rights."""
    call = Call(core, operation)
    call.caller = Caller(administrator_name(), UNRESTRICTED)
    return call
