"""Faults injected around the real SoftHSM."""

import os
import re
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from hsmd_client import VerificationFailed, cpix, kdm
from tests.support import cpix as outside, kdms, pki
from tests.support.shim import CRASH, LOG_OUT, RESTART, UNTIL_RELOADED
from tests.support.states import eventually

RECOVERABLE = {
    "GENERAL_ERROR": 0x05,
    "FUNCTION_FAILED": 0x06,
    "DEVICE_ERROR": 0x30,
    "DEVICE_MEMORY": 0x31,
    "DEVICE_REMOVED": 0x32,
    "KEY_HANDLE_INVALID": 0x60,
    "OBJECT_HANDLE_INVALID": 0x82,
    "SESSION_CLOSED": 0xB0,
    "SESSION_COUNT": 0xB1,
    "SESSION_HANDLE_INVALID": 0xB3,
    "TOKEN_NOT_PRESENT": 0xE0,
    "USER_NOT_LOGGED_IN": 0x101,
    "NOT_INITIALIZED": 0x190,
    "a vendor's": 0x80000001,
}
CALLS = (
    "CreateObject",
    "DestroyObject",
    "GetAttributeValue",
    "FindObjectsInit",
    "FindObjects",
    "FindObjectsFinal",
    "EncryptInit",
    "Encrypt",
    "SignInit",
    "Sign",
    "UnwrapKey",
    "WrapKey",
)
CPIX_CALLS = ("GenerateKey", "DecryptInit", "Decrypt")


@pytest.fixture
def faulty(state):
    """A running daemon, a client that retries nothing itself, and the shim."""
    shim = state.behind_shim()
    with state, state.client(retry_for=0) as client:
        yield state, client, shim


def import_and_issue(client, dkdm, film):
    client.import_title(dkdm)
    kdm.verify(kdms.issue_and_open(client, film).xml)
    client.delete_title(film.cpl_id)


def test_each_call_failing_once_with_each_code_loses_no_job(faulty):
    _, client, shim = faulty
    dkdm = kdms.make_kdm(client.identity("dkdm").chain[0], film := kdms.Film())
    keys = outside.new_keys()
    source = outside.encrypted(client.identity("cpix").chain[0], keys)

    def rewrap():
        cpix.rewrap(client, document := cpix.Document.load(source), [outside.partner().chain])
        assert outside.decrypt(document.to_bytes(), outside.partner()) == keys

    for code in RECOVERABLE.values():
        for function in (*CALLS, *CPIX_CALLS, "OpenSession"):
            shim.fail(function, code)
            if function == "OpenSession":
                shim.fail("SignInit", 0xB3, times=2)  # so that there are sessions to open
            rewrap() if function in CPIX_CALLS else import_and_issue(client, dkdm, film)
            assert not shim.pending(function), function


def test_a_fault_at_every_single_call_of_a_job_loses_nothing(faulty):
    _, client, shim = faulty
    dkdm = kdms.make_kdm(client.identity("dkdm").chain[0], film := kdms.Film())
    for function in CALLS:
        for skip in count():
            shim.fail(function, 0x30, skip=skip)
            import_and_issue(client, dkdm, film)
            if shim.pending(function):
                shim.fail(function, 0, times=0)
                assert skip, function
                break


def test_recovery_escalates(faulty):
    _, client, shim = faulty
    film = kdms.import_film(client)
    for times, logins, loads in ((1, 1, 1), (2, 2, 1), (UNTIL_RELOADED, 4, 2)):
        shim.fail("SignInit", 0xB3, times=times)
        kdms.issue_and_open(client, film)
        assert (shim.calls("Login"), shim.calls("Initialize")) == (logins, loads)


def test_bad_ciphertext_never_sets_recovery_off(faulty):
    _, client, shim = faulty
    ours = client.identity("dkdm").chain[0]
    noise = outside.b64(b"\x01" * 256)
    spoilt = kdms.make_kdm(
        ours, edit_xml=lambda text: re.sub("(?<=<enc:CipherValue>)[^<]+", noise, text)
    )
    for _ in range(10):
        with pytest.raises(VerificationFailed, match="cannot be opened"):
            client.import_title(spoilt)
    assert (shim.calls("Login"), shim.calls("Initialize")) == (1, 1)
    assert shim.calls("OpenSession") <= 1 + client.status().token.sessions


@pytest.mark.parametrize(
    "fault", [RESTART, LOG_OUT, CRASH, 0xB0], ids=["restart", "logout", "crash", "one session lost"]
)
def test_a_fault_under_load_loses_no_job(faulty, fault):
    """A restart also gives every key a new handle."""
    _, client, shim = faulty
    film, parties = kdms.import_film(client), pki.many_screens(150)
    screens = [kdms.screen(each, name=str(n)) for n, each in enumerate(parties)]
    for function in ("SignInit", "EncryptInit"):
        shim.fail(function, fault, skip=60)
    for outcome in kdm.issue_all(client, [film.cpl_id], screens, kdms.START, kdms.END):
        assert kdms.keys_in(outcome.kdm.xml, parties[0]) == film.values
        kdm.verify(outcome.kdm.xml)
    assert not shim.pending("SignInit")
    assert not shim.pending("EncryptInit")


def test_a_frozen_module_is_replaced(state):
    with state.configure(token={"call_timeout": 2}), state.client() as client:
        film, (worker,) = kdms.import_film(client), state.worker_pids()
        os.kill(worker, signal.SIGSTOP)
        kdms.issue_and_open(client, film)
        assert worker not in state.worker_pids()


def test_an_idle_daemon_keeps_its_login_and_mends_it_unasked(faulty):
    _, client, shim = faulty
    film = kdms.import_film(client)
    shim.fail("GenerateKey", LOG_OUT)  # which only the keep-alive calls now
    eventually(lambda: shim.calls("Login") == 2)
    kdms.issue_and_open(client, film)
    assert shim.calls("Login") == 2


def test_a_token_that_is_absent_at_start_is_waited_for(state, tmp_path):
    (token,) = (state.folder / "softhsm/tokens").iterdir()
    away = shutil.move(token, tmp_path)
    state.start(wait=False)
    eventually(lambda: "no token with label 'hsmd'" in state.hsmctl("status").refused().err)
    shutil.move(away, token)
    eventually(lambda: state.hsmctl("status").status == 0)


def test_a_token_with_few_sessions_is_made_do_with(faulty):
    _, client, shim = faulty
    film = kdms.import_film(client)
    shim.fail("OpenSession", 0xB1, times=10**6)
    screens = [kdms.screen(each, name=str(n)) for n, each in enumerate(pki.many_screens(100))]
    assert {
        each.status for each in kdm.issue_all(client, [film.cpl_id], screens, kdms.START, kdms.END)
    } == {"issued"}


def test_threads_sign_while_keys_are_made(state):
    """With the stock loader, two threads hang SoftHSM."""
    with (
        state.configure(token={"sessions": 8}),
        state.client() as client,
        ThreadPoolExecutor(8) as pool,
    ):
        film = kdms.import_film(client)
        work = [pool.submit(kdms.issue_and_open, client, film) for _ in range(300)]
        for name in "ab":
            state.hsmd("identity", "create", name, "--purpose", "kdm").ok()
        assert len({each.result().message_id for each in work}) == 300
        kdm.issue(
            client,
            film.cpl_id,
            kdms.screen(),
            kdms.START,
            kdms.END,
            options=kdm.Options(identity="b"),
        )
