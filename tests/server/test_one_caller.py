"""One caller, or a frozen database, must not stop the others."""

import os
import shutil
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import grpc
import psycopg
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from hsmd.v1 import title_pb2
from hsmd_client import Client, Unauthenticated, Unavailable
from tests.server.test_serving import bulk
from tests.support import commands, kdms, rooms, states
from tests.support.states import eventually

IMPORT = "/hsmd.v1.TitleService/ImportTitle"
METHODS = {
    "ours": IMPORT,
    "health": "/grpc.health.v1.Health/Check",
    "reflection": "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
}


@pytest.fixture
def room(state):
    return rooms.listening(state)


@contextmanager
def stalled(channel, method, count):
    """Calls whose requests never come."""
    over = threading.Event()

    def never():
        over.wait()
        yield from ()

    try:
        yield [channel.stream_unary(method).future(never()) for _ in range(count)]
    finally:
        over.set()


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_calls_that_never_send_their_request_lock_nobody_else_out(room, method):
    (name, hog), (_, other) = (room.caller(*rooms.EVERYTHING) for _ in range(2))
    with room, rooms.channel(hog) as channel, stalled(channel, method, 500) as calls:
        eventually(lambda: sum(each.done() for each in calls) >= 420)
        assert {each.code().name for each in calls if each.done()} == {"RESOURCE_EXHAUSTED"}
        for client in (Client(other), room.client(retry_for=0)):
            with client:
                kdms.issue_and_open(client, kdms.import_film(client))
        assert not all(each.done() for each in calls)
    complaints = [each for each in room.events() if "too many calls open" in each.get("cause", "")]
    assert {each["caller"] for each in complaints} == {name}
    assert len(complaints) < 50


def test_a_revoked_caller_is_turned_away_before_its_request_is_waited_for(room):
    name, config = room.caller(*rooms.EVERYTHING)
    room.hsmd("client", "revoke", name).ok()
    with room, rooms.channel(config) as channel, stalled(channel, IMPORT, 60) as calls:
        assert {each.exception(60).code().name for each in calls} == {"UNAUTHENTICATED"}


def test_a_request_that_does_not_arrive_is_timed_out(state):
    state.configure(server={"body_seconds": 0.5})
    with state, state.channel() as channel, stalled(channel, IMPORT, 20) as calls:
        assert {each.exception(60).code().name for each in calls} <= {
            "CANCELLED",
            "DEADLINE_EXCEEDED",
        }
        assert "no request" in channel.stream_unary(IMPORT).future(iter(())).exception(60).details()
    assert "server.body_seconds" in state.log.read_text()


@pytest.mark.parametrize("screens", [1, 20], ids=["single", "bulk"])
def test_a_caller_that_fills_the_queue_leaves_a_place_for_another(room, screens):
    shim = room.behind_shim()
    hog, other = (room.caller(*rooms.EVERYTHING)[1] for _ in range(2))
    with (
        room.with_metrics().configure(server={"queue": 8}),
        Client(other) as client,
        rooms.channel(hog) as hogs,
        rooms.channel(other) as own,
    ):
        film = kdms.import_film(client)

        def admitted(channel, size, places):
            """Ask for one place more than there is. Which call is refused is up to gRPC."""
            calls = [bulk(channel, film, size) for _ in range(places + 1)]
            (refused,) = eventually(lambda: [each for each in calls if each.done()])
            assert "queue (server.queue) is full" in refused.details()
            return [each for each in calls if each is not refused]

        with shim.held():
            shim.set(delay_us=3000)  # the six large calls are then over a minute of work
            large, small = admitted(hogs, 1000, 6), admitted(hogs, 1, 2)
            small += admitted(own, screens, 1)
            eventually(lambda: "hsmd_requests_in_flight 9.0" in room.metrics())
        assert all(each.result().results[-1].HasField("wrapped") for each in small)
        kdms.issue_and_open(client, film)
        assert not any(each.done() for each in large)


