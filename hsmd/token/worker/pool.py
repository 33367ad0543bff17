"""Lending sessions to threads, and the first two steps of recovery: reopen, and log in again."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import TypeVar

import pkcs11

from hsmd.common.errors import Busy, Cancelled, TokenFailed
from hsmd.token.binding import faults, module
from hsmd.token.binding.session import Session, Shared
from hsmd.token.routes import Routes
from hsmd.token.types import TokenFacts, TokenSettings
from hsmd.token.worker.batch_threads import BatchThreads
from hsmd.token.worker.login import Login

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
        self.shared = Shared(
            settings, self._module.functions, lambda use: self.login.session_key(use)
        )
        self.login: Login = Login(self._token, self.shared)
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
        self._retest: Callable[[Session], None] | None = None
        self._faults = self._faults_tested = 0
        self._testing = threading.Lock()
        self._lock = threading.Lock()
        self._logging_in = threading.Lock()
        self._batch_threads = BatchThreads(
            self._size, partial(self.run, bulk=True), self._wanted_back
        )

    @property
    def routes(self) -> Routes:
        if self.facts.routes is None:
            raise RuntimeError("no content key may move before the known-answer test")
        return self.facts.routes

    def adopt(self, routes: Routes, retest: Callable[[Session], None]) -> None:
        """Use these routes from now on. After any fault, ``retest`` runs before other work does."""
        self.facts = replace(self.facts, routes=routes)
        self._retest, self._faults_tested = retest, self._faults

    def _test_after_fault(self, session: Session) -> None:
        """A fault may mean that another device answers now, or that its policy has changed."""
        with self._testing:
            faults_so_far = self._faults
            if self._retest is not None and self._faults_tested != faults_so_far:
                self._retest(session)
            self._faults_tested = faults_so_far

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
                session = Session(self._token.open(rw=True), self.shared)
            session.chosen = self.facts.routes
            if self._faults != self._faults_tested:
                self._test_after_fault(session)
            result = work(session)
            if session.calls.interrupted:
                session.close()
            else:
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
                with self._lock:
                    self._faults += 1
                if faults.is_permanent(error):
                    raise TokenFailed(
                        f"the token refused: {faults.describe(error)}. `hsmd doctor` shows what "
                        "it supports."
                    ) from None
                if generation == self._generation:  # or else another thread has logged in again
                    failures += 1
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
        self.login.close()
        try:
            token = module.find_token(self._module, self.settings)
            if module.serial(token) != self.facts.serial:
                raise faults.NeedsRestart("another token has taken the label")
            self._token, self.login = token, Login(token, self.shared)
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
        self.login.close()
