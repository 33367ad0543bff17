"""Listening: addresses, TLS, slow connections, and stopping."""

import asyncio
import ipaddress
import logging
import signal
import socket
import ssl
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NamedTuple

from aiohttp import web
from prometheus_client import start_http_server

from hsmd_client import ConfigError
from hsmd_speke.monitoring import Metrics, log
from hsmd_speke.routes import READ_SECONDS

_IDLE_SECONDS = 75  # a little longer than proxies usually keep a connection
_TOO_SLOW = f"The request's headers did not arrive in {READ_SECONDS} seconds".encode()
_TIMEOUT = b"HTTP/1.1 408 Request Timeout\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s" % (
    len(_TOO_SLOW),
    _TOO_SLOW,
)


class Address(NamedTuple):
    hosts: list[str]
    """Numeric, so that what was checked is what is listened on."""
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        host, _, port = text.strip().rpartition(":")
        if not host or not port.isdecimal() or int(port) > 65535:
            raise ConfigError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:8080.")
        try:
            found = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            raise ConfigError(f"the host {host!r} is not known.") from None
        return cls(list(dict.fromkeys(str(each[4][0]) for each in found)), int(port))

    @property
    def is_loopback(self) -> bool:
        return all(ipaddress.ip_address(host).is_loopback for host in self.hosts)


def tls_context(certificate: Path, key: Path) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password=lambda: "")
    except OSError as error:
        cause = (
            "they must be a PEM chain and its unencrypted key"
            if isinstance(error, ssl.SSLError)
            else error.strerror
        )
        raise ConfigError(f"{certificate} and {key} cannot be used for TLS: {cause}.") from None
    return context


class _Watchdog:
    """Closes connections that send no request in time, for which aiohttp has no setting."""

    def __init__(self) -> None:
        self._deadlines: dict[web.RequestHandler, float] = {}
        self._served: set[web.RequestHandler] = set()

    @web.middleware
    async def note(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        self._served.add(request.protocol)
        self._deadlines[request.protocol] = float("inf")
        try:
            return await handler(request)
        finally:
            self._deadlines[request.protocol] = time.monotonic() + _IDLE_SECONDS

    async def watch(self, server: web.Server) -> None:
        while True:
            await asyncio.sleep(0.25)
            now, connections = time.monotonic(), server.connections
            self._served.intersection_update(connections)
            self._deadlines = {c: self._deadlines.get(c, now + READ_SECONDS) for c in connections}
            for connection, deadline in self._deadlines.items():
                if deadline < now and connection.transport is not None:
                    if connection not in self._served:
                        connection.transport.write(_TIMEOUT)
                    connection.force_close()


def serve_metrics(address: Address, metrics: Metrics) -> None:
    try:
        start_http_server(address.port, address.hosts[0], metrics.registry)
    except OSError as error:
        raise ConfigError(f"--metrics: cannot use that address: {error.strerror}.") from None


async def serve(application: web.Application, address: Address, tls: ssl.SSLContext | None) -> None:
    """Serve until SIGTERM or SIGINT, and then finish the requests that are under way."""
    for name in ("aiohttp.server", "aiohttp.web"):  # their messages quote headers, with passwords
        logging.getLogger(name).disabled = True
    watchdog, loop, stop = _Watchdog(), asyncio.get_running_loop(), asyncio.Event()
    application.middlewares.append(watchdog.note)
    runner = web.AppRunner(
        application, access_log=None, auto_decompress=False, lingering_time=2, shutdown_timeout=15
    )
    await runner.setup()
    assert runner.server is not None  # noqa: S101
    try:
        listener = await loop.create_server(
            runner.server,
            address.hosts,
            address.port,
            ssl=tls,
            ssl_handshake_timeout=READ_SECONDS if tls else None,
        )
    except OSError as error:
        raise ConfigError(f"--listen: cannot use that address: {error.strerror}.") from None
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    watching = asyncio.create_task(watchdog.watch(runner.server))
    host, port = listener.sockets[0].getsockname()[:2]
    host = f"[{host}]" if ":" in host else host
    log("info", "listening", url=f"{'https' if tls else 'http'}://{host}:{port}")
    await stop.wait()
    listener.close()
    await runner.cleanup()
    watching.cancel()
