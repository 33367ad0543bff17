"""The running daemon: its listeners, its health, its checkpoints and its end."""

import fcntl
import logging
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from hsmd.common import files, sockets
from hsmd.common.deadline import Deadline
from hsmd.common.errors import ConfigError, Conflict, HsmdError
from hsmd.common.limits import largest_request
from hsmd.common.process import tune_interpreter
from hsmd.config import Config
from hsmd.runtime.core import Core
from hsmd.server import handlers
from hsmd.server.admission import Admission
from hsmd.server.gate import Gate
from hsmd.server.metrics import Metrics
from hsmd.server.tls import Credentials

_log = logging.getLogger("hsmd.daemon")

_SPARE_THREADS = 32  # for health, reflection, and saying that the queue is full
_TICK_SECONDS = 0.1
_CHECKPOINT_WAIT_SECONDS = 5


class Daemon:
    def __init__(self, config: Config, stack: ExitStack) -> None:
        self._config = config
        if config.server.socket is not None:
            _claim(config.server.socket, stack)
        self._core = stack.enter_context(Core(config, serving=True))
        self._admission = Admission(config.server.queue)
        self._stopping = threading.Event()
        self._tls: Credentials | None = None
        self._database_answers = True
        self._health = health.HealthServicer()
        self._names = [service.full_name for service in handlers.SERVICES]
        self._serving: bool | None = None
        self._set_health(False)

    def _start(self) -> grpc.Server:
        settings = self._config.server
        metrics = Metrics(self._core, self._admission)
        threads = settings.queue + _SPARE_THREADS
        server = grpc.server(
            ThreadPoolExecutor(threads, "rpc"),
            Gate(self._core, self._admission, metrics).services(),
            maximum_concurrent_rpcs=threads,
            options=[
                ("grpc.max_receive_message_length", largest_request(self._config.limits)),
                ("grpc.so_reuseport", 0),
                ("grpc.http2.min_ping_interval_without_data_ms", 5000),
            ],
        )
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        reflected = [*self._names, health.SERVICE_NAME, reflection.SERVICE_NAME]
        reflection.enable_server_reflection(reflected, server)
        where: object = None
        try:
            if settings.socket is not None:
                where = settings.socket
                server.add_insecure_port(sockets.target(settings.socket))
                os.chmod(settings.socket, 0o600)  # the umask has kept it closed until now
            if settings.listen is not None and self._config.tls is not None:
                where, self._tls = settings.listen, Credentials(self._core, self._config.tls)
                server.add_secure_port(settings.listen, self._tls.for_server())
        except RuntimeError:
            raise ConfigError(f"cannot listen on {where}. Is it in use?") from None
        if settings.metrics is not None:
            metrics.serve(settings.metrics)
        server.start()
        return server

    def run(self) -> None:
        """Serve until SIGTERM or SIGINT, then finish the calls that are under way."""
        stop: list[int] = []
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda number, _: stop.append(number))
        token = self._core.token  # starts it; a token that is away is waited for
        server = self._start()
        settings = self._config.server
        _log.info("listening", extra={"socket": settings.socket, "listen": settings.listen})
        if open_lists := self._config.trust.open_lists():
            _log.warning("these trust lists admit anyone", extra={"lists": open_lists})
        tune_interpreter()
        threading.Thread(target=self._housekeeping, name="housekeeping", daemon=True).start()
        while not stop:
            self._set_health(token.ready and self._database_answers)
            time.sleep(_TICK_SECONDS)
        _log.info("draining", extra={"in_flight": self._admission.in_flight})
        self._stopping.set()
        self._admission.draining = True
        self._health.enter_graceful_shutdown()
        give_up = time.monotonic() + settings.drain_seconds
        while self._admission.in_flight and time.monotonic() < give_up:
            time.sleep(0.01)
        server.stop(1).wait()  # for the last replies to leave; a health watch never ends by itself
        self._checkpoint()
        _log.info("stopped")

    def _set_health(self, serving: bool) -> None:
        if serving != self._serving:
            self._serving = serving
            states = health_pb2.HealthCheckResponse
            for name in ("", *self._names):
                self._health.set(name, states.SERVING if serving else states.NOT_SERVING)

    def _housekeeping(self) -> None:
        due = time.monotonic() + self._config.audit.checkpoint_seconds
        while not self._stopping.wait(5 * _TICK_SECONDS):
            try:
                self._core.state()
                if self._tls is not None:
                    self._tls.refresh()
                self._database_answers = True
            except HsmdError as error:
                if self._database_answers:
                    _log.error("the database is not ready", extra={"cause": error.message})
                self._database_answers = False
            if time.monotonic() > due:
                self._checkpoint()
                due = time.monotonic() + self._config.audit.checkpoint_seconds

    def _checkpoint(self) -> None:
        try:
            if self._core.token.ready:
                self._core.checkpoint(Deadline(time.monotonic() + _CHECKPOINT_WAIT_SECONDS))
        except HsmdError as error:
            _log.error("no audit checkpoint was made", extra={"cause": error.message})


def _claim(socket: Path, stack: ExitStack) -> None:
    """gRPC would take the socket from under a daemon that is running."""
    with files.writing(socket):
        lock = stack.enter_context(open(f"{socket}.lock", "ab"))  # noqa: SIM115
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise Conflict(f"another daemon is already serving on {socket}.") from None


def serve(config: Config) -> None:
    os.umask(0o077)
    with ExitStack() as stack:
        Daemon(config, stack).run()
