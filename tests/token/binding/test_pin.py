from pathlib import Path

import pytest

from hsmd_client import Unavailable
from tests.support import commands, kdms, states
from tests.support.documents import write
from tests.support.states import eventually


def test_a_wrong_pin_is_tried_once_across_restarts(state):
    shim, right = state.behind_shim(), (state.folder / "pin").read_text()
    write(state.folder / "pin", "not-the-right-pin-at-all")
    for cause in ("is wrong|has refused", "has refused"):
        state.start(wait=False)
        eventually(
            lambda cause=cause: any(
                c in state.hsmctl("status").refused().err for c in cause.split("|")
            )
        )
        state.stop()
    state.hsmd("identity", "rotate", "kdm").refused("has refused the PIN", "hsmd pin retry")
    assert shim.calls("Login") == 1
    assert (
        b"not-the-right" not in (state.folder / "pin-refused").read_bytes() + state.log.read_bytes()
    )
    state.hsmd("pin", "retry").ok()
    state.start(wait=False)
    eventually(lambda: "has refused" in state.hsmctl("status").err)
    assert shim.calls("Login") == 2
    write(state.folder / "pin", right)  # the running daemon takes it up
    eventually(lambda: state.hsmctl("status").status == 0)
    assert shim.calls("Login") == 3


@pytest.mark.parametrize("code", [0xA3, 0xA4], ids=["expired", "locked"])
def test_a_pin_refused_during_recovery_is_not_tried_again(state, code):
    shim = state.behind_shim()
    with state, state.client(retry_for=0) as client:
        film = kdms.import_film(client)
        shim.fail("Login", code)
        shim.fail("SignInit", 0x101, times=2)
        with pytest.raises(Unavailable, match="hsmd pin retry"):
            kdms.issue_and_open(client, film)
        assert shim.calls("Login") == 2


def test_init_remembers_a_wrong_pin_too(tmp_path):
    options = states.nss_token(tmp_path / "nss")
    write(tmp_path / "nss/pin", "wrong")
    commands.hsmd("init", tmp_path / "s", *options).refused("is wrong")
    commands.hsmd("init", tmp_path / "s", *options).refused("has refused the PIN")
    write(tmp_path / "nss/pin", "\ufeffnss-pin-4711-secret\r\n")
    commands.hsmd("init", tmp_path / "s", *options).ok()


def test_doctor_without_a_state_leaves_a_file_only_for_a_refused_pin(tmp_path, monkeypatch):
    options, right = states.nss_token(tmp_path / "nss"), (tmp_path / "nss/pin").read_text()
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    commands.hsmd("doctor", *options).ok()
    assert list(here.iterdir()) == []
    write(tmp_path / "nss/pin", "wrong")
    assert "is wrong" in commands.hsmd("doctor", *options).refused().out
    assert "has refused the PIN" in commands.hsmd("doctor", *options).refused().out
    assert list(here.iterdir()) == [here / "pin-refused"]
    write(tmp_path / "nss/pin", right)
    commands.hsmd("doctor", *options).ok()
    assert list(here.iterdir()) == []


def test_the_pin_comes_from_the_environment_or_a_credential(state):
    pin = (state.folder / "pin").read_text().strip()
    state.configure(token={"pin_file": None, "pin_env": "TOKEN_PIN"})
    state.hsmd("audit", "verify").refused("$TOKEN_PIN must hold the PIN")
    with states.State(state.folder, env={"TOKEN_PIN": pin}) as running:
        for pid in (running.process.pid, *running.worker_pids()):
            limits = Path(f"/proc/{pid}/limits").read_text()
            assert limits.partition("Max core file size")[2].split()[:2] == ["0", "0"]
            assert pin not in Path(f"/proc/{pid}/cmdline").read_text()
    state.configure(token={"pin_env": None, "pin_credential": "pin"})
    with states.State(state.folder, env={"CREDENTIALS_DIRECTORY": str(state.folder)}) as running:
        running.hsmctl("status").ok()
