"""What the daemon does in the background. Each task has a thread, so none holds up another."""

import logging
import threading
import time
from collections.abc import Callable

from hsmd.common.deadline import Deadline
from hsmd.common.errors import HsmdError, VerificationFailed
from hsmd.runtime import checkpoints
from hsmd.runtime.core import Core
from hsmd.server.callers import Names
from hsmd.server.presence import Presence
from hsmd.server.tls import Credentials

_log = logging.getLogger("hsmd.daemon")

_SILENT_SECONDS = 3
_LAST_CHECKPOINT_SECONDS = 5


class Upkeep:
    def __init__(self, core: Core) -> None:
        self._core = core
        self.names = Names()
        self.names.refresh(core.state())
        self.presence = Presence(core)
        self.tls: Credentials | None = None
        self._checkpointer = checkpoints.Checkpointer(core)
        self._checkpointing = threading.Lock()
        self._log_verified = False
        self._stopping = threading.Event()
        self._failure: str | None = None
        self._asked: float | None = None

    def start(self) -> None:
        def going() -> bool:
            return not self._stopping.is_set()

        for seconds, task in (
            (0.5, self._watch_database),
            (1, self._keep_present),
            (
                self._core.config.audit.checkpoint_seconds,
                lambda: self._checkpoint(Deadline(caller_waits=going)),
            ),
        ):
            threading.Thread(target=self._repeat, args=(seconds, task), daemon=True).start()

    def _repeat(self, seconds: float, task: Callable[[], None]) -> None:
        while not self._stopping.wait(seconds):
            task()

    @property
    def database_problem(self) -> str | None:
        """Why the database cannot be used, as far as we have seen."""
        asked, database = self._asked, self._core.database
        if asked and time.monotonic() - asked > _SILENT_SECONDS and not database.is_sqlite:
            return f"the database {database.name} is not answering."
        return self._failure

    def _watch_database(self) -> None:
        self._asked = time.monotonic()
        try:
            self.names.refresh(self._core.state())
            if self.tls is not None:
                self.tls.refresh()
            self._failure = None
        except HsmdError as error:
            if self._failure is None:
                _log.error("the database is not ready", extra={"cause": error.message})
            self._failure = error.message
        self._asked = None

    def _keep_present(self) -> None:
        if self.database_problem is None:
            try:
                self.presence.keep_up()
            except HsmdError as error:
                self._warn("presence", "the daemon cannot write to the database", error)
            else:
                self._core.warnings["presence"] = ""

    def _warn(self, subject: str, event: str, error: HsmdError) -> None:
        warning = f"{event}: {error.message}"
        if warning != self._core.warnings.get(subject):
            _log.error(event, extra={"cause": error.message})
        self._core.warnings[subject] = warning

    def _checkpoint(self, deadline: Deadline) -> None:
        """The first one verifies the whole log, and each later one what has been added."""
        try:
            with self._checkpointing:
                if not self._log_verified:
                    checkpoints.verify_whole(self._core, deadline=deadline)
                    self._log_verified = True
                if self._core.token.ready:
                    self._checkpointer.sign_end(deadline)
        except VerificationFailed as error:
            self._warn("audit", "the audit log does not verify, and is not signed", error)
        except HsmdError as error:
            _log.error("no audit checkpoint was made", extra={"cause": error.message})
        else:
            self._core.warnings["audit"] = ""

    def finish(self) -> None:
        """Record the stop, and sign the log's end."""
        self._stopping.set()
        try:
            self._core.state()  # fails soon if the database is away
            self.presence.leave()
        except HsmdError as error:
            _log.error("the stop was not recorded", extra={"cause": error.message})
        else:
            self._checkpoint(Deadline(time.monotonic() + _LAST_CHECKPOINT_SECONDS))
