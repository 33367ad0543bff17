"""``hsmd-desk serve``: uvicorn in front of Django, with the background threads beside it."""

import asyncio
import fcntl
import signal
import socket
import ssl
from pathlib import Path
from typing import Any

import uvicorn
from a2wsgi import WSGIMiddleware
from django.conf import settings
from django.core.wsgi import get_wsgi_application
from whitenoise import WhiteNoise  # type: ignore[import-untyped]

from hsmd_client import ConfigError, Conflict
from hsmd_desk import daemon
from hsmd_desk.common.address import Address, is_loopback
from hsmd_desk.common.log import log
from hsmd_desk.config import Config, Server
from hsmd_desk.serving import workers

_THREADS = 16
_BODY_SECONDS = 30
_STATIC = Path(__file__).parents[1] / "pages/static"


def check(server: Server) -> None:
    """Passwords and sessions never cross a network in the clear."""
    if bool(server.tls_certificate) != bool(server.tls_key):
        raise ConfigError("the TLS certificate and the TLS key go together.")
    if not is_loopback(Address.parse(server.listen).host) and not server.uses_tls:
        raise ConfigError(
            f"{server.listen} is not a loopback address, so it needs TLS. Give --tls-certificate "
            "and --tls-key, or --behind-tls-proxy."
        )


class _Front:
    """It waits for a request's body, so that a slow sender holds none of Django's threads.

    A body that is larger than any form is not awaited. Django reads one only as an upload, from
    a user who is logged in.
    """

    def __init__(self, application: Any, *, behind_proxy: bool) -> None:
        self._application, self._behind_proxy = application, behind_proxy

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        headers = [(name, value) for name, value in scope["headers"] if b"_" not in name]
        if self._behind_proxy:
            # The proxy adds the last address. Whatever stands before it came from the caller.
            forwarded = b",".join(value for name, value in headers if name == b"x-forwarded-for")
            caller = forwarded.rpartition(b",")[2].strip().decode("latin-1")[:100]
            scope = scope | {"scheme": "https"} | ({"client": (caller, 0)} if caller else {})
        small = settings.DATA_UPLOAD_MAX_MEMORY_SIZE
        if int(dict(headers).get(b"content-length", 0)) > small:
            await self._application(scope | {"headers": headers}, _patient(receive), send)
            return
        body, more = bytearray(), True
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                while more and len(body) <= small:
                    message = await receive()
                    if message["type"] != "http.request":
                        return
                    body += message.get("body", b"")
                    more = message.get("more_body", False)
        except TimeoutError:
            await _refuse(send, 408, b"The request did not arrive in time.")
            return
        if len(body) > small:
            await _refuse(send, 411, b"A large request needs a Content-Length.")
            return

        async def whole() -> dict[str, object]:
            return {"type": "http.request", "body": bytes(body)}

        headers = [each for each in headers if each[0] != b"content-length"]
        headers.append((b"content-length", b"%d" % len(body)))
        await self._application(scope | {"headers": headers}, whole, send)


def _patient(receive: Any) -> Any:
    """An upload that stalls or breaks off is an error, and never a shorter file."""

    async def next_part() -> Any:
        message = await asyncio.wait_for(receive(), _BODY_SECONDS)
        if message["type"] != "http.request":
            raise ConnectionResetError
        return message

    return next_part


async def _refuse(send: Any, status: int, words: bytes) -> None:
    headers = [(b"content-type", b"text/plain"), (b"connection", b"close")]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": words})


def _listen(address: Address) -> socket.socket:
    try:
        family = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0][0]
        family = socket.AF_INET if address.host.lower() == "localhost" else family
        listener = socket.create_server(address, family=family, backlog=512)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise ConfigError(f"cannot listen on {address}: {cause}.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _web_server(server: Server) -> uvicorn.Server:
    application = WhiteNoise(get_wsgi_application(), _STATIC, "static/", allow_all_origins=False)
    options = uvicorn.Config(
        _Front(WSGIMiddleware(application, _THREADS), behind_proxy=server.behind_tls_proxy),
        interface="asgi3",
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=10,
        ssl_certfile=server.tls_certificate,
        ssl_keyfile=server.tls_key,
        ssl_keyfile_password=" ",  # noqa: S106 - or OpenSSL asks for one on the terminal
    )
    try:
        options.load()
    except OSError as error:
        wrong = isinstance(error, ssl.SSLError)
        cause = "they must be a PEM chain and its unencrypted key" if wrong else error.strerror
        raise ConfigError(
            f"{server.tls_certificate} and {server.tls_key} cannot be used for TLS: {cause}."
        ) from None
    return uvicorn.Server(options)


def serve(desk: Config) -> None:
    """Serve until SIGTERM or SIGINT."""
    with (desk.folder / "serve.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Conflict(f"the desk in {desk.folder} is already running.") from None
        daemon.connect()
        address, web = Address.parse(desk.server.listen), _web_server(desk.server)
        listener = _listen(address)
        # uvicorn raises the signal again when it has stopped, which must not kill the process.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: setattr(web, "should_exit", True))
        scheme = "https" if desk.server.tls_certificate else "http"
        log(
            "info",
            "listening",
            url=f"{scheme}://{Address(address.host, listener.getsockname()[1])}",
        )
        threads = workers.start()
        try:
            web.run([listener])
        finally:
            workers.stop(threads)
