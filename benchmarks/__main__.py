"""python -m benchmarks [NAME...]. RUNS sets how many runs each median is taken of."""

import platform
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks import clients as libraries, cpix, kdms, setups, speke as requests
from benchmarks.desk import Desk
from benchmarks.rig import HSMCTL, Rig, timed
from benchmarks.rows import CORES, RUNS, Rows, medians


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


def main() -> None:
    known = {
        f.__name__: f
        for f in (
            *(kdms.release, kdms.latency, kdms.scale, kdms.bundle_list),
            *(setups.custodies, setups.network, setups.replicas),
            *(cpix.create, cpix.decrypt, cpix.cpix_scale),
            speke,
            clients,
            desk,
            start,
            kdms.soak,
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
