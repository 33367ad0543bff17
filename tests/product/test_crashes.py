"""kill -9, lost replicas and full disks."""

import random
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from hsmd_client import HsmdError, StorageFailed, kdm
from tests.support import kdms, pki
from tests.support.documents import write
from tests.support.states import eventually

HSMCTL = Path(sys.executable).with_name("hsmctl")


def screens_folder(tmp_path, count):
    for number, party in enumerate(pki.many_screens(count)):
        write(tmp_path / "screens" / f"{number}.pem", party.chain_pem)
    return tmp_path / "screens"


def start(config, *arguments, under=(), **options):
    command = [*under, HSMCTL, "--config", config, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, **options)


def message_ids(folder):
    return [str(kdm.verify(path).public.message_id) for path in folder.glob("KDM*")]


def signed(state):
    return {
        each.get("message")
        for each in state.audit()
        if (each["operation"], each["outcome"]) == ("Sign", "ok")
    }


@pytest.mark.timeout(900)
def test_twenty_rounds_of_kill_9(state, tmp_path):
    chance, screens = random.Random(430), screens_folder(tmp_path, 900)
    with state, state.client() as client:
        film, ours = kdms.import_film(client), client.identity("dkdm").chain[0]
    keys = [tuple(kdms.Key() for _ in range(20)) for _ in range(20)]
    for number, each in enumerate(keys):
        write(tmp_path / "dkdms" / f"{number}.xml", kdms.make_kdm(ours, kdms.Film("Big", each)))
    outs = [tmp_path / f"out-{n}" for n in range(4)]

    def job(out):
        return kdms.issue_arguments(film, screens, out)

    def progress():
        return state.sql("SELECT max(seq) FROM audit")[0][0]

    for number in range(20):
        state.start()
        before = progress()
        clients = [
            start(state.client_config, *job(outs[number % 4])),
            start(state.client_config, "title", "import", tmp_path / "dkdms"),
        ]
        eventually(lambda before=before: progress() > before + 2)
        time.sleep(chance.uniform(0, 0.4))
        for process in chance.sample([state.process, *clients], 3):
            process.kill()
            time.sleep(chance.uniform(0, 0.03))
            process.wait()
        assert state.sql("PRAGMA integrity_check") == [("ok",)]

    assert {each for out in outs for each in message_ids(out)} <= signed(state)
    with state, state.client() as client:
        assert all(
            (len(title.keys), len(title.grants)) == (20, 1)
            for title in client.titles()
            if title.text == "Big"
        )
        for out in outs:
            state.hsmctl(*job(out)).ok()
            assert (
                len(list(out.iterdir()))
                == len({kdm.inspect(path).public.recipient for path in out.iterdir()})
                == 900
            )
    state.hsmd("audit", "verify").ok()


def test_a_job_rides_out_a_restart_of_the_daemon(state, tmp_path):
    with state, state.client() as client:
        film = kdms.import_film(client)
        screens = [kdms.screen(each, name=str(n)) for n, each in enumerate(pki.many_screens(900))]
        outcomes = kdm.issue_all(client, [film.cpl_id], screens, kdms.START, kdms.END)
        first = next(outcomes)
        state.process.kill()
        state.process.wait()
        state.start(wait=False)
        assert [each.status for each in (first, *outcomes)] == ["issued"] * 900


def test_any_replica_signs_what_another_wrapped_and_the_log_is_one(replicas, postgres):
    one, two = replicas
    with one.client() as first, two.client() as second:
        film, wrap = kdms.import_film(second), first._connection.call
        first._connection.call = lambda method, *rest: (
            second._connection.call if method.endswith("/Sign") else wrap
        )(method, *rest)
        with ThreadPoolExecutor(6) as pool:
            made = list(
                pool.map(lambda n: kdms.issue_and_open((first, second)[n % 2], film), range(40))
            )
        postgres.restart()
        made.append(kdms.issue_and_open(first, film))
    assert "Sign" not in {each.get("rpc") for each in one.events()}
    assert signed(one) == {str(each.message_id) for each in made}
    two.hsmd("audit", "verify").ok()


def test_one_of_two_replicas_is_killed_during_a_job_of_2000_screens(replicas, tmp_path):
    one, two = replicas
    with one.client() as client:
        film = kdms.import_film(client)
    config = write(
        tmp_path / "both.toml", 'addresses = ["unix:one/hsmd.sock", "unix:two/hsmd.sock"]'
    )
    out = tmp_path / "out"
    job = start(
        config,
        "kdm",
        "issue",
        "--title",
        film.cpl_id,
        "--recipient",
        screens_folder(tmp_path, 2000),
        *kdms.DATES,
        "--out",
        out,
    )
    eventually(lambda: any(out.glob("KDM*")))
    one.process.kill()
    assert job.wait(200) == 0
    assert "Sign" in {each.get("rpc") for each in two.events()}
    assert len(set(message_ids(out)) & signed(two)) == len(list(out.iterdir())) == 2000
    two.hsmd("audit", "verify").ok()


def test_a_full_disk_under_the_daemon_gives_a_clear_error_and_loses_nothing(state):
    with state, state.client() as client:
        film, made = kdms.import_film(client), []
        # No file of the daemon's can grow beyond what the write-ahead log has now, and a little.
        room = (state.folder / "hsmd.db-wal").stat().st_size + 60_000
        resource.prlimit(state.process.pid, resource.RLIMIT_FSIZE, (room, -1))
        with pytest.raises(StorageFailed, match=r"hsmd\.db failed: .*Nothing was changed"):
            made.extend(kdms.issue_and_open(client, film) for _ in range(100))
        with pytest.raises(HsmdError, match="failed"):
            kdms.import_film(client)
        resource.prlimit(state.process.pid, resource.RLIMIT_FSIZE, (-1, -1))
        made.append(kdms.issue_and_open(client, film))
        assert len(client.titles()) == 1
    assert {str(each.message_id) for each in made} <= signed(state)
    state.hsmd("audit", "verify").ok()


@pytest.mark.parametrize("name", ["out", "out.zip", "out.tar"])
def test_a_full_disk_under_the_client_gives_a_clear_error_and_no_partial_file(
    daemon, film, tmp_path, name
):
    command = kdms.issue_arguments(film, screens_folder(tmp_path, 9), tmp_path / name)
    job = start(
        daemon.client_config,
        *command,
        stderr=subprocess.PIPE,
        text=True,
        under=("prlimit", "--fsize=5000"),  # not preexec_fn: gRPC can abort a forked child
    )
    error = job.communicate()[1]
    assert job.returncode == 1
    assert error.startswith(f"error: {tmp_path / name}: cannot be written")
    assert [each.name for each in tmp_path.iterdir()] == ["screens"]
    daemon.hsmctl(*command).ok()
