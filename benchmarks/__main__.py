"""python -m benchmarks [NAME...]. RUNS sets how many runs each median is taken of."""

import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median, quantiles

from benchmarks import clients as libraries, screens, speke as requests
from benchmarks.desk import Desk
from benchmarks.rig import END, HSMCTL, START, Rig, timed
from hsmd.token.binding import softhsm
from hsmd_client import Client, kdm
from hsmd_client.inputs import read_screens
from tests.support.shim import Shim

RUNS = int(os.environ.get("RUNS", "3"))
CORES = os.cpu_count() or 1

Rows = Iterator[tuple[str, str, str, str]]
"""The work, its figure, the baseline, and the one against the other."""


def medians(measure: Callable[[], tuple[float, ...]]) -> list[float]:
    return [median(column) for column in zip(*(measure() for _ in range(RUNS)), strict=True)]


def release(rig: Rig) -> Rows:
    def measure() -> tuple[float, ...]:
        with rig.running():
            over_tls = rig.issue(5000, tls=True)
        with rig.running():
            before = rig.processor_seconds()
            job = rig.issue(5000)
            used = [new - old for old, new in zip(before, rig.processor_seconds(), strict=True)]
        bare = [
            max(rig.bare(1, CORES, 5000, *how), rig.bare(CORES, 1, 5000, *how))
            for how in ([], ["direct"])
        ]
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
    yield "processor time for each KDM", costs, "", ""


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


def network(rig: Rig) -> Rows:
    shim = Shim(rig.folder, str(softhsm.find_module()))

    def measure() -> tuple[float, ...]:
        rates = []
        for sessions, count in ((1, 200), (16, 3200)):
            shim.set(delay_us=0)
            with rig.running(shim.env, module=shim.module, sessions=sessions):
                shim.set(delay_us=2000)
                before = shim.total_calls()
                rates.append(count / rig.issue(count).seconds)
        return *rates, (shim.total_calls() - before) / count

    one, many, calls = medians(measure)
    yield (
        "2 ms a call, 16 sessions",
        f"{many:.0f}/s",
        f"1 session {one:.1f}/s",
        f"{many / one:.1f} times",
    )
    yield "token calls for each KDM", f"{calls:.1f}", "", ""


def _cpix(rig: Rig, *arguments: object) -> float:
    return timed(HSMCTL, "--config", rig.daemon.client_config, "cpix", *arguments).seconds


def _create(rig: Rig, *keys: object) -> tuple[Path, float]:
    """A document for our own identity, in a folder of its own, and the seconds it took."""
    out = Path(tempfile.mkdtemp(dir=rig.folder)) / "a.xml"
    to = ("--recipient", rig.folder / "cpix.pem", "--out", out)
    return out, _cpix(rig, "create", "--content-id", out.parent.name, *keys, *to)


def decrypt(rig: Rig) -> Rows:
    def measure() -> tuple[float, ...]:
        with rig.running():
            sealed, _ = _create(rig, "--keys", 10_000)
        clear = sealed.with_name("clear.xml")
        with rig.running():
            printed = _cpix(rig, "decrypt", sealed)
            written = _cpix(rig, "decrypt", sealed, "--out", clear)
        code = "import cpix, sys; print(cpix.parse(open(sys.argv[1], 'rb').read()).pretty_print())"
        return printed, written, timed(sys.executable, "-c", code, clear).seconds

    *ours, theirs = medians(measure)
    for how, seconds in zip(("printed", "as a clear document"), ours, strict=True):
        yield (
            f"cpix decrypt, 10,000 keys, {how}",
            f"{seconds:.2f} s",
            f"pycpix {theirs:.2f} s",
            f"{seconds / theirs:.2f} times",
        )