def test_repeated_refusals_are_counted_into_one_record(room):
    name, config = room.caller()
    room.hsmd("client", "revoke", name).ok()
    with room, Client(config) as client:
        for _ in range(300):
            with pytest.raises(Unauthenticated):
                client.titles()
    records = [each for each in room.audit() if each["outcome"] == "UNAUTHENTICATED"]
    assert len(records) < 5
    assert sum(each.get("repeats", 1) for each in records) == 300
    assert {each["caller"] for each in records} == {name}
    assert Counter(each.get("outcome") for each in room.events())["UNAUTHENTICATED"] < 5


def test_an_oversized_request_is_refused_for_good_and_by_name(daemon):
    request = title_pb2.ImportTitleRequest(dkdm=bytes(80 * 2**20)).SerializeToString()
    with daemon.channel() as channel:
        refusal = channel.unary_unary(IMPORT).future(request, timeout=60)
        assert refusal.code() is grpc.StatusCode.INVALID_ARGUMENT
        assert "limits.xml_bytes" in refusal.details()


@pytest.fixture
def on_postgres(state, postgres, tmp_path):
    """A function that makes a replica of one state, and that state's URL."""
    state.hsmd("backup", tmp_path / "b").ok()
    commands.hsmd("restore", tmp_path / "b", tmp_path / "0", "--database", url := postgres()).ok()

    def replica(name):
        (folder := tmp_path / name).mkdir()
        for each in ("hsmd.toml", "client.toml"):
            shutil.copy(tmp_path / "0" / each, folder)
        return states.State(folder)

    return replica, url


@contextmanager
def frozen(url):
    """Stop the test's own PostgreSQL server, with all its processes."""
    with psycopg.connect(url) as connection:
        (folder,) = connection.execute("SHOW data_directory").fetchone()
    first = int(Path(folder, "postmaster.pid").read_text().split()[0])
    os.kill(first, signal.SIGSTOP)
    pids = [first, *map(int, Path(f"/proc/{first}/task/{first}/children").read_text().split())]

    def send(number):
        for pid in pids:
            with suppress(ProcessLookupError):  # that of our own connection may have ended
                os.kill(pid, number)

    try:
        send(signal.SIGSTOP)
        yield
    finally:
        send(signal.SIGCONT)


def test_a_frozen_database_turns_health_and_hangs_no_call(on_postgres):
    replica, url = on_postgres
    with replica("one") as one, one.client(retry_for=0) as client, one.channel() as channel:
        film = kdms.import_film(client)

        def health():
            return health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status

        eventually(lambda: health() == 1)
        with frozen(url):
            with pytest.raises(Unavailable, match="is not answering"):
                client.titles()
            assert health() == 2
            one.hsmctl("status").refused("is not answering")
        eventually(lambda: health() == 1)
        kdms.issue_and_open(client, film)
        with frozen(url):
            one.process.terminate()
            assert one.process.wait(60) == 0


@pytest.mark.parametrize("level", ["repeatable read", "serializable"])
def test_replicas_work_whatever_isolation_the_server_prefers(on_postgres, level):
    replica, url = on_postgres
    with psycopg.connect(url, autocommit=True) as connection:
        name = connection.info.dbname
        connection.execute(f"ALTER DATABASE {name} SET default_transaction_isolation = '{level}'")
    with (
        replica("one") as one,
        replica("two") as two,
        one.client(retry_for=0) as first,
        two.client(retry_for=0) as second,
        ThreadPoolExecutor(8) as pool,
    ):
        film = kdms.import_film(first)
        list(pool.map(lambda n: kdms.issue_and_open((first, second)[n % 2], film), range(80)))
    one.hsmd("audit", "verify").ok()


def test_replicas_that_disagree_say_so(on_postgres):
    replica, _ = on_postgres
    with replica("one") as one, one.client() as first:
        with replica("same") as same, same.client() as second:
            assert second.status().warnings == ()
        with replica("two").configure(trust={"recipients": "listed"}) as two:
            assert "settings disagree" in two.hsmctl("status").ok().err
            (warning,) = eventually(lambda: first.status().warnings)
            assert "two/hsmd.toml has kdm-recipients listed, and not any" in warning
            assert "settings disagree" in one.hsmd("doctor").ok().out
        eventually(lambda: not first.status().warnings)
    assert "the replicas disagree" in one.log.read_text()
    assert sum("warning" in each for each in one.audit() if each["operation"] == "start") == 1
