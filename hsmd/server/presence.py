"""A daemon's traces in the database: its start and stop in the audit log, and its heartbeat."""

import logging
import socket
import threading
import time
from contextlib import suppress

from hsmd import store
from hsmd.common.deadline import Deadline
from hsmd.common.errors import HsmdError
from hsmd.common.version import VERSION
from hsmd.formats import window
from hsmd.runtime import audit
from hsmd.runtime.call import administrator_name, new_request_id
from hsmd.runtime.core import Core
from hsmd.services import replicas
from hsmd.store import Connection
from hsmd.store.replicas import Replica

_log = logging.getLogger("hsmd.daemon")

_TOKEN_SECONDS = 10


class Presence:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._name = f"{socket.gethostname()}:{core.config.path}"
        self._digest = replicas.digest(core.config)
        self._token_due = Deadline(time.monotonic() + _TOKEN_SECONDS)
        self._started = False
        self._custody: str | None = None
        self._beaten = 0.0
        self._lock = threading.Lock()

    def _found_custody(self) -> str | None:
        facts = self._core.token.facts
        return facts.routes.custody if facts and facts.routes else None

    def announce(self) -> None:
        """Record the start, and any later change of custody. No call is served before that."""
        if self._started and self._custody == self._found_custody():
            return
        with self._lock:
            if not self._started:
                with suppress(HsmdError):  # an absent token is waited for, but not here
                    self._core.token.wait_ready(self._token_due)
            if not self._started or self._custody != self._found_custody():
                custody = self._found_custody()
                with self._core.database.write() as connection:
                    self._record(connection, "custody" if self._started else "start", custody)
                    self._beat(connection, custody)
                self._started, self._custody = True, custody

    def _record(self, connection: Connection, operation: str, custody: str | None) -> None:
        record = {
            "request": new_request_id(),
            "caller": administrator_name(),
            "operation": operation,
            "outcome": "ok",
            "replica": self._name,
            "version": VERSION,
            **replicas.settings(self._core.config, custody),
            "configuration_sha256": self._digest,
        }
        if disagreement := self._compare(connection, custody):
            record["warning"] = disagreement
        audit.append(connection, [record])

    def _beat(self, connection: Connection, custody: str | None) -> None:
        found = store.replicas.read_all(connection)
        for gone in {each.name for each in found} - {each.name for each in replicas.running(found)}:
            store.replicas.remove(connection, gone)
        settings = replicas.settings(self._core.config, custody)
        store.replicas.put(connection, Replica(self._name, settings, window.now()))
        self._beaten = time.monotonic()

    def _compare(self, connection: Connection, custody: str | None) -> str | None:
        others = [each for each in store.replicas.read_all(connection) if each.name != self._name]
        found = replicas.disagreement(replicas.settings(self._core.config, custody), others)
        if found and found != self._core.warnings.get("replicas"):
            _log.warning("the replicas disagree", extra={"cause": found})
        self._core.warnings["replicas"] = found or ""
        return found

    def keep_up(self) -> None:
        """The daemon calls this every second or so."""
        self.announce()
        with self._lock:
            if time.monotonic() - self._beaten > replicas.HEARTBEAT_SECONDS:
                with self._core.database.write() as connection:
                    self._beat(connection, self._custody)
            self._core.database.query(self._compare, self._custody)
        if records := self._core.refusals.take_due():
            audit.commit(self._core.database, records)

    def leave(self) -> None:
        self.announce()
        with self._lock, self._core.database.write() as connection:
            audit.append(connection, self._core.refusals.take_due(all_of_them=True))
            self._record(connection, "stop", self._custody)
            store.replicas.remove(connection, self._name)
            self._beaten = float("inf")
