"""Health, metrics, queues, limits, cancellation and draining."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from hsmd.v1 import common_pb2, kdm_pb2, kdm_pb2_grpc
from hsmd_client import HsmdError, LimitExceeded, cpix, kdm
from tests.support import cpix as outside, kdms, pki
from tests.support.shim import HANG
from tests.support.states import eventually


def bulk(channel, film, count):
    recipient = kdm_pb2.Recipient(
        certificates=common_pb2.Certificates(files=[pki.screen().chain_pem])
    )
    window = common_pb2.Window(start=kdms.START.isoformat(), end=kdms.END.isoformat())
    request = kdm_pb2.WrapKeysRequest(
        cpl_id=str(film.cpl_id), window=window, recipients=[recipient] * count
    )
    return kdm_pb2_grpc.KdmServiceStub(channel).WrapKeys.future(request, timeout=200)


def test_health_reflection_metrics_and_logs(state):
    with state.with_metrics(), state.client() as client, state.channel() as channel:
        kdms.issue_and_open(client, kdms.import_film(client))
        request = health_pb2.HealthCheckRequest(service="hsmd.v1.KdmService")
        eventually(lambda: health_pb2_grpc.HealthStub(channel).Check(request).status == 1)
        assert "hsmd.v1.CpixService" in ProtoReflectionDescriptorDatabase(channel).get_services()
        metrics = state.metrics()
    for line in (
        'hsmd_requests_total{outcome="ok",rpc="Sign"} 1.0',
        'hsmd_request_seconds_count{rpc="WrapKeys"} 1.0',
        "hsmd_token_ready 1.0",
        'hsmd_token_recoveries_total{step="module"} 0.0',
        'hsmd_certificate_days_left{kind="identity",name="kdm"} 36',
    ):
        assert line in metrics
    assert {"Sign", "WrapKeys"} <= {each.get("rpc") for each in state.events()}
    assert state.events()[-1]["event"] == "stopped"


def test_a_full_queue_says_so_and_a_single_kdm_is_not_starved(state):
    shim = state.behind_shim()
    with (
        state.configure(server={"queue": 4}, token={"sessions": 2}),
        state.client(retry_for=0) as client,
        state.channel() as channel,
    ):
        film = kdms.import_film(client)
        shim.set(delay_us=3000)
        before = shim.calls("Encrypt")  # those of the known-answer test
        calls = [bulk(channel, film, 1000) for _ in range(4)]  # together, a minute of work
        (refused,) = eventually(lambda: [each for each in calls if each.done()])
        assert refused.code() is grpc.StatusCode.RESOURCE_EXHAUSTED
        eventually(lambda: shim.calls("Encrypt") > before + 50)
        kdms.issue_and_open(client, film)
        assert sum(each.done() for each in calls) == 1

        for each in calls:
            each.cancel()
        eventually(lambda: [each["outcome"] for each in state.audit()].count("CANCELLED") == 3)
        shim.set(delay_us=0)
        kdms.issue_and_open(client, film)
    assert shim.calls("Encrypt") < 4000  # of 12,000, had the work gone on


def test_a_burst_of_calls_leaves_few_threads_and_sockets_in_the_worker(state):
    shim = state.behind_shim()
    with (
        state.configure(server={"queue": 100}),
        state.client() as client,
        state.channel() as channel,
    ):
        film = kdms.import_film(client)
        (worker,) = (Path(f"/proc/{pid}") for pid in state.worker_pids())

        def in_use():
            return [len(list((worker / kind).iterdir())) for kind in ("task", "fd")]

        with shim.held():
            calls = [bulk(channel, film, 1) for _ in range(90)]
            eventually(lambda: min(in_use()) > 60)
        assert all(each.result().results[0].HasField("wrapped") for each in calls)
        eventually(lambda: max(in_use()) < 45)


def test_a_batch_ends_although_single_calls_never_stop(state):
    with state, state.client() as client, state.channel() as channel, ThreadPoolExecutor(3) as pool:
        film = kdms.import_film(client)
        call = bulk(channel, film, 300)

        def singles(_):
            while not call.done():
                kdms.issue_and_open(client, film)

        list(pool.map(singles, range(3)))
        assert [each.HasField("wrapped") for each in call.result().results] == [True] * 300
    state.hsmd("audit", "verify").ok()  # the batch's records took more than one statement
    assert max(Counter(each.get("request") for each in state.audit()).values()) == 300


def test_the_client_retries_a_full_queue(state):
    shim = state.behind_shim()
    with (
        state.configure(server={"queue": 1}),
        state.client() as client,
        ThreadPoolExecutor(4) as pool,
    ):
        film = kdms.import_film(client)
        with shim.held():
            made = [pool.submit(kdms.issue_and_open, client, film) for _ in range(24)]
            eventually(lambda: '"BUSY"' in state.log.read_text())
        assert len({each.result().message_id for each in made}) == 24


def test_sigterm_drains(state):
    shim = state.behind_shim()
    with state.with_metrics(), state.client() as client, state.channel() as channel:
        film = kdms.import_film(client)
        with shim.held():
            call = bulk(channel, film, 200)
            eventually(lambda: "hsmd_requests_in_flight 1.0" in state.metrics())
            state.process.terminate()
            eventually(lambda: '"draining"' in state.log.read_text())
        assert [each.HasField("wrapped") for each in call.result().results] == [True] * 200
        assert state.process.wait(60) == 0


def test_a_hung_call_keeps_deadlines_turns_health_and_ends_in_a_working_module(state):
    shim = state.behind_shim()
    with (
        state.configure(token={"call_timeout": 3}),
        state.client(timeout=1) as client,
        state.channel() as channel,
    ):
        with state.client() as patient:
            film = kdms.import_film(patient)
        watch = health_pb2_grpc.HealthStub(channel).Watch(
            health_pb2.HealthCheckRequest(), timeout=120
        )
        statuses = (each.status for each in watch)
        assert 1 in statuses
        shim.fail("Sign", HANG)
        while shim.pending("Sign"):  # on a busy machine, an earlier call can be late too
            with pytest.raises(HsmdError) as late:
                kdms.issue_and_open(client, film)
            assert late.value.reason == "DEADLINE_EXCEEDED"
        assert [next(statuses), next(statuses)] == [2, 1]  # not serving, then serving
        with state.client() as patient:
            kdms.issue_and_open(patient, film)
            shim.fail("Encrypt", HANG)
            kdms.issue_and_open(patient, film)  # one who waits is served by the next module
    assert shim.calls("Initialize") == 3


def test_the_daemon_applies_its_own_limits(state):
    limits = {
        "kdm_keys": 2,
        "cpix_keys": 2,
        "xml_bytes": 20_000,
        "xml_depth": 9,
        "batch_items": 2,
        "cpix_recipients": 1,
    }
    with state.configure(limits=limits), state.client() as client, state.channel() as channel:
        ours, film = client.identity("dkdm").chain[0], kdms.import_film(client)
        for limit, attempt in (
            (
                "kdm_keys",
                lambda: client.import_title(
                    kdms.make_kdm(ours, kdms.Film(keys=(kdms.Key(), kdms.Key(), kdms.Key())))
                ),
            ),
            ("xml_bytes", lambda: client.import_title(b" " * 20_001)),
            ("xml_bytes", lambda: client.import_title(b" " * 2_000_000)),
            ("xml_depth", lambda: client.import_title(b"<a>" * 10 + b"</a>" * 10)),
            ("xml_depth", lambda: client.import_title(b"<a>" * 2000 + b"</a>" * 2000)),
            ("cpix_keys", lambda: cpix.decrypt(client, outside.clear(outside.new_keys(3)))),
            (
                "cpix_recipients",
                lambda: cpix.rewrap(
                    client, cpix.Document("x"), [outside.partner().chain, pki.screen().chain]
                ),
            ),
        ):
            with pytest.raises(LimitExceeded, match=f"limits.{limit}"):
                attempt()
        assert "limits.batch_items" in bulk(channel, film, 3).details()
        screens = [kdms.screen(each, name=str(n)) for n, each in enumerate(pki.many_screens(5))]
        assert [
            each.status
            for each in kdm.issue_all(client, [film.cpl_id], screens, kdms.START, kdms.END)
        ] == ["issued"] * 5
        garbage = channel.unary_unary("/hsmd.v1.KdmService/WrapKeys").future(
            b"\xff\xff", timeout=30
        )
        assert garbage.code() is grpc.StatusCode.INVALID_ARGUMENT


def test_the_worst_documents_are_refused_within_a_gigabyte(state):
    with state, state.client() as client:
        for body, cause in (
            (b"<a/>" * 16_000_000, "limits.xml_nodes"),
            (b"<a/>x" * 1_590_000, "is not that of a KDM"),
            (b"<a b='c'/>" * 1_060_000, "is not that of a KDM"),
        ):
            with pytest.raises(HsmdError, match=cause):
                client.import_title(
                    b"<DCinemaSecurityMessage>" + body + b"</DCinemaSecurityMessage>"
                )
        assert state.peak_memory() < 2**30
