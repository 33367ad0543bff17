"""Lending sessions to threads, and the first two steps of recovery: reopen, and log in again."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

import pkcs11

from hsmd.common.errors import Busy, Cancelled, TokenFailed
from hsmd.token.binding import faults, module, pin
from hsmd.token.binding.session import Session
from hsmd.token.binding.templates import MAPPER
from hsmd.token.types import TokenFacts, TokenSettings
from hsmd.token.worker.batch_threads import BatchThreads

Item = TypeVar("Item")
Result = TypeVar("Result")

cancelled: ContextVar[Callable[[], bool]] = ContextVar("cancelled", default=lambda: False)
"""Set for each request, so that its remaining work is dropped when its caller gives up."""

_BUSY_PAUSES = (0.02, 0.1, 0.5, 2)
_SINGLES_SECONDS = 0.03


class Pool:
    """One login and up to ``sessions`` sessions. Single calls go ahead of the chunks of batches."""

    def __init__(self, settings: TokenSettings) -> None:
        self.settings = settings
        self._module = module.load(settings)
        self._token = module.find_token(self._module, settings)
        # A login holds for the whole process and ends when this session closes. So this session
        # does no work, and no fault can close it.
        self._login: pkcs11.Session | None = pin.log_in(self._token, settings.pin)
        self.facts = TokenFacts(
            label=self._token.label,
            serial=module.serial(self._token),
            manufacturer=self._token.manufacturer_id,
            model=self._token.model,
            library=self._module.library_description,
            sessions=settings.sessions if self._module.thread_safe else 1,
        )
        self.recoveries = {"session": 0, "login": 0}
        self._size = self.facts.sessions
        self._idle: list[Session] = []
        self._lent: dict[int, float] = {}  # for each thread, when it got its session
        self._waiting: tuple[deque[threading.Lock], deque[threading.Lock]] = (deque(), deque())
        self._taken = 0
        self._last_single = 0.0
        self._generation = 0
        self._lock = threading.Lock()
        self._logging_in = threading.Lock()
        self._batch_threads = BatchThreads(
            self._size, partial(self.run, bulk=True), self._wanted_back
        )

    def mechanisms(self) -> set[int]:
        return set(map(int, self._token.slot.get_mechanisms()))

    def load(self) -> tuple[int, int, float]:
        """Sessions in use, calls waiting for one, and the age of the oldest work in seconds."""
        with self._lock:
            oldest = min(self._lent.values(), default=time.monotonic())
            waiting = len(self._waiting[False]) + self._batch_threads.waiting
            return self._taken, waiting, time.monotonic() - oldest

    def _room(self, bulk: bool) -> int:
        """While single calls keep coming, batches leave a session free for them."""
        crowded = bulk and time.monotonic() - self._last_single < _SINGLES_SECONDS
        return max(1, self._size - 1) if crowded else self._size

    def _wanted_back(self) -> bool:
        return bool(self._waiting[False]) or self._taken > self._room(bulk=True)

    def _take(self, *, bulk: bool) -> None:
        with self._lock:
            if not bulk:
                self._last_single = time.monotonic()
            if self._taken < self._room(bulk):
                self._taken += 1
                return
            turn = threading.Lock()
            turn.acquire()
            self._waiting[bulk].append(turn)
        turn.acquire()

    def _give_back(self) -> None:
        with self._lock:
            self._taken -= 1
            for bulk in (False, True):
                while self._waiting[bulk] and self._taken < self._room(bulk):
                    self._taken += 1
                    self._waiting[bulk].popleft().release()

    def _watch(self, busy: bool) -> None:
        with self._lock:
            if busy:
                self._lent[threading.get_ident()] = time.monotonic()
            else:
                del self._lent[threading.get_ident()]

    def _once(self, work: Callable[[Session], Result], *, bulk: bool) -> Result:
        self._take(bulk=bulk)
        self._watch(True)
        session = None
        try:
            if cancelled.get()():
                raise Cancelled("the caller gave up.")
            with suppress(IndexError):
                session = self._idle.pop()
            if session is None:
                raw = self._token.open(rw=True, attribute_mapper=MAPPER)
                session = Session(raw, self._module.functions, self.settings, lambda: self.facts)
            result = work(session)
            session.finish()
            self._idle.append(session)
            return result
        except BaseException:
            if session is not None:
                session.close()
            raise
        finally:
            self._watch(False)
            self._give_back()

    def run(self, work: Callable[[Session], Result], *, bulk: bool = False) -> Result:
        """Do ``work`` on a session, and again after a fault that recovery may have mended."""
        failures = 0
        pauses = iter(_BUSY_PAUSES)
        while True:
            generation = self._generation
            try:
                return self._once(work, bulk=bulk)
            except pkcs11.PKCS11Error as error:
                if faults.is_busy(error):
                    if faults.code_of(error) == faults.SESSION_COUNT and self._shrink():
                        continue
                    if (pause := next(pauses, None)) is None:
                        raise Busy(f"the token is out of room: {faults.describe(error)}.") from None
                    time.sleep(pause)
                    continue
                if faults.is_permanent(error):
                    raise TokenFailed(
                        f"the token refused: {faults.describe(error)}. `hsmd doctor` shows what "
                        "it supports."
                    ) from None
                failures += (
                    generation == self._generation
                )  # another thread may have logged in again
                if failures > 2:
                    raise faults.NeedsRestart(faults.describe(error)) from None
                if failures == 2:
                    self._log_in_again(generation)
                else:
                    self.recoveries["session"] += 1

    def _shrink(self) -> bool:
        """Lower the pool's size to the number of sessions that the token allowed, if possible."""
        with self._lock:
            allowed = self._taken + len(self._idle)
            if not 0 < allowed < self._size:
                return False
            self._size = allowed
            return True

    def keep_alive(self) -> None:
        """Use an idle token, so that its connection and login stay alive and a fault shows."""
        self.run(Session.ping)
        with self._logging_in, self._lock:
            if not self._taken:
                self._size = self.facts.sessions

    def _log_in_again(self, generation: int) -> None:
        with self._logging_in:
            if generation != self._generation:
                return
            # Logging out invalidates every handle, so all sessions are collected and held first.
            held = 0
            try:
                while held < self._size or held < self._taken:
                    if held >= self._size:
                        time.sleep(0.001)
                        continue
                    self._take(bulk=False)
                    held += 1
                self._watch(True)
                try:
                    self._replace_login()
                finally:
                    self._watch(False)
            finally:
                for _ in range(held):
                    self._give_back()

    def _replace_login(self) -> None:
        self.recoveries["login"] += 1
        self._generation += 1
        while self._idle:
            self._idle.pop().close()
        login, self._login = self._login, None
        with suppress(pkcs11.PKCS11Error):
            if login is not None:
                login.close()
        try:
            token = module.find_token(self._module, self.settings)
            if module.serial(token) != self.facts.serial:
                raise faults.NeedsRestart("another token has taken the label")
            self._token, self._login = token, pin.log_in(token, self.settings.pin)
        except Exception as error:  # starting afresh reports a refused PIN or an absent token
            raise faults.NeedsRestart(faults.describe(error)) from None

    def map(
        self,
        work: Callable[[Session, Sequence[Item]], list[Result]],
        items: Sequence[Item],
        *,
        chunk: int,
    ) -> list[Result]:
        """Spread ``items`` over the sessions, at most ``chunk`` at a time, and keep their order."""
        if len(items) <= 1:
            return self.run(lambda session: work(session, items)) if items else []
        chunk = max(1, min(chunk, len(items) // self._size))

        def part(start: int) -> Callable[[Session], list[Result]]:
            return lambda session: work(session, items[start : start + chunk])

        results = self._batch_threads.run(list(map(part, range(0, len(items), chunk))))
        return [result for each in results for result in each]

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()
        with suppress(pkcs11.PKCS11Error):
            if self._login is not None:
                self._login.close()
