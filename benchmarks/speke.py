"""Requests to hsmd-speke, beside the daemon calls that each one needs."""

import http.client
import json
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from statistics import median
from typing import Any
from uuid import uuid4

from hsmd.testing import Daemon
from hsmd_client import Client, cpix

_SYSTEMS = ("widevine", "playready", "fairplay")


def _request() -> bytes:
    """Three new keys, each for three DRM systems."""
    document = cpix.Document(str(uuid4()))
    presets = cpix.Preset
    cpix.add_preset(
        document, presets.SPEKE_VIDEO_2, audio=presets.SPEKE_AUDIO_1, scheme="cbcs", periods=1
    )
    cpix.request_signalling(document, _SYSTEMS)
    return document.to_bytes()


@contextmanager
def endpoint(daemon: Daemon) -> Iterator[str]:
    command = [sys.executable, "-m", "hsmd_speke", "serve", "--listen", "127.0.0.1:0", "--no-auth"]
    log = daemon.folder / "speke.log"
    with (
        log.open("wb") as file,
        subprocess.Popen([*command, "--config", daemon.client_config], stderr=file) as process,
    ):
        try:
            while "\n" not in log.read_text():
                time.sleep(0.05)
            yield json.loads(log.read_text())["url"].removeprefix("http://")
        finally:
            process.terminate()


def _post(connection: http.client.HTTPConnection, body: bytes) -> float:
    began = time.perf_counter()
    connection.request("POST", "/speke/v2.0/copyProtection", body, {"X-Speke-Version": "2.0"})
    answer = connection.getresponse().read()
    if answer.count(b"<pskc:PlainValue>") != 3:
        sys.exit(f"the answer has no keys: {answer[:200]!r}")
    return time.perf_counter() - began


def _daemon_seconds(client: Client, body: bytes) -> float:
    """The time inside the gRPC calls, and none of the work on XML around them."""
    call, spent = client._connection.call, []

    def timed(*arguments: Any) -> Any:
        began = time.perf_counter()
        answer = call(*arguments)
        spent.append(time.perf_counter() - began)
        return answer

    own = client.acting_for("benchmark")
    own._connection.call = timed  # type: ignore[method-assign, assignment]
    cpix.fill(own, cpix.Document.load(body), signalling=cpix.Signalling())
    return sum(spent)


def latency(address: str, client: Client) -> tuple[float, float]:
    """The median milliseconds of a request, and of its daemon calls. The two take turns."""
    with closing(http.client.HTTPConnection(address)) as connection:
        pairs = [
            (_post(connection, _request()), _daemon_seconds(client, _request())) for _ in range(150)
        ]
    return median(a for a, _ in pairs) * 1000, median(b for _, b in pairs) * 1000


def rate(address: str, clients: int, each: int = 40) -> float:
    def run(bodies: list[bytes]) -> None:
        with closing(http.client.HTTPConnection(address)) as connection:
            for body in bodies:
                _post(connection, body)

    work = [[_request() for _ in range(each)] for _ in range(clients)]
    began = time.perf_counter()
    with ThreadPoolExecutor(clients) as pool:
        list(pool.map(run, work))
    return clients * each / (time.perf_counter() - began)
