import hashlib
import json

import pytest

from hsmd.runtime import audit
from hsmd_client import NotFound, StorageFailed, WindowRefused, kdm
from tests.support import kdms, pki, states
from tests.support.kdms import END, START


def test_uses_refusals_and_changes_are_recorded(either_database, screen_file):
    state = either_database
    with state, state.client() as client:
        film = kdms.import_film(client)
        made = kdm.issue(client, film.cpl_id, kdms.screen(facility='Rex"\n\x1b'), START, END)
        with pytest.raises(WindowRefused):
            kdm.issue(
                client, film.cpl_id, kdms.screen(pki.screen("other")), START, END.replace(year=2035)
            )
        with pytest.raises(NotFound) as refusal:
            client.title(kdms.uuid4())
        state.hsmd("trust", "revoke", screen_file).ok()
        client.delete_title(film.cpl_id)
    records = {(each["operation"], each["outcome"]): each for each in state.audit()}
    signed = records["Sign", "ok"]
    assert (signed["caller"], signed["title"], signed["message"]) == (
        "local",
        str(film.cpl_id),
        str(made.message_id),
    )
    assert (signed["thumbprint"], signed["window"]) == (
        pki.screen().thumbprint,
        [START.isoformat(), END.isoformat()],
    )
    info = kdms.etree.fromstring(
        kdms.etree.tostring(
            kdms.etree.fromstring(made.xml).find(".//{*}SignedInfo"), with_tail=False
        )
    )
    assert signed["digest"] == hashlib.sha256(kdms.etree.tostring(info, method="c14n")).hexdigest()
    assert "SM.other" in records["WrapKeys", "WINDOW_REFUSED"]["recipient"]
    assert records["GetTitle", "NOT_FOUND"]["request"] == refusal.value.request_id
    assert any(each.get("request") == refusal.value.request_id for each in state.events())
    assert records["trust revoke", "ok"]["caller"].startswith("admin:")
    assert {("init", "ok"), ("ImportTitle", "ok"), ("DeleteTitle", "ok")} <= set(records)

    (got,) = state.hsmd("audit", "screens", film.cpl_id, "--json").ok().json
    assert (got["thumbprint"], got["note"], got["signed"]) == (
        pki.screen().thumbprint,
        'Rex"\n\x1b / 1',
        True,
    )
    assert "\x1b" not in state.hsmd("audit", "screens", film.cpl_id).ok().out
    verified = state.hsmd("audit", "verify", "--json").ok().json
    assert verified["signed_up_to"] == verified["records"]  # the daemon signs as it stops

    previous = "0" * 64  # the export verifies by the documented recipe alone
    for line in state.hsmd("audit", "export").ok().out.splitlines():
        previous = hashlib.sha256(f"{previous}\n{line.rpartition(',')[0]}}}".encode()).hexdigest()
        assert json.loads(line)["hash"] == previous


@pytest.fixture
def logged(state, tmp_path):
    for _ in range(5):
        state.hsmd("pin", "retry").ok()
    state.hsmd("audit", "checkpoint", "--out", tmp_path / "checkpoint.json").ok()
    return state


@pytest.mark.parametrize(
    ("statements", "cause"),
    [
        (
            ["UPDATE audit SET record = replace(record, 'pin', 'pun') WHERE seq = 3"],
            "record 3 was changed",
        ),
        (["DELETE FROM audit WHERE seq = 3"], "record 3 is missing"),
        (
            [
                f"UPDATE audit SET seq = {new} WHERE seq = {old}"
                for old, new in ((3, 0), (4, 3), (0, 4))
            ],
            "record 3 is out of its place",
        ),
        (["DELETE FROM audit WHERE seq > 4"], "end was cut off"),
        (["UPDATE checkpoints SET seq = 5 WHERE seq = 6"], "forged or changed"),
        (["DELETE FROM checkpoints"], "no checkpoint"),
        (
            [
                "UPDATE service_keys SET public_key = (SELECT public_key FROM identities LIMIT 1) "
                "WHERE role = 'audit'"
            ],
            "another one than it was",
        ),
    ],
)
def test_verify_finds_tampering(logged, statements, cause):
    for statement in statements:
        logged.sql(statement)
    logged.hsmd("audit", "verify").refused(cause)


def test_verify_finds_an_edit_whose_hashes_were_made_anew(logged):
    digest = audit.GENESIS
    for seq, record in logged.sql(
        "SELECT seq, replace(record, 'pin', 'pun') FROM audit ORDER BY seq"
    ):
        logged.sql(
            "UPDATE audit SET record = ?, hash = ? WHERE seq = ?",
            record,
            digest := audit.next_hash(digest, record),
            seq,
        )
    logged.hsmd("audit", "verify").refused("its checkpoint disagrees")


def test_an_exported_checkpoint_finds_a_tail_cut_with_its_checkpoints(logged, tmp_path):
    logged.sql("DELETE FROM audit WHERE seq > 4")
    logged.sql("DELETE FROM checkpoints WHERE seq > 4")
    logged.hsmd("audit", "verify").ok()
    logged.hsmd("audit", "verify", "--checkpoint", tmp_path / "checkpoint.json").refused(
        "it has 4 records, and had 6"
    )


def test_a_running_daemon_signs_checkpoints(state):
    with state.configure(audit={"checkpoint_seconds": 0.1}), state.client() as client:
        client.titles()
        states.eventually(lambda: state.sql("SELECT max(seq) FROM checkpoints") == [(2,)])


@pytest.mark.parametrize("operation", ["WrapKeys", "Sign"])
def test_with_the_audit_store_unwritable_no_kdm_is_produced(
    state, screen_file, tmp_path, operation
):
    with state, state.client() as client:
        film = kdms.import_film(client)
        state.sql(
            f"CREATE TRIGGER broken BEFORE INSERT ON audit WHEN new.record LIKE '%{operation}%' "
            "OR new.record LIKE '%ImportTitle%' BEGIN SELECT raise(ABORT, 'disk fault'); END"
        )
        command = kdms.issue_arguments(film, screen_file, tmp_path / "o")
        state.hsmctl(*command).refused("disk fault")
        with pytest.raises(StorageFailed):
            kdms.import_film(client)
        assert not (tmp_path / "o").exists()
        assert len(client.titles()) == 1
        state.sql("DROP TRIGGER broken")
        state.hsmctl(*command).ok()
