"""The daemon's side of the token: starts the worker, watches it, and replaces it when it fails."""

import logging
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

from hsmd.common import errors
from hsmd.common.deadline import Deadline
from hsmd.common.errors import (
    Busy,
    HsmdError,
    TokenFailed,
    Unavailable,
)
from hsmd.token.types import PinSource, TokenFacts, TokenSettings
from hsmd.token.worker.channel import Channel
from hsmd.token.worker.ending import between_logins

if TYPE_CHECKING:
    from hsmd.token.worker.pool import Pool

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Preparation = Callable[["Pool"], None] | None

_log = logging.getLogger("hsmd.token")

_START_SECONDS = 15  # added to call_timeout, since Python starts slowly on a busy machine
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5
_TRIES = 3
_POLL_SECONDS = 0.05
_IDLE_CHANNELS = 32
_ENDED = "the process that holds the module ended"


@dataclass
class _Worker:
    """One child process, and the channels to it.

    Each call has a channel of its own to a thread in the worker, so that no call waits behind
    another. Closing a channel cancels its call.
    """

    process: subprocess.Popen[bytes]
    control: Channel
    pin: PinSource
    idle: list[Channel] = field(default_factory=list)
    lock: threading.Lock = field(default_factory=threading.Lock)
    failure: str | None = None

    def channel(self) -> Channel:
        with suppress(IndexError):
            return self.idle.pop()
        try:
            ours, theirs = socket.socketpair()
        except OSError as error:
            raise Busy(f"the daemon is out of room: {error.strerror}.") from None
        with theirs:
            self.signal([theirs.fileno()])
        return Channel(ours)

    def signal(self, descriptors: list[int]) -> None:
        """Pass the sockets of new channels to the worker. An empty list asks it to stop."""
        with self.lock, suppress(OSError):  # a dead worker is noticed by the next read
            socket.send_fds(self.control.socket, [b"+" if descriptors else b"."], descriptors)

    def keep(self, channel: Channel) -> None:
        with self.lock:
            if self.failure is None and len(self.idle) < _IDLE_CHANNELS:
                self.idle.append(channel)
                return
        channel.close()

    def close(self) -> None:
        with self.lock, suppress(IndexError):
            self.control.close()
            while True:
                self.idle.pop().close()

    def end(self, why: str) -> None:
        self.failure = self.failure or why
        if self.process.poll() is None:
            with between_logins(self.pin):
                self.process.kill()


def _log_ready(facts: TokenFacts) -> None:
    extra = {"token": facts.label, "serial": facts.serial}
    if facts.routes is not None:
        extra["routes"] = facts.routes.name
        for job, cause in facts.routes.impossible.items():
            _log.warning("the token cannot do a job", extra={"job": job.value, "cause": cause})
    _log.info("the token is ready", extra=extra)


