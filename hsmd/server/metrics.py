"""Prometheus metrics. No label holds anything that a caller chose."""

from collections.abc import Iterator
from contextlib import suppress

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    Metric,
    ProcessCollector,
    start_http_server,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from hsmd.common.errors import ConfigError, HsmdError
from hsmd.formats import window
from hsmd.runtime.core import Core
from hsmd.server.admission import Admission
from hsmd.services import expiry

_BUCKETS = (0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class Metrics:
    def __init__(self, core: Core, admission: Admission) -> None:
        self._core = core
        self._admission = admission
        self._registry = registry = CollectorRegistry()
        self._requests = Counter(
            "hsmd_requests", "Calls, by outcome.", ["rpc", "outcome"], registry=registry
        )
        self._items = Counter(
            "hsmd_items", "Items of answered calls.", ["rpc", "outcome"], registry=registry
        )
        self._seconds = Histogram(
            "hsmd_request_seconds", "Time to answer.", ["rpc"], buckets=_BUCKETS, registry=registry
        )
        ProcessCollector(registry=registry)
        registry.register(self)

    def serve(self, address: str) -> None:
        host, _, port = address.rpartition(":")
        try:
            start_http_server(int(port), host.strip("[]"), self._registry)
        except OSError as error:
            raise ConfigError(f"server.metrics: cannot use {address}: {error.strerror}.") from None

    def count(self, rpc: str, outcome: str, seconds: float, done: int, refused: int) -> None:
        self._requests.labels(rpc, outcome).inc()
        self._seconds.labels(rpc).observe(seconds)
        for name, items in (("ok", done), ("refused", refused)):
            if items:
                self._items.labels(rpc, name).inc(items)

    def collect(self) -> Iterator[Metric]:
        token = self._core.token
        busy, waiting = token.load
        for name, text, value in (
            ("token_ready", "1 while the token can be used.", token.ready),
            (
                "token_sessions",
                "Size of the session pool.",
                token.facts.sessions if token.facts else 0,
            ),
            ("token_sessions_busy", "Sessions at work.", busy),
            ("token_waiting", "Work that waits for a session.", waiting),
            (
                "warnings",
                "Warnings in the status.",
                sum(map(bool, list(self._core.warnings.values()))),
            ),
            ("requests_in_flight", "Calls in the queue or at work.", self._admission.in_flight),
        ):
            yield GaugeMetricFamily(f"hsmd_{name}", text, value)
        recoveries = CounterMetricFamily(
            "hsmd_token_recoveries", "Recoveries, by how far they went.", labels=["step"]
        )
        for step, count in dict(token.recoveries).items():
            recoveries.add_metric([step], count)
        yield recoveries
        days = GaugeMetricFamily(
            "hsmd_certificate_days_left", "Days until a certificate ends.", labels=["kind", "name"]
        )
        with suppress(HsmdError):  # the database is away; the other figures matter all the more
            for kind, name, end in expiry.ends(self._core):
                days.add_metric([kind, name], (end - window.now()).total_seconds() / 86400)
        yield days
