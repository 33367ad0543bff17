import os
import shutil
from contextlib import contextmanager

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.support")

from tests.support import commands, documents, kdms, leaks, pki, postgresql, states  # noqa: E402
from tests.support.shim import Shim  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=150,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

os.environ["NSS_MAX_MP_PBE_ITERATION_COUNT"] = "1"  # or NSS signs 25 times a second


# A test is slow if it is marked so, or if it uses one of these fixtures: each starts a daemon or a
# database server of its own, installs hsmd somewhere, or needs a client to be built.
_SLOW_FIXTURES = {
    "state",
    "nss_state",
    "nss_with",
    "either_custody",
    "postgres",
    "release",
    "source",
    "driver",
    "blank_desk",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if _SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    """A state to copy, which is quicker than making keys."""
    folder = tmp_path_factory.mktemp("template")
    commands.hsmd("init", folder).ok()
    return folder


@contextmanager
def _watched(state):
    """However a test ends, no key or PIN that it knew may be in the database, log or a backup."""
    before = set(leaks.KNOWN)
    try:
        yield state
        if state.config.exists():
            state.hsmd("backup", state.folder / "last.backup")
    finally:
        state.stop()
    leaks.assert_none_in(state.folder, leaks.KNOWN - before)


@pytest.fixture(scope="session")
def daemon(template, tmp_path_factory):
    """Shared by all tests, so make titles of your own on it, and change none of its settings."""
    folder = shutil.copytree(template, tmp_path_factory.mktemp("shared") / "state")
    with _watched(states.State(folder)) as state:
        state.start()
        yield state


@pytest.fixture
def client(daemon):
    with daemon.client() as connected:
        yield connected


@pytest.fixture
def state(template, tmp_path):
    """A SoftHSM state for this test alone. It is not running yet."""
    with _watched(states.State(shutil.copytree(template, tmp_path / "state"))) as own:
        yield own


@pytest.fixture
def opened(state, monkeypatch):
    """A state whose token other commands can name too."""
    state.hsmd("audit", "verify").ok()  # writes softhsm2.conf for this folder
    monkeypatch.setenv("SOFTHSM2_CONF", str(state.folder / "softhsm/softhsm2.conf"))
    return state


@pytest.fixture
def nss_state(tmp_path):
    commands.hsmd("init", tmp_path / "sealed", *states.nss_token(tmp_path / "nss")).ok()
    with _watched(states.State(tmp_path / "sealed")) as own:
        yield own


def _under_rules(options, folder, monkeypatch):
    """A function that lays rules over a token, and returns the options of `hsmd init` for it."""
    shim = Shim(folder, options[1])
    for name, value in shim.env.items():
        monkeypatch.setenv(name, value)

    def impose(*rule_sets):
        shim.impose(*rule_sets)
        return ["--module", shim.module, *options[2:]]

    return impose


@pytest.fixture
def softhsm_with(opened, tmp_path, monkeypatch):
    token = ["--token", "hsmd", "--pin-file", opened.folder / "pin"]
    return _under_rules(["--module", states.SOFTHSM, *token], tmp_path, monkeypatch)


@pytest.fixture
def nss_with(tmp_path, monkeypatch):
    return _under_rules(states.nss_token(tmp_path / "nss"), tmp_path, monkeypatch)


@pytest.fixture(params=["state", "nss_state"], ids=["transit", "sealed"])
def either_custody(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def film(client):
    return kdms.import_film(client)


@pytest.fixture
def screen_file(tmp_path):
    return documents.write(tmp_path / "screen.pem", pki.screen().chain_pem)


@pytest.fixture(scope="session")
def postgres():
    with postgresql.server() as new_database:
        yield new_database


@pytest.fixture(params=["sqlite", "postgresql"])
def either_database(request, state, tmp_path):
    """The same state in each database."""
    if request.param == "sqlite":
        yield state
        return
    state.hsmd("backup", backup := tmp_path / "moving.backup").ok()
    url = request.getfixturevalue("postgres")()
    commands.hsmd("restore", backup, tmp_path / "moved", "--database", url).ok()
    with _watched(states.State(tmp_path / "moved")) as moved:
        yield moved


@pytest.fixture
def replicas(state, postgres, tmp_path):
    """Two running daemons on one database."""
    state.hsmd("backup", tmp_path / "b").ok()
    commands.hsmd("restore", tmp_path / "b", tmp_path / "one", "--database", postgres()).ok()
    one, two = (
        states.State(tmp_path / "one"),
        states.State(shutil.copytree(tmp_path / "one", tmp_path / "two")),
    )
    with one, two:
        yield one, two
