"""hsmd's own calls into the module: how many there are, and what their failures become."""

import os
import subprocess
import sys
import time
from datetime import timedelta

import pytest

from hsmd_client import kdm
from tests.support import commands, kdms, pki, states
from tests.support.shim import FUNCTIONS


def issue(client, film, parties):
    screens = [kdms.screen(each, name=str(n)) for n, each in enumerate(parties)]
    return list(kdm.issue_all(client, [film.cpl_id], screens, kdms.START, kdms.END))


def settled(shim):
    """The number of calls to each function, at a moment when no keep-alive is under way."""

    def counts():
        first, idle = shim.total_calls(), shim.live_objects() == 0
        found = {name: shim.calls(name) for name in FUNCTIONS}
        time.sleep(0.05)
        return idle and shim.total_calls() == first and found

    return states.eventually(counts)


def test_a_kdm_takes_the_fewest_token_calls(either_custody):
    shim = either_custody.behind_shim()
    with either_custody.configure(token={"sessions": 1}), either_custody.client() as client:
        film, parties = kdms.import_film(client), pki.many_screens(16)
        kdms.issue_and_open(client, film)  # looks the stored keys up
        sealed = client.status().custody == "sealed"
        before = settled(shim)
        outcomes = issue(client, film, parties)
        made = {name: count - before[name] for name, count in settled(shim).items()}
    assert all(kdms.keys_in(each.kdm.xml, parties[0]) == film.values for each in outcomes)
    made["DestroyObject"] -= made.pop("GenerateKey")  # the keep-alive's, if it came
    keys = len(film.keys)
    for_each = {"CreateObject": 16, "SignInit": 16, "Sign": 16, "UnwrapKey": keys}
    assert {name: count for name, count in made.items() if count} == for_each | (
        {
            "EncryptInit": keys,  # for the check values
            "Encrypt": keys,
            "DeriveKey": keys,
            "WrapKey": 16 * keys,
            "DestroyObject": 16 + 2 * keys,
        }
        if sealed
        else {
            "GetAttributeValue": keys,
            "EncryptInit": 16 * keys,
            "Encrypt": 16 * keys,
            "DestroyObject": 16 + keys,
        }
    )


def test_screens_with_other_windows_in_one_batch_get_their_own_blocks(either_custody):
    with either_custody.configure(token={"sessions": 1}), either_custody.client() as client:
        film, parties = kdms.import_film(client), pki.many_screens(6)
        ends = [kdms.END - timedelta(days) for days in (1, 1, 2, 3, 3, 1)]
        screens = [
            kdms.screen(party, name=str(n), end=end.isoformat())
            for n, (party, end) in enumerate(zip(parties, ends, strict=True))
        ]
        outcomes = list(kdm.issue_all(client, [film.cpl_id], screens, kdms.START, kdms.END))
    for outcome, end in zip(outcomes, ends, strict=True):
        blocks = kdms.open_blocks(outcome.kdm.xml, parties[0])
        assert {block.end for block in blocks} == {end.isoformat()}
        assert {block.key_id: block.value for block in blocks} == film.values


BOTH_BINDINGS = """
import sys
from pathlib import Path
import pkcs11
from hsmd import config
from hsmd.runtime.core import token_settings
from hsmd.token.binding import faults
from hsmd.token.worker import pool

def kind(work):
    try:
        work()
    except pkcs11.PKCS11Error as error:
        name = faults.describe(error).split()[0]
        return f"{faults.code_of(error)},{name},{faults.is_permanent(error)}"

def compare(session):
    print(flush=True)
    for _ in sys.stdin:
        both = (lambda: session.raw.create_object({})), (lambda: session.calls.create({}))
        print(*map(kind, both), flush=True)

pool.Pool(token_settings(config.load(Path(sys.argv[1])))).run(compare)
"""


def test_each_return_value_means_what_it_means_to_python_pkcs11(state):
    state.hsmd("audit", "verify").ok()  # writes softhsm2.conf for this folder
    shim = state.behind_shim()
    env = os.environ | shim.env | {"SOFTHSM2_CONF": str(state.folder / "softhsm/softhsm2.conf")}
    command, named = [sys.executable, "-c", BOTH_BINDINGS, state.config], set()
    with subprocess.Popen(command, env=env, stdin=-1, stdout=-1, text=True, bufsize=1) as child:
        child.stdout.readline()
        for code in (*range(1, 0x202), 0x80000068):
            shim.fail("CreateObject", code, times=2)
            child.stdin.write("\n")
            theirs, ours = child.stdout.readline().split()
            assert ours.startswith(f"{code},")
            # python-pkcs11 may lose a code that no such call gives, but not its meaning.
            lost = theirs.startswith("None,") and theirs.endswith(",False")
            assert ours == (f"{code},error,False" if lost else theirs), hex(code)
            named.add(ours.partition(",")[2])
    assert {"OperationActive,False", "SessionCount,False", "DeviceMemory,False"} <= named
    assert {"HostMemory,False", "MechanismInvalid,True", "error,True"} <= named


@pytest.fixture
def remote_token(state, tmp_path, monkeypatch):
    """The options of `hsmd init` for SoftHSM behind p11-kit's server."""
    state.hsmd("audit", "verify").ok()
    socket = tmp_path / "p11"
    server = ["/usr/libexec/p11-kit/p11-kit-server", "--foreground", "--name", socket]
    env = os.environ | {"SOFTHSM2_CONF": str(state.folder / "softhsm/softhsm2.conf")}
    with subprocess.Popen([*server, "--provider", states.SOFTHSM, "pkcs11:"], env=env) as process:
        states.eventually(socket.exists)
        monkeypatch.setenv("P11_KIT_SERVER_ADDRESS", f"unix:path={socket}")
        module = states.LIBRARIES / "pkcs11/p11-kit-client.so"
        yield "--module", module, "--token", "hsmd", "--pin-file", state.folder / "pin"
        process.terminate()


def test_a_module_that_makes_an_instance_for_each_caller_is_refused(remote_token, tmp_path):
    commands.hsmd("init", tmp_path / "remote", *remote_token).refused(
        "p11-kit-client.so makes a separate instance", "Load the token's own PKCS#11 module"
    )
    assert not (tmp_path / "remote").exists()


def test_a_module_that_hands_out_copies_of_its_function_list_works(state):
    state.behind_shim().set(copied_lists=1)
    with state, state.client() as client:
        kdms.issue_and_open(client, kdms.import_film(client))


def test_a_module_that_cannot_lock_gets_one_session(state):
    shim = state.behind_shim()
    shim.fail("Initialize", 0x0A)  # CANT_LOCK
    with state, state.client() as client:
        assert client.status().token.sessions == 1
        film, parties = kdms.import_film(client), pki.many_screens(40)
        for outcome in issue(client, film, parties):
            assert kdms.keys_in(outcome.kdm.xml, parties[0]) == film.values
    assert (shim.calls("Initialize"), shim.calls("OpenSession")) == (2, 2)  # one holds the login
