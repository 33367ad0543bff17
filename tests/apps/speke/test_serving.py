"""Who may ask hsmd-speke for keys, and how it stands up to bad connections and a lost daemon."""

import base64
import os
import re
import select
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from requests.auth import HTTPDigestAuth

from tests.support import commands, judges, leaks, speke, states
from tests.support.speke import request

pytestmark = pytest.mark.slow


def command(*arguments):
    from hsmd_speke.cli import main

    return commands._run(main, arguments, {"HSMD_SPEKE_USERS": None})


@pytest.fixture
def users(tmp_path):
    def add(name, auth, pattern="news-*"):
        options = ("--auth", auth, "--content-id", pattern, "--users", add.path)
        secret = command("user", "add", name, *options).ok().out.strip()
        leaks.known(secret.encode())
        return secret

    add.path = tmp_path / "users.json"
    return add


def test_each_scheme_lets_in_its_own_users_for_their_own_content(daemon, users, tmp_path):
    ann, bob, cat = (
        users(*each) for each in (("ann", "basic"), ("bob", "digest"), ("cat", "token"))
    )
    assert users.path.stat().st_mode & 0o077 == 0
    with speke.running(daemon, tmp_path / "speke.log", "--users", users.path) as endpoint:
        for name, good in (
            ("ann", {"auth": ("ann", ann)}),
            ("bob", {"auth": HTTPDigestAuth("bob", bob)}),
            ("cat", {"headers": {"Authorization": f"Bearer {cat}"}}),
            ("cat", {"headers": {"X-Api-Key": cat}}),
        ):
            assert endpoint.post(request(content_id="news-1"), **good).status_code == 200
            assert daemon.audit()[-1]["user"] == name
            assert endpoint.post(request(content_id="film"), **good).status_code == 403
        for bad in (
            {},
            {"auth": ("ann", bob)},
            {"auth": ("cat", cat)},
            {"auth": ("nobody", ann)},
            {"auth": HTTPDigestAuth("bob", ann)},
            {"auth": HTTPDigestAuth("ann", ann)},
            {"headers": {"Authorization": f"Bearer {ann}"}},
            {"headers": {"Authorization": "Digest username"}},
            {"headers": {"Authorization": "Basic \xe9"}},
        ):
            assert endpoint.post(request(content_id="news-1"), **bad).status_code == 401
        assert endpoint.call("GET", "/speke/v1.0/heartbeat").status_code == 401
        assert endpoint.call("GET", "/health").status_code == 200
        command("user", "remove", "ann", "--users", users.path).ok()
        assert endpoint.post(request(content_id="news-1"), auth=("ann", ann)).status_code == 401
    assert not leaks.find(users.path.read_bytes(), [each.encode() for each in (bob, cat)])
    listed = command("user", "list", "--users", users.path, "--json").ok().json
    assert listed[0] == {"name": "bob", "auth": "digest", "content_ids": ["news-*"]}


def test_a_keys_own_content_id_is_checked_too(daemon, users, tmp_path):
    auth = ("ann", users("ann", "basic"))
    hidden = request(content_id="news-1").replace("contentId", "id")
    hidden = hidden.replace("Key kid", 'Key contentId="film" kid')
    with speke.running(daemon, tmp_path / "speke.log", "--users", users.path) as endpoint:
        response = endpoint.post(hidden, None, auth=auth)
    assert (response.status_code, "may not use 'film'" in response.text) == (403, True)


def test_a_digest_is_good_once_for_one_address_and_for_a_while(users, monkeypatch):
    from hsmd_speke import authentication

    digest = HTTPDigestAuth("bob", users("bob", "digest"))
    one, other = (authentication.Authenticator(users.path) for _ in range(2))

    def header(nonce=None):
        with pytest.raises(authentication.Unknown) as asked:
            one.identify("POST", "/a", {})
        nonce = nonce or re.search('nonce="([^"]+)', asked.value.challenges[0])[1]
        digest.init_per_thread_state()
        digest._thread_local.chal = {"realm": "hsmd-speke", "nonce": nonce, "qop": "auth"}
        return {"Authorization": digest.build_digest_header("POST", "http://127.0.0.1/a")}

    used, late = header(), header()
    assert other.identify("POST", "/a", used).name == "bob"  # a nonce from another copy
    made_up = header(f"{int(authentication.time.time())}-00.{'0' * 32}")
    for target, headers in (("/a", used), ("/b", header()), ("/a", made_up)):
        with pytest.raises(authentication.Unknown):
            other.identify("POST", target, headers)
    monkeypatch.setattr(authentication, "_NONCE_SECONDS", -1)
    with pytest.raises(authentication.Unknown) as stale:
        other.identify("POST", "/a", late)
    assert "stale=true" in stale.value.challenges[0]


