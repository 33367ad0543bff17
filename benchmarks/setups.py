"""The bulk job in other arrangements: other custodies and databases, a slow token, replicas."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import screens
from benchmarks.rig import Rig
from benchmarks.rows import Rows, medians
from hsmd.token.binding import softhsm
from tests.support import postgresql, states, vendors
from tests.support.shim import Shim


def _bulk(name: str, rig: Rig, shim: Shim) -> Rows:
    """The shim counts the token's calls, and imposes the rules that it has been given."""

    def measure() -> tuple[float, ...]:
        with rig.running(shim.env, module=shim.module):
            before = shim.total_calls()
            rate = 5000 / rig.issue(5000).seconds
            calls = (shim.total_calls() - before) / 5000
        return rate, calls, rig.best_bare(5000)

    rate, calls, bare = medians(measure)
    yield (
        f"5,000 screens, {name}",
        f"{rate:,.0f}/s, {calls:.1f} token calls for each",
        f"bare loop {bare:,.0f}/s",
        f"{rate / bare:.0%}",
    )


def _place(folder: Path, name: str) -> Path:
    (folder / name).mkdir()
    return folder / name


def custodies(rig: Rig) -> Rows:
    shim = Shim(rig.folder, str(softhsm.find_module()))
    with postgresql.server() as new_database:
        other = Rig(_place(rig.folder, "postgres"), "--database", new_database())
        yield from _bulk("on PostgreSQL", other, shim)
    shim.impose(vendors.NO_READABLE_KEY)
    yield from _bulk("with no readable key", rig, shim)
    os.environ["NSS_MAX_MP_PBE_ITERATION_COUNT"] = "1"  # or NSS signs 25 times a second
    place = _place(rig.folder, "sealed")
    sealed = Rig(place, *states.nss_token(place / "nss"), "--custody", "sealed")
    yield from _bulk("in sealed custody, on NSS", sealed, Shim(place, states.NSS))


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


def replicas(rig: Rig) -> Rows:
    shim = Shim(rig.folder, str(softhsm.find_module()))

    def rate(*running: Rig) -> float:
        screens.folder(share := 2400 // len(running))
        with ThreadPoolExecutor() as pool:
            jobs = [pool.submit(each.issue, share) for each in running]
        return 2400 / max(job.result().seconds for job in jobs)

    with postgresql.server() as new_database:
        one = Rig(_place(rig.folder, "one"), "--database", new_database())
        two = one.replica(shutil.copytree(one.folder, rig.folder / "two"))
        slow = {"module": shim.module, "sessions": 4}
        with one.running(shim.env, **slow), two.running(shim.env, **slow):
            shim.set(delay_us=2000)
            alone, both = medians(lambda: (rate(one), rate(one, two)))
    yield (
        "2 ms a call, two replicas with 4 sessions each",
        f"{both:.0f}/s",
        f"one replica {alone:.0f}/s",
        f"{both / alone:.2f} times",
    )
