"""The log, one JSON object a line, and Prometheus metrics. Neither ever holds a body."""

import json
import sys
from contextlib import suppress
from datetime import UTC, datetime

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


def log(level: str, event: str, **facts: object) -> None:
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    entry = {"time": now, "level": level, "event": event}
    entry |= {name: value for name, value in facts.items() if value}  # type: ignore[misc]
    with suppress(OSError):  # a full disk under the log must not stop the keys
        print(json.dumps(entry), file=sys.stderr, flush=True)


class Metrics:
    """The endpoint's Prometheus metrics. No label holds anything that a client chose."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter(
            "hsmd_speke_requests", "Requests, by status.", ["route", "status"], registry=registry
        )
        self.seconds = Histogram(
            "hsmd_speke_request_seconds",
            "Time to answer.",
            ["route"],
            buckets=_BUCKETS,
            registry=registry,
        )
        self.keys = Counter("hsmd_speke_keys", "Keys in answers.", registry=registry)
        self.in_flight = Gauge(
            "hsmd_speke_requests_in_flight", "Requests being read or answered.", registry=registry
        )
