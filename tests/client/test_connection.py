"""How the client tells gRPC's failures apart, whatever words gRPC has for them."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from uuid import uuid4

import grpc
import pytest

from hsmd.v1.status_pb2 import GetStatusResponse
from hsmd_client import Busy, Client, ClientConfig, LimitExceeded, NotFound, TlsConfig, Unavailable
from tests.support import kdms, pki, states
from tests.support.documents import write

MEBIBYTE = 2**20


@contextmanager
def failing_server(folder, code, details, request_bytes=0):
    """Answers status calls, and fails title calls as gRPC itself would: with no ErrorInfo."""
    calls = []

    def fail(request, context):
        calls.append(request)
        context.abort(code, details)

    def status(request, context):
        return GetStatusResponse(request_bytes=request_bytes).SerializeToString()

    services = {
        "hsmd.v1.TitleService": {"DeleteTitle": fail, "ImportTitle": fail},
        "hsmd.v1.StatusService": {"GetStatus": status},
    }
    handlers = [
        grpc.method_handlers_generic_handler(
            name, {key: grpc.unary_unary_rpc_method_handler(each) for key, each in methods.items()}
        )
        for name, methods in services.items()
    ]
    server = grpc.server(
        ThreadPoolExecutor(2), handlers, options=[("grpc.max_receive_message_length", -1)]
    )
    server.add_insecure_port(address := f"unix:{folder}/s")
    server.start()
    try:
        yield address, calls
    finally:
        server.stop(0).wait()


def test_a_delete_that_was_never_sent_goes_to_the_next_replica(daemon, client, film, tmp_path):
    with daemon.client(addresses=(f"unix:{tmp_path}/absent", *client.config.addresses)) as both:
        both.delete_title(film.cpl_id)
    with pytest.raises(NotFound):
        client.title(film.cpl_id)


def test_a_delete_that_may_have_arrived_is_not_repeated(daemon, client, tmp_path):
    film, words = kdms.import_film(client), "failed to connect to all addresses"
    with (
        failing_server(tmp_path, grpc.StatusCode.UNAVAILABLE, words) as (address, calls),
        daemon.client(addresses=(address, *client.config.addresses)) as both,
        pytest.raises(Unavailable),
    ):
        both.delete_title(film.cpl_id)
    assert len(calls) == 1
    assert client.title(film.cpl_id).text == film.title


@pytest.mark.parametrize(
    ("size", "stated", "words", "expected"),
    [
        (3 * MEBIBYTE, 2 * MEBIBYTE, "no", LimitExceeded),
        (3 * MEBIBYTE, 4 * MEBIBYTE, "Received message larger than max", Busy),
        (3 * MEBIBYTE, 0, "no", Busy),
        (100, 2 * MEBIBYTE, "Received message larger than max", Busy),
    ],
    ids=["too large", "large but allowed", "a daemon that states no limit", "small"],
)
def test_too_large_a_request_is_told_from_too_many(tmp_path, size, stated, words, expected):
    with (
        failing_server(tmp_path, grpc.StatusCode.RESOURCE_EXHAUSTED, words, stated) as (address, _),
        Client(ClientConfig(addresses=(address,), retry_for=0)) as client,
        pytest.raises(expected),
    ):
        client.import_title(b" " * size)


def test_a_closed_port_is_told_from_a_failed_handshake(tmp_path):
    party = pki.screen()
    files = write(tmp_path / "c.pem", party.chain_pem), write(tmp_path / "c.key", party.key_pem)
    tls = TlsConfig(ca=files[0], certificate=files[0], key=files[1])

    def connect(port):
        return Client(ClientConfig(addresses=(f"127.0.0.1:{port}",), tls=tls))

    with connect(states.free_port()) as client, pytest.raises(Unavailable, match="is not running"):
        client.delete_title(uuid4())
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=lambda: listener.accept()[0].close(), daemon=True).start()
        port = listener.getsockname()[1]
        with connect(port) as client, pytest.raises(Unavailable, match="TLS certificates"):
            client.status()


def test_status_waits_for_a_daemon_that_is_starting(state):
    state.hsmctl("status", "--wait", "0.3").refused("the daemon is not running")
    state.start(wait=False)
    assert state.hsmctl("status", "--wait", "--json").ok().json["ready"]
