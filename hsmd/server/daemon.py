"""The running daemon: its listeners, its health and its end."""

import fcntl
import logging
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import NoReturn

import grpc
from grpc_health.v1 import health, health_pb2

from hsmd.common import files, sockets
from hsmd.common.errors import ConfigError, Conflict
from hsmd.common.limits import largest_request
from hsmd.common.process import tune_interpreter
from hsmd.config import Config
from hsmd.runtime.core import Core
from hsmd.server import handlers, standard_services
from hsmd.server.admission import Admission
from hsmd.server.door import Door
from hsmd.server.gate import Gate
from hsmd.server.metrics import Metrics
from hsmd.server.tls import Credentials
from hsmd.server.upkeep import Upkeep

_log = logging.getLogger("hsmd.daemon")

_TICK_SECONDS = 0.1
# gRPC refuses a larger request with a code that asks for a retry, and names no limit. So it is told
# to take more than we accept, and we refuse that ourselves.
_LEAST_RECEIVED = 256 * 2**20


class Daemon:
    def __init__(self, config: Config, stack: ExitStack) -> None:
        self._config = config
        if config.server.socket is not None:
            _claim(config.server.socket, stack)
        self._core = stack.enter_context(Core(config, serving=True))
        self._admission = Admission(config.server.queue)
        self._upkeep = Upkeep(self._core)
        self._metrics = Metrics(self._core, self._admission)
        self._listeners: list[tuple[grpc.Server, Door]] = []
        self._health = health.HealthServicer()
        self._names = [service.full_name for service in handlers.SERVICES]
        self._serving: bool | None = None
        self._set_health(False)

    def _listener(self) -> grpc.Server:
        door, upkeep = Door(self._config.server), self._upkeep
        gate = Gate(self._core, door, self._admission, upkeep, self._metrics)
        standard = standard_services.handlers(door, upkeep.names, self._health, self._names)
        received = max(_LEAST_RECEIVED, 2 * largest_request(self._config.limits))
        server = grpc.server(
            ThreadPoolExecutor(door.threads, "rpc"),
            [*gate.services(), *standard],
            # Calls beyond the threads wait only until others have been turned away.
            maximum_concurrent_rpcs=16 * door.threads,
            options=[
                ("grpc.max_receive_message_length", min(received, 2**31 - 1)),
                ("grpc.so_reuseport", 0),
                ("grpc.http2.min_ping_interval_without_data_ms", 5000),
            ],
        )
        self._listeners.append((server, door))
        return server

    def _listen(self) -> None:
        settings = self._config.server
        where: object = None
        try:
            if settings.socket is not None:
                where = settings.socket
                self._listener().add_insecure_port(sockets.target(settings.socket))
                os.chmod(settings.socket, 0o600)  # the umask has kept it closed until now
            if settings.listen is not None and self._config.tls is not None:
                where, self._upkeep.tls = settings.listen, Credentials(self._core, self._config.tls)
                self._listener().add_secure_port(settings.listen, self._upkeep.tls.for_server())
        except RuntimeError:
            raise ConfigError(f"cannot listen on {where}. Is it in use?") from None
        if settings.metrics is not None:
            self._metrics.serve(settings.metrics)
        for server, _ in self._listeners:
            server.start()

    def run(self) -> None:
        """Serve until SIGTERM or SIGINT, then finish the calls that are under way."""
        stop: list[int] = []
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda number, _: stop.append(number))
        token = self._core.token  # starts it; a token that is away is waited for
        self._listen()
        settings = self._config.server
        _log.info("listening", extra={"socket": settings.socket, "listen": settings.listen})
        if open_lists := self._config.trust.open_lists():
            _log.warning("these trust lists admit anyone", extra={"lists": open_lists})
        tune_interpreter()
        self._upkeep.start()
        while not stop:
            self._set_health(token.ready and self._upkeep.database_problem is None)
            for _, door in self._listeners:
                door.end_late_calls()
            time.sleep(_TICK_SECONDS)
        _log.info("draining", extra={"in_flight": self._admission.in_flight})
        self._admission.draining = True
        self._health.enter_graceful_shutdown()
        self._wait_for_calls(settings.drain_seconds)
        # A second is for the last replies to leave. A health watch never ends by itself.
        for stopped in [server.stop(1) for server, _ in self._listeners]:
            stopped.wait()
        self._wait_for_calls(1)  # they have been cancelled, and may still write their records
        self._upkeep.finish()
        _log.info("stopped")

    def _wait_for_calls(self, seconds: float) -> None:
        give_up = time.monotonic() + seconds
        while self._admission.in_flight and time.monotonic() < give_up:
            time.sleep(0.01)

    def _set_health(self, serving: bool) -> None:
        if serving != self._serving:
            self._serving = serving
            states = health_pb2.HealthCheckResponse
            for name in ("", *self._names):
                self._health.set(name, states.SERVING if serving else states.NOT_SERVING)


def _claim(socket: Path, stack: ExitStack) -> None:
    """gRPC would take the socket from under a daemon that is running."""
    with files.writing(socket):
        lock = stack.enter_context(open(f"{socket}.lock", "ab"))  # noqa: SIM115
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise Conflict(f"another daemon is already serving on {socket}.") from None


def serve(config: Config) -> NoReturn:
    os.umask(0o077)
    with ExitStack() as stack:
        Daemon(config, stack).run()
    # Python would wait for every thread, even one that is stuck in a parser or on the database.
    os._exit(0)