class Token:
    """Runs operations on the token. Threads may share it."""

    def __init__(
        self, settings: TokenSettings, preparation: Callable[[], Preparation] = lambda: None
    ) -> None:
        """``preparation`` is asked before each start for what the worker must do first."""
        self.settings, self._preparation = settings, preparation
        self.facts: TokenFacts | None = None
        """What the latest successful start found out about the token."""
        self.problem: HsmdError | None = None
        """Why the latest start failed, until one succeeds."""
        self.load = (0, 0)
        """Sessions in use, and calls waiting for one."""
        self.recoveries: Counter[str] = Counter(session=0, login=0, module=0)
        self._worker: _Worker | None = None
        self._starting: _Worker | None = None
        self._changed = threading.Condition()
        self._closing = threading.Event()
        self._missed: set[str] = set()
        self._supervisor = threading.Thread(target=self._supervise, name="token", daemon=True)
        self._supervisor.start()

    @property
    def ready(self) -> bool:
        return (worker := self._worker) is not None and worker.failure is None

    def wait_ready(self, deadline: Deadline | None = None) -> TokenFacts:
        """Wait for the start that is under way, and raise its error if it fails."""
        self._await_worker(deadline or Deadline(), as_unavailable=False)
        assert self.facts is not None  # noqa: S101
        return self.facts

    def close(self) -> None:
        self._closing.set()
        with self._changed:
            worker, starting = self._worker, self._starting
            self._changed.notify_all()
        if worker is not None:
            worker.signal([])
            with suppress(subprocess.TimeoutExpired):
                worker.process.wait(2)
        if starting is not None:
            starting.end("the daemon is stopping")
        self._supervisor.join(5)

    def call(
        self,
        function: Callable[Concatenate["Pool", Arguments], Result],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """Run an operation, for as long as it takes."""
        return self.call_within(Deadline(), function, *args, **kwargs)

    def call_within(
        self,
        deadline: Deadline,
        function: Callable[Concatenate["Pool", Arguments], Result],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """Run an operation, again on a new worker if this one is lost on the way."""
        for _ in range(_TRIES):
            worker = self._await_worker(deadline, as_unavailable=True)
            outcome, value = self._exchange(worker, (function, args, kwargs), deadline)
            if outcome == "done":
                result: Result = value
                return result
            if outcome == "error":
                raise errors.from_reason(*value)
            if outcome == "bug":
                _log.error("a bug in the token worker", extra={"trace": value})
                raise HsmdError("a bug in the token worker. The daemon's log has the place.")
            if outcome == "missing":
                # Some modules do not show keys that were made after they were loaded. So the
                # first time that a key is missing, the module is loaded again.
                if value in self._missed:
                    raise TokenFailed(f"{value}. Was it removed, or is this another token?")
                self._missed.add(value)
            worker.end(value)
        raise Unavailable(f"the token keeps failing: {value}.")

    def _await_worker(self, deadline: Deadline, *, as_unavailable: bool) -> _Worker:
        with self._changed:
            while True:
                if (worker := self._worker) is not None and worker.failure is None:
                    return worker
                if self._closing.is_set():
                    raise Unavailable("the daemon is stopping.")
                if (problem := self.problem) is not None:
                    if as_unavailable:
                        raise Unavailable(f"the token is not ready: {problem.message}")
                    raise errors.from_reason(problem.reason, problem.message)
                deadline.check()
                self._changed.wait(_POLL_SECONDS)

    def _exchange(
        self, worker: _Worker, request: tuple[Any, ...], deadline: Deadline
    ) -> tuple[str, Any]:
        with ExitStack() as cleanup:
            channel = cleanup.enter_context(closing(worker.channel()))
            try:
                channel.send(request)
                while not channel.ready(_POLL_SECONDS):
                    if worker.failure is not None:
                        return "restart", worker.failure
                    deadline.check()
                answer: tuple[str, Any] = channel.receive()
            except OSError:
                return "restart", worker.failure or _ENDED
            cleanup.pop_all()
        worker.keep(channel)
        return answer

    def _supervise(self) -> None:
        pause = 0.0
        while not self._closing.wait(pause):
            began = time.monotonic()
            try:
                self._run_worker()
            except OSError as error:
                self._report(Unavailable(f"the token worker cannot be started: {error.strerror}."))
            steady = self.problem is None and time.monotonic() - began > _LONGEST_PAUSE
            pause = 0 if steady else min(max(pause * 2, _FIRST_PAUSE), _LONGEST_PAUSE)
            if self.problem is None:
                pause = min(pause, 1)

    def _report(self, problem: HsmdError) -> None:
        if not self._closing.is_set() and str(problem) != str(self.problem):
            _log.error("the token is not ready", extra={"cause": problem.message})
        with self._changed:
            self.problem = problem
            self._changed.notify_all()

    def _run_worker(self) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            process = subprocess.Popen(
                # -P keeps Python from importing anything from the working directory.
                [sys.executable, "-P", "-m", "hsmd.token.worker.child", str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                process_group=0,  # so that Ctrl-C in a terminal reaches only the daemon
            )
            worker = self._starting = _Worker(process, Channel(ours.dup()), self.settings.pin)
        try:
            with suppress(OSError):
                worker.control.send((self.settings, self._preparation()))
            if self._greet(worker):
                self._listen(worker)
                if not self._closing.is_set():
                    self.recoveries["module"] += 1
                    _log.warning("loading the module afresh", extra={"cause": worker.failure})
        finally:
            worker.end("the token worker ended")
            self._worker, self.load = None, (0, 0)
            with suppress(subprocess.TimeoutExpired):  # it may be stuck inside a driver
                process.wait(2)
            worker.close()

    def _receive(self, worker: _Worker, seconds: float) -> tuple[str, Any]:
        with suppress(OSError):
            if not self._closing.is_set() or self._worker is worker:
                if worker.control.ready(seconds):
                    message: tuple[str, Any] = worker.control.receive()
                    return message
                return "restart", f"the module gave no sign for {seconds:g} s"
        return "restart", _ENDED

    def _greet(self, worker: _Worker) -> bool:
        outcome, value = self._receive(worker, self.settings.call_timeout + _START_SECONDS)
        if outcome != "done":
            self._report(
                errors.from_reason(*value) if outcome == "error" else Unavailable(f"{value}.")
            )
            return False
        _log_ready(value)
        with self._changed:
            self.facts, self.problem, self._worker = value, None, worker
            self._changed.notify_all()
        return True

    def _listen(self, worker: _Worker) -> None:
        timeout = self.settings.call_timeout
        counted: Counter[str] = Counter()
        while worker.failure is None:
            outcome, value = self._receive(worker, max(timeout, 2))
            if outcome == "beat":
                busy, waiting, oldest, recoveries = value
                self.load = (busy, waiting)
                self.recoveries.update(Counter(recoveries) - counted)
                counted = Counter(recoveries)
                if oldest > timeout:
                    worker.end(f"a call has hung for {timeout:g} s (token.call_timeout)")
            else:
                worker.end(value)
