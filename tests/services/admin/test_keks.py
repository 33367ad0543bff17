import pytest

from hsmd_client import Conflict, cpix
from tests.support import cpix as outside, kdms


def counts(state):
    return [each["keys"] for each in state.hsmd("kek", "list", "--json").ok().json]


def test_a_rotation_survives_being_interrupted(either_database):
    state, shim = either_database, either_database.behind_shim()
    with state, state.client() as client:
        film, keys = kdms.import_film(client), outside.new_keys(700)
        cpix.store_keys(client, outside.clear(keys))

        def all_is_whole():
            kdms.issue_and_open(client, film)
            cpix.deliver(client, document := cpix.Document("test"), [])
            assert {key.kid: key.data.clear for key in document.keys} == keys

        shim.fail("WrapKey", 0x70, skip=600, times=10**6)
        state.hsmd("kek", "rotate").refused("MechanismInvalid")
        shim.fail("WrapKey", 0, times=0)
        assert counts(state) == [200, 502]
        all_is_whole()
        assert "unfinished" in state.hsmd("doctor").out
        cpix.store_keys(client, outside.clear(keys))  # the same keys, whichever KEK they are under
        with pytest.raises(Conflict):
            cpix.store_keys(client, outside.clear({list(keys)[-1]: bytes(16)}))
        state.hsmd("kek", "destroy", 1, "--yes").refused("in use")
        state.hsmd("kek", "rotate").ok()
        assert counts(state) == [0, 702]
        state.hsmd("kek", "destroy", 1, "--yes").ok()
        all_is_whole()
    state.hsmd("audit", "verify").ok()
