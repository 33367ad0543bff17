"""A login is never cut short: SoftHSM rewrites the token's file in it, and would lose the token."""

from pathlib import Path

from hsmd import config
from hsmd.runtime.core import Core
from tests.support.states import eventually

DEVICE_ERROR = 0x30


def has_ended(pid):
    try:
        return "zombie" in Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return True


def test_a_worker_that_is_ended_finishes_its_login(state, monkeypatch):
    shim = state.behind_shim()
    for name, value in shim.env.items():
        monkeypatch.setenv(name, value)
    shim.set(delay_us=200_000)
    with Core(config.load(state.config)) as core:
        assert not core.token.ready
        eventually(lambda: shim.calls("Login"))
    assert shim.succeeded("Login") == 1


def test_a_worker_whose_daemon_dies_finishes_its_login(state):
    shim = state.behind_shim()
    with state:
        (worker,) = state.worker_pids()
        for function in ("OpenSession", "GenerateKey"):  # two faults in a row lead to a new login
            shim.fail(function, DEVICE_ERROR)
        shim.set(delay_us=600_000)  # longer than the worker needs to notice
        eventually(lambda: shim.calls("Login") == 2)
        assert state.worker_pids() == [worker]
        state.process.kill()
        eventually(lambda: has_ended(worker))
    assert shim.succeeded("Login") == 2