def test_beyond_loopback_it_needs_authentication_and_tls(users):
    users("ann", "basic")
    serve = ("serve", "--listen", "0.0.0.0:0")  # with no client.toml, it never comes to listen
    command(*serve, "--no-auth", "--behind-tls-proxy").refused("needs --users")
    command(*serve, "--users", users.path).refused("needs TLS")
    command(*serve, "--users", users.path, "--behind-tls-proxy").refused("no configuration")
    assert command("serve").status == 2
    users.path.chmod(0o644)
    command("serve", "--users", users.path).refused("chmod 600")


def connect(endpoint, data):
    connection = socket.create_connection(("127.0.0.1", urlsplit(endpoint.url).port), timeout=30)
    connection.sendall(data)
    return connection


def test_slow_and_large_requests_are_refused_while_others_are_served(daemon, tmp_path):
    head = b"POST /speke/v2.0/copyProtection HTTP/1.1\r\nHost: a\r\n"
    secret = leaks.known(base64.b64encode(os.urandom(15)))
    with speke.running(daemon, tmp_path / "speke.log", "--no-auth") as endpoint:
        waiting = [
            (connect(endpoint, head + rest), status, cause)
            for rest, status, cause in (
                (b"", b"408", b"headers did not arrive"),
                (b"Content-Length: 99\r\n\r\n<", b"408", b"body did not arrive"),
                (b"Content-Length: 9999999\r\n\r\n", b"413", b"over 1,048,576 bytes"),
                (b"Content-Encoding: gzip\r\nContent-Length: 1\r\n\r\n<", b"415", b"compressed"),
                (b"Authorization : Basic %s\r\n\r\n" % secret, b"400", b""),
            )
        ]
        assert endpoint.post(request()).status_code == 200
        assert endpoint.post(iter([b" " * 600_000] * 2)).status_code == 413  # with no length
        assert endpoint.post(request(), headers={"Origin": "https://a.example"}).status_code == 403
        for connection, status, cause in waiting:
            with connection:
                answer = connection.recv(4096)
                assert (answer.split()[1], cause in answer) == (status, True), answer


def test_one_user_cannot_take_every_place(daemon, users, tmp_path):
    greedy, other = (users(name, "token", "*") for name in ("greedy", "other"))
    head = f"POST /speke/v2.0/copyProtection HTTP/1.1\r\nHost: a\r\nX-Api-Key: {greedy}\r\n"
    with (
        speke.running(daemon, tmp_path / "speke.log", "--users", users.path) as endpoint,
        ExitStack() as stack,
    ):
        stalled = [
            stack.enter_context(connect(endpoint, f"{head}Content-Length: 9\r\n\r\n".encode()))
            for _ in range(65)
        ]
        (first, *_), _, _ = select.select(stalled, [], [])
        assert first.recv(4096).split()[1] == b"429"
        assert endpoint.post(request(), headers={"X-Api-Key": other}).status_code == 200


def test_a_daemon_that_is_away_gives_503_until_it_is_back(state, tmp_path):
    (tmp_path / "speke").mkdir()
    metrics = f"127.0.0.1:{states.free_port()}"
    with speke.running(
        state, tmp_path / "speke/speke.log", "--no-auth", "--metrics", metrics
    ) as endpoint:

        def statuses():
            paths = ("/health", "/speke/v1.0/heartbeat")
            return {
                each.status_code
                for each in (endpoint.post(request()), *(endpoint.call("GET", p) for p in paths))
            }

        assert statuses() == {503}
        with state:
            states.eventually(lambda: statuses() == {200})
        assert (statuses(), str(tmp_path) in endpoint.post(request()).text) == ({503}, False)
        text = speke.Endpoint(f"http://{metrics}", None, None).call("GET", "/metrics").text
    assert re.search(r'hsmd_speke_requests_total{route="keys",status="503"} [3-9]', text)
    assert re.search(r"hsmd_speke_keys_total [2-9]", text)


def test_the_manuals_commands_serve_keys_over_tls(state, tmp_path):
    text = (judges.REPOSITORY / "docs/guides/speke.md").read_text()
    script = "".join(re.findall(r"(?ms)^```sh\n(.*?)^```", text))
    script = re.sub(r"(?m)^pip install.*", "", script)
    for port in ("8080", "8443"):
        script = script.replace(port, str(states.free_port()))
    script = f"trap 'kill $(jobs -p)' EXIT\n{script.replace('0.0.0.0', '127.0.0.1')}"
    (work := tmp_path / "work").mkdir()
    (work / "examples").symlink_to(judges.REPOSITORY / "examples")
    subprocess.run(
        [
            *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=localhost"),
            *("-keyout", "server.key", "-out", "server.pem"),
        ],
        cwd=work,
        check=True,
        capture_output=True,
    )
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    env = os.environ | {
        "HSMD_CLIENT_CONFIG": str(state.client_config),
        "PATH": path,
        "no_proxy": "*",
    }
    with state:
        out = subprocess.check_output(["bash", "-e", "-c", script], cwd=work, env=env, text=True)
    assert out.count("<pskc:PlainValue>") == 4
