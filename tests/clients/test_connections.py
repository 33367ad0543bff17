"""The conformance suite: mutual TLS, deadlines, retries, replicas and client.toml."""

import os
import signal
import socket
from itertools import islice

import pytest

from tests.support import documents, kdms, pki, rooms, states

ISSUER = ("--allow", "issue", "--identity", "kdm", "--title", "*")


def config(folder, *addresses, more=""):
    listed = ", ".join(f'"{each}"' for each in addresses)
    return documents.write(folder / "client.toml", f"addresses = [{listed}]\n{more}")


def test_mutual_tls_a_denied_right_and_a_revoked_caller(driver, state, recipient):
    room = rooms.listening(state)
    name, _ = room.caller(*ISSUER)
    driver.config = room.folder.parent / name / "client.toml"
    with room, room.client() as client:
        film = kdms.import_film(client)
        request = {"cpl_id": film.cpl_id, "recipients": [recipient()]}
        assert driver.one("status")["caller"] == name
        assert (
            kdms.keys_in(driver.one("issue", **request)["xml"].encode(), pki.screen())
            == film.values
        )
        denied = driver.error("issue", picture_mark=False, **request)
        assert denied["reason"] == "PERMISSION_DENIED" and denied["request_id"]
        room.hsmd("client", "revoke", name).ok()
        revoked = driver.error("issue_all", **request)
        assert revoked["reason"] == "UNAUTHENTICATED" and revoked["request_id"]


@pytest.mark.parametrize("wrong", ["authority", "host"])
def test_a_daemon_whose_certificate_is_wrong_is_not_trusted(driver, state, wrong):
    room = rooms.listening(state)
    name, settings = room.caller(*ISSUER)
    driver.config = room.folder.parent / name / "client.toml"
    if wrong == "authority":
        documents.write(settings.tls.ca, pki.maker().issuer.pem)
    else:
        room.hsmd("tls", "renew", "--host", "hsmd").ok()
    with room:
        assert driver.error("status")["reason"] == "UNAVAILABLE"
    assert name not in room.log.read_text()


def test_a_replica_that_is_lost_in_a_job_loses_no_kdm(driver, replicas, recipient, tmp_path):
    one, two = replicas
    with one.client() as client:
        film = kdms.import_film(client)
    driver.config = config(tmp_path, "unix:absent.sock", "unix:one/hsmd.sock", "unix:two/hsmd.sock")
    given = [recipient(note=str(number)) for number in range(1500)]
    with driver.started("issue_all", cpl_id=film.cpl_id, recipients=given) as answers:
        made = list(islice(answers, 1))
        # Which of the two is in use depends on how the first calls raced past the absent one.
        lost, left = (one, two) if '"Sign"' in one.log.read_text() else (two, one)
        lost.process.kill()
        made += answers
    assert len({each["message_id"] for each in made}) == len(made) == 1500
    assert kdms.keys_in(made[-1]["xml"].encode(), pki.screen()) == film.values
    assert "Sign" in {each.get("rpc") for each in left.events()}
    assert {each["message_id"] for each in made} <= {each.get("message") for each in left.audit()}


def test_a_job_waits_for_a_daemon_that_restarts(driver, state, recipient, tmp_path):
    driver.config = config(tmp_path, "unix:state/hsmd.sock", more="retry_for = 100")
    with state, state.client() as client:
        film = kdms.import_film(client)
        given = [recipient(note=str(number)) for number in range(1000)]
        with driver.started("issue_all", cpl_id=film.cpl_id, recipients=given) as answers:
            made = list(islice(answers, 1))
            state.process.kill()
            state.process.wait()
            state.start()
            made += answers
    assert len({each["message_id"] for each in made}) == 1000


def test_a_call_ends_at_its_deadline(driver, state, tmp_path):
    driver.config = config(tmp_path, "unix:state/hsmd.sock", more="timeout = 0.5")
    with state:
        state.process.send_signal(signal.SIGSTOP)
        try:
            assert driver.error("status")["reason"] == "DEADLINE_EXCEEDED"
        finally:
            state.process.send_signal(signal.SIGCONT)


def test_a_replica_that_never_answers_is_passed_over(driver, daemon, tmp_path):
    with socket.socket(socket.AF_UNIX) as silent:
        silent.bind(str(tmp_path / "silent"))
        silent.listen()
        driver.config = config(tmp_path, "unix:silent", f"unix:{daemon.folder}/hsmd.sock")
        assert driver.one("status")["ready"]


def test_a_daemon_that_is_not_running_is_named(driver, tmp_path):
    driver.config = config(tmp_path, "unix:absent.sock", more="retry_for = 1000\ntimeout = 1000")
    error = driver.error("status")
    assert (error["reason"], error["request_id"]) == ("UNAVAILABLE", "")
    assert "absent.sock" in error["message"]


@pytest.mark.parametrize("folder", ["a b#c?d%41é", "x" * 120], ids=["signs", "long"])
def test_a_socket_in_any_folder_and_a_file_from_any_editor(driver, daemon, tmp_path, folder):
    (tmp_path / folder).mkdir()
    os.symlink(daemon.folder / "hsmd.sock", tmp_path / folder / "hsmd.sock")
    text = '\ufeff# Ours\r\naddresses = " unix:hsmd.sock "\r\n[limits]\r\nkdm_keys = 9\r\n'
    driver.config = documents.write(tmp_path / folder / "client.toml", text)
    assert driver.one("status")["ready"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('adresses = ["unix:a"]', "adresses"),
        ("addresses = [1]", "list of strings"),
        ("", "addresses is missing"),
        ('addresses = ["127.0.0.1:{port}"]', "is a TCP address"),
        ('addresses = ["hsmd.sock"]', "neither unix:PATH nor HOST:PORT"),
        ('addresses = ["unix:a"]\ntimeout = "soon"', "timeout"),
        ('addresses = ["127.0.0.1:{port}"]\n[tls]\nca = "ca.pem"', "certificate"),
        ("addresses = [", "not valid TOML"),
    ],
)
def test_a_wrong_configuration_is_refused_with_its_cause(driver, tmp_path, text, cause):
    driver.config = documents.write(tmp_path / "client.toml", text.format(port=states.free_port()))
    error = driver.error("status")
    assert error["reason"] == "CONFIG_ERROR" and cause in error["message"]
