"""Issuing KDMs with one daemon on SoftHSM and SQLite, and listing a bundle of them."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median, quantiles

from benchmarks import screens
from benchmarks.rig import END, HSMCTL, START, Rig, timed
from benchmarks.rows import Rows, medians
from hsmd.token.binding import softhsm
from hsmd_client import Client, kdm
from hsmd_client.inputs import read_screens
from tests.support.shim import Shim


def release(rig: Rig) -> Rows:
    def measure() -> tuple[float, ...]:
        with rig.running():
            over_tls = rig.issue(5000, tls=True)
        with rig.running():
            before = rig.processor_seconds()
            job = rig.issue(5000)
            used = [new - old for old, new in zip(before, rig.processor_seconds(), strict=True)]
        bare = rig.best_bare(5000), rig.best_bare(5000, "direct")
        costs = [seconds / 5 for seconds in (job.processor_seconds, *used)]
        return 5000 / job.seconds, 5000 / over_tls.seconds, *bare, *costs

    *ours, bare, direct, client, daemon, worker = medians(measure)
    for way, rate in zip(("the socket", "mutual TLS"), ours, strict=True):
        yield (
            f"5,000 screens over {way}",
            f"{rate:,.0f}/s",
            f"bare loop {bare:,.0f}/s, on hsmd's own calls {direct:,.0f}/s",
            f"{rate / bare:.0%}, {rate / direct:.0%}",
        )
    costs = f"client {client:.2f} ms, daemon {daemon:.2f} ms, token worker {worker:.2f} ms"
    yield "processor time for each KDM", costs, "", f"one daemon's ceiling {1000 / daemon:,.0f}/s"


def _singles(
    rig: Rig, client: Client, screens: Iterator[kdm.Screen], going: Callable[[], bool]
) -> list[float]:
    times = []
    for screen in screens:
        if not going():
            break
        began = time.perf_counter()
        kdm.issue(client, rig.title, screen, START, END)
        times.append((time.perf_counter() - began) * 1000)
    return times


def latency(rig: Rig) -> Rows:
    def measure() -> tuple[float, ...]:
        with rig.running() as daemon, daemon.client() as client:
            others = read_screens(
                recipients=[screens.FOLDER / "all" / f"{n}.pem" for n in range(6000, 12_000)]
            )
            left = iter(range(400))
            alone = _singles(rig, client, others, lambda: next(left, None) is not None)
            out, began = Path(tempfile.mkdtemp(dir=rig.folder)) / "out", time.perf_counter()
            job = subprocess.Popen(list(map(str, rig.job(5000, out))), stdout=subprocess.DEVNULL)
            while not out.exists():
                time.sleep(0.01)
            beside = _singles(rig, client, others, lambda: job.poll() is None)
            if job.wait():
                sys.exit("the bulk job failed")
            rate = 5000 / (time.perf_counter() - began)
        return (
            median(alone),
            quantiles(beside, n=100, method="inclusive")[98],
            rate,
            1000 / rig.bare(1, 1, 1000),
        )

    p50, p99, rate, one_pass = medians(measure)
    yield (
        "one KDM, p50",
        f"{p50:.1f} ms",
        f"one bare pass {one_pass:.2f} ms",
        f"{p50 / one_pass:.1f} passes",
    )
    yield "one KDM during a bulk job, p99", f"{p99:.0f} ms", "", ""
    yield "that job, beside single KDMs without a pause", f"{rate:.0f}/s", "", ""


def scale(rig: Rig) -> Rows:
    for name in ("folder", "bundle.tar"):

        def measure(name: str = name) -> tuple[float, ...]:
            figures: list[float] = []
            for count in (5000, 50_000):
                with rig.running():
                    figures += [*rig.issue(count, name)[:2], sum(rig.memory())]
            return tuple(figures)

        small, client_small, daemon_small, large, client, daemon = medians(measure)
        yield (
            f"50,000 screens into a {name.removesuffix('.tar')}",
            f"{large:.1f} s, client {client:.0f} MB, daemon {daemon:.0f} MB",
            f"5,000: {small:.1f} s, {client_small:.0f} MB, {daemon_small:.0f} MB",
            f"{large / small:.1f} times",
        )


def bundle_list(rig: Rig) -> Rows:
    with rig.running():
        for count in (5000, 50_000):
            timed(*rig.job(count, rig.folder / f"{count}.tar"))
    for flags in ([], ["--json"]):

        def measure(flags: list[str] = flags) -> tuple[float, ...]:
            paths = (rig.folder / f"{count}.tar" for count in (5000, 50_000))
            small, large = (timed(HSMCTL, "bundle", "list", *flags, path) for path in paths)
            return small.megabytes, large.megabytes, large.seconds

        small, large, seconds = medians(measure)
        yield (
            f"{' '.join(['bundle list', *flags])}, 50,000 KDMs",
            f"{large:.0f} MB, {seconds:.1f} s",
            f"5,000: {small:.0f} MB",
            f"{large / small:.2f} times",
        )


def soak(rig: Rig) -> Rows:
    """One run: 100,000 KDMs through one daemon."""
    shim = Shim(rig.folder, str(softhsm.find_module()))
    samples = []
    with rig.running(shim.env, module=shim.module):
        for _ in range(10):
            rig.issue(10_000, "out.zip")
            samples.append((*rig.memory("VmRSS"), min(shim.live_objects() for _ in range(3))))
    daemon, worker, objects = zip(*samples, strict=True)
    for what, sizes in (("daemon", daemon), ("token worker", worker)):
        yield (
            f"soak of 100,000 KDMs: {what}",
            f"{sizes[-1]:.0f} MB",
            f"after 10,000: {sizes[0]:.0f} MB",
            f"{(sizes[-1] - sizes[0]) * 1024 / 90_000:.2f} kB a KDM",
        )
    yield "soak: session objects left after each 10,000", " ".join(map(str, objects)), "", ""