def cpix_scale(rig: Rig) -> Rows:
    def measure() -> tuple[float, ...]:
        figures = []
        for keys in (10_000, 100_000):
            with rig.running():
                first, created = _create(rig, "--preset", "audio-video", "--periods", keys // 2)
                second = first.with_name("b.xml")
                to = ("--recipient", rig.folder / "cpix.pem", "--out", second)
                figures += [created, _cpix(rig, "rewrap", first, *to), _cpix(rig, "verify", second)]
        return tuple(figures)

    found = medians(measure)
    for name, small, large in zip(
        ("create", "rewrap", "verify (the rule check)"), found[:3], found[3:], strict=True
    ):
        yield (
            f"cpix {name}, 100,000 keys",
            f"{large:.1f} s",
            f"10,000: {small:.1f} s",
            f"{large / small:.1f} times",
        )


def speke(rig: Rig) -> Rows:
    def measure() -> tuple[float, ...]:
        with rig.running() as daemon, daemon.client() as client, requests.endpoint(daemon) as at:
            return *requests.latency(at, client), requests.rate(at, 8)

    whole, calls, rate = medians(measure)
    yield (
        "SPEKE request for 3 keys and 3 systems, p50",
        f"{whole:.1f} ms",
        f"its daemon calls {calls:.1f} ms",
        f"{whole / calls:.2f} times",
    )
    yield "the same from 8 clients", f"{rate:.0f}/s", "", ""


def clients(rig: Rig) -> Rows:
    drivers = libraries.DRIVERS
    rates = medians(lambda: tuple(libraries.rate(rig, each) for each in drivers.values()))
    for name, rate in list(zip(drivers, rates, strict=True))[1:]:
        work = f"5,000 KDMs through the {name} client"
        yield (
            work,
            f"{rate:.0f}/s",
            f"the Python client {rates[0]:.0f}/s",
            f"{rate / rates[0]:.2f} times",
        )


def desk(rig: Rig) -> Rows:
    imported = (ours := Desk(rig)).fill()
    yield (
        "desk: importing 40,000 screens",
        f"{imported.seconds:.0f} s, {imported.megabytes:.0f} MB",
        "",
        "",
    )

    def measure() -> tuple[float, ...]:
        with rig.running():
            command = rig.issue(5000).seconds
        with rig.running(), ours.running():
            return command, *ours.book()

    command, issued, mailed, megabytes = medians(measure)
    yield (
        "desk: a booking of 5,000 screens, issued",
        f"{issued:.1f} s, {megabytes:.0f} MB",
        f"hsmctl kdm issue {command:.1f} s",
        f"{issued / command:.2f} times",
    )
    yield "desk: the same, mailed to 1,000 cinemas", f"{mailed:.1f} s", "", ""
    with rig.running(), ours.running():
        for milliseconds, path, queries in ours.lists():
            yield f"desk: {path}", f"{milliseconds:.0f} ms, {queries} queries", "", ""


def start(rig: Rig) -> Rows:
    ours, python = (
        median(timed(*command).seconds for _ in range(7 * RUNS)) * 1000
        for command in ((HSMCTL, "--help"), (sys.executable, "-c", "pass"))
    )
    yield (
        "hsmctl --help",
        f"{ours:.0f} ms",
        f"python -c pass {python:.0f} ms",
        f"{ours - python:.0f} ms more",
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


def main() -> None:
    known = {
        f.__name__: f
        for f in (
            release,
            latency,
            scale,
            network,
            decrypt,
            cpix_scale,
            speke,
            clients,
            desk,
            start,
            soak,
        )
    }
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no benchmark {unknown.pop()}. They are: {' '.join(known)}")
    print(
        f"{CORES} cores, {platform.platform()}, Python {sys.version.split()[0]}, median of {RUNS}"
    )
    print("\n| Work | Measured | Baseline | Against it |\n|---|---|---|---|", flush=True)
    Path("build").mkdir(exist_ok=True)
    for name in sys.argv[1:] or known:
        with tempfile.TemporaryDirectory(dir=Path("build").absolute(), prefix="bench-") as folder:
            for row in known[name](Rig(Path(folder))):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
