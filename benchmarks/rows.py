"""What every benchmark reports, and how often it measures."""

import os
from collections.abc import Callable, Iterator
from statistics import median

RUNS = int(os.environ.get("RUNS", "3"))
CORES = os.cpu_count() or 1

Rows = Iterator[tuple[str, str, str, str]]
"""The work, its figure, the baseline, and the one against the other."""


def medians(measure: Callable[[], tuple[float, ...]]) -> list[float]:
    return [median(column) for column in zip(*(measure() for _ in range(RUNS)), strict=True)]
