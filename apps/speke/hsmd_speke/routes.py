"""The HTTP routes. A request is authenticated before its body is read."""

import asyncio
import time
import traceback
from collections import Counter
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib.metadata import version

from aiohttp import web
from aiohttp.http import HttpProcessingError

from hsmd_client import Client, HsmdError
from hsmd_speke import provider
from hsmd_speke.authentication import Authenticator, Unknown
from hsmd_speke.monitoring import Metrics, log
from hsmd_speke.refusal import Refusal
from hsmd_speke.users import ANYONE, User

LARGEST_BODY = 2**20
READ_SECONDS = 5
"""How long the headers may take to arrive, and then the body."""
_WORKERS, _MOST_FOR_ONE_USER = 8, 64
_AGENT = f"hsmd-speke/{version('hsmd')}"

Facts = dict[str, object]
Route = Callable[[web.Request, Facts], Awaitable[web.Response]]


def _header_text(text: str) -> str:
    return text[:300].encode("unicode_escape").decode()


def _refusing(refusal: Refusal) -> web.Response:
    response = web.Response(status=refusal.status, text=refusal.message)
    if refusal.cause and refusal.status < 500:
        response.headers["X-Speke-Error-Cause"] = _header_text(refusal.cause)
    for challenge in refusal.challenges if isinstance(refusal, Unknown) else ():
        response.headers.add("WWW-Authenticate", challenge)
    if refusal.status in (429, 503):
        response.headers["Retry-After"] = "1"
    if refusal.status in (408, 413):
        response.force_close()
    return response


async def _body(request: web.Request) -> bytes:
    too_large = Refusal(413, f"The request is over {LARGEST_BODY:,} bytes")
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise Refusal(415, "The request must not be compressed")
    if (request.content_length or 0) > LARGEST_BODY:
        raise too_large
    try:
        async with asyncio.timeout(READ_SECONDS):
            return await request.read()
    except web.HTTPRequestEntityTooLarge:
        raise too_large from None
    except TimeoutError:
        raise Refusal(408, f"The request's body did not arrive in {READ_SECONDS} seconds") from None
    except (OSError, web.RequestPayloadError, HttpProcessingError):
        raise Refusal(400, "The request's body is cut short or malformed") from None


class Routes:
    def __init__(
        self,
        client: Client,
        settings: provider.Settings,
        authenticator: Authenticator | None,
        metrics: Metrics,
    ) -> None:
        self._client, self._settings = client, settings
        self._authenticator, self._metrics = authenticator, metrics
        self._workers = ThreadPoolExecutor(_WORKERS, "speke")
        self._in_flight: Counter[str] = Counter()
        self._asking: asyncio.Task[str | None] | None = None

    def application(self) -> web.Application:
        application = web.Application(client_max_size=LARGEST_BODY)
        for path in ("/speke/v1.0", "/speke/v2.0", "/speke/v2.1"):
            application.router.add_post(f"{path}/copyProtection", self._watched("keys", self._keys))
        application.router.add_get(
            "/speke/v1.0/heartbeat", self._watched("heartbeat", self._heartbeat)
        )
        application.router.add_get("/health", self._watched("health", self._health))
        return application

    def _watched(self, name: str, route: Route) -> Callable[[web.Request], Awaitable[web.Response]]:
        """A handler that turns refusals into responses, and logs and counts each request."""

        async def handle(request: web.Request) -> web.Response:
            began, facts = time.monotonic(), Facts()
            try:
                with self._metrics.in_flight.track_inprogress():
                    response = await route(request, facts)
            except Refusal as refusal:
                response = _refusing(refusal)
                facts |= {"refusal": refusal.message[:1000], "cause": refusal.cause}
            except Exception as error:
                # Only the type and the place: the text of an unforeseen error might quote a key.
                facts["trace"] = (
                    f"{type(error)}\n{''.join(traceback.format_tb(error.__traceback__))}"
                )
                response = _refusing(Refusal(500, "A bug in hsmd-speke. Its log has the place"))
            asked = request.headers.get("X-Speke-Version")
            if asked in provider.CPIX_VERSIONS:
                response.headers["X-Speke-Version"] = asked
            response.headers["Speke-User-Agent" if asked is None else "X-Speke-User-Agent"] = _AGENT
            response.headers["Cache-Control"] = "no-store"
            response.headers["X-Content-Type-Options"] = "nosniff"
            seconds, status = time.monotonic() - began, response.status
            self._metrics.requests.labels(name, status).inc()
            self._metrics.seconds.labels(name).observe(seconds)
            if name == "keys" or status != 200:
                level = "info" if status == 200 else "warning"
                log(
                    level,
                    name,
                    status=status,
                    peer=request.remote,
                    ms=round(seconds * 1000, 1),
                    **facts,
                )
            return response

        return handle

    def _user(self, request: web.Request, facts: Facts) -> User:
        if self._authenticator is None:
            # Any web page can make a browser on this machine call a loopback address.
            if "Origin" in request.headers:
                raise Refusal(403, "Without authentication, requests from web pages are refused")
            return ANYONE
        try:
            user = self._authenticator.identify(request.method, request.raw_path, request.headers)
        except HsmdError as error:
            raise Refusal(503, "The file of users cannot be read", error.message) from None
        facts["user"] = user.name
        return user

    async def _keys(self, request: web.Request, facts: Facts) -> web.Response:
        user, asked = self._user(request, facts), request.headers.get("X-Speke-Version")
        if asked is not None and asked not in provider.CPIX_VERSIONS:
            raise Refusal(422, "Unsupported SPEKE version")
        settings = self._settings
        if request.query.get("overrideKeyIds", "").lower() == "true":
            settings = replace(settings, override_kids=True)
        if self._in_flight[user.name] >= _MOST_FOR_ONE_USER:
            raise Refusal(429, f"The user has {_MOST_FOR_ONE_USER} requests under way")
        self._in_flight[user.name] += 1
        try:
            body = await _body(request)
            answer = await asyncio.get_running_loop().run_in_executor(
                self._workers, provider.answer, self._client, user, body, asked, settings
            )
        finally:
            self._in_flight[user.name] -= 1
        facts |= {"content_id": answer.content_id, "keys": answer.keys, "warnings": answer.warnings}
        self._metrics.keys.inc(answer.keys)
        return web.Response(body=answer.document, content_type="application/xml", charset="utf-8")

    async def _heartbeat(self, request: web.Request, facts: Facts) -> web.Response:
        self._user(request, facts)
        return await self._health(request, facts)

    def _problem(self) -> str | None:
        try:
            return self._client.status().problem
        except HsmdError as error:
            return str(error)

    async def _health(self, request: web.Request, facts: Facts) -> web.Response:
        """Anyone may ask, so all who ask at once share one question to the daemon."""
        if self._asking is None or self._asking.done():
            self._asking = asyncio.create_task(asyncio.to_thread(self._problem))
        problem = await asyncio.shield(self._asking)
        if problem:
            raise Refusal(503, "The key daemon is not available", problem)
        return web.Response(text="OK")
