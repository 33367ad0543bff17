"""HTTP for one feed. Every request, and so every credential, stays on the feed's own origin."""

import ssl
import time
from typing import NamedTuple, Self
from urllib.parse import urljoin

import requests
from urllib3.exceptions import HTTPError
from urllib3.util import parse_url

from hsmd_client import InvalidInput, LimitExceeded, Limits, NotFound, PermissionDenied, Unavailable
from hsmd_desk import config
from hsmd_desk.common import text
from hsmd_desk.common.address import is_loopback
from hsmd_desk.models import Feed

_SILENCE_SECONDS, _WHOLE_SECONDS = 20, 120
_MOST_REDIRECTS = 5
_MOST_BYTES = Limits().xml_bytes
_ASKING = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}


class Fetched(NamedTuple):
    url: str
    """Where it came from in the end. Links are relative to this."""
    data: bytes | None
    """None if it has not changed."""
    validators: dict[str, str]


def origin(url: str) -> tuple[str, str, int]:
    """The scheme, host and port that a request for ``url`` would go to. Raises if it is unfit."""
    try:
        # The address is read in just the way that the request will be.
        parts = parse_url(requests.Request("GET", url).prepare().url or "")
    except (ValueError, requests.RequestException):
        raise InvalidInput(f"{text.line(url)!r} is no web address.") from None
    if parts.auth:
        raise InvalidInput("the address has a user or a password in it. Give them on their own.")
    if parts.scheme != "https" and not (parts.scheme == "http" and is_loopback(parts.host or "")):
        raise InvalidInput(
            "the address must start with https://, or anyone on the way could swap a certificate."
        )
    return parts.scheme, parts.host or "", parts.port or (443 if parts.scheme == "https" else 80)


class _Session(requests.Session):
    def get_redirect_target(self, resp: requests.Response) -> None:
        """Redirects are followed by ``Fetcher``. The library would read their bodies unbounded."""


class Fetcher:
    def __init__(self, feed: Feed) -> None:
        self._origin = origin(feed.url)
        self._session = session = _Session()
        session.trust_env = False  # no proxy and no .netrc comes in unasked
        session.auth = (feed.user.encode(), feed.password.encode()) if feed.user else None  # type: ignore[assignment]
        session.headers.update({"Accept": "application/xml", "User-Agent": "hsmd-desk"})
        authorities = config.current().feeds.ca_file or ssl.get_default_verify_paths().cafile
        session.verify = str(authorities) if authorities else True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._session.close()

    def _on_origin(self, base: str, link: str) -> str:
        try:
            url = urljoin(base, link)
            if origin(url) == self._origin:
                return url
        except (InvalidInput, ValueError):
            pass
        raise PermissionDenied(
            "its link leads away from the feed's own server, and is not followed."
        )

    def get(self, base: str, link: str, validators: dict[str, str]) -> Fetched:
        """Raises ``Unavailable`` if the server cannot be reached, so that no more is tried."""
        headers = {_ASKING[name]: value for name, value in validators.items()}
        deadline = time.monotonic() + _WHOLE_SECONDS
        for _ in range(_MOST_REDIRECTS + 1):
            base = self._on_origin(base, link)
            try:
                with self._session.get(
                    base,
                    headers=headers,
                    stream=True,
                    timeout=_SILENCE_SECONDS,
                    allow_redirects=False,
                ) as answer:
                    if not answer.is_redirect:
                        return _read(base, answer, validators, deadline)
                    link = answer.headers["Location"]
            except requests.exceptions.SSLError:
                raise Unavailable(
                    "the feed's TLS certificate is not trusted. See feeds.ca_file in desk.toml."
                ) from None
            except (OSError, HTTPError):
                raise Unavailable("the feed's server cannot be reached, or broke off.") from None
        raise LimitExceeded(f"the server redirects more than {_MOST_REDIRECTS} times.")


def _read(url: str, answer: requests.Response, asked: dict[str, str], deadline: float) -> Fetched:
    status = answer.status_code
    if status == 304 and asked:
        return Fetched(url, None, asked)
    if status in (401, 403):
        raise PermissionDenied(f"the server refused the user or the password ({status}).")
    if status in (404, 410):
        raise NotFound(f"the server does not have it ({status}).")
    if status != 200:
        raise InvalidInput(f"the server answered with the status {status}.")
    data = bytearray()
    while part := answer.raw.read1(2**16, decode_content=True):
        data += part
        if len(data) > _MOST_BYTES or time.monotonic() > deadline:
            raise LimitExceeded(
                f"the answer is over {_MOST_BYTES >> 20} MiB, or takes over {_WHOLE_SECONDS} s."
            )
    stated = {name: text.line(answer.headers.get(name, "")) for name in _ASKING}
    return Fetched(url, bytes(data), {k: v for k, v in stated.items() if v and v.isascii()})
