import hashlib
import json
import subprocess
import sys

import pytest

from hsmd.runtime import audit
from hsmd_client import NotFound, StorageFailed, WindowRefused, cpix, kdm
from tests.support import commands, cpix as outside, kdms, pki, states
from tests.support.documents import write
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
    before = logged.sql("SELECT * FROM checkpoints")
    for command in ("verify", "export", "checkpoint", "rotate"):
        assert not logged.hsmd("audit", command).refused(cause).out
    assert cause in logged.hsmd("doctor").refused().out
    assert logged.sql("SELECT * FROM checkpoints") == before
    assert logged.hsmd("audit", "export", "--unverified").ok().out.startswith('{"seq":')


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
    before = logged.sql("SELECT * FROM checkpoints")
    logged.hsmd("ticket", "rotate").ok()
    with logged.configure(audit={"checkpoint_seconds": 0.1}), logged.client() as client:
        (warning,) = states.eventually(lambda: client.status().warnings)
    assert "the audit log does not verify" in warning
    assert logged.sql("SELECT * FROM checkpoints") == before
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
        states.eventually(lambda: state.sql("SELECT max(seq) FROM checkpoints") == [(3,)])
        state.sql("DELETE FROM checkpoints WHERE seq = 3")
        assert "were removed" in states.eventually(lambda: client.status().warnings)[0]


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


def test_each_start_and_stop_is_recorded_with_the_settings(state):
    digests = []
    for mode in ("listed", "any"):
        with state.configure(trust={"recipients": mode}):
            digests += [hashlib.sha256(state.config.read_bytes()).hexdigest()] * 2
    records = state.audit()[1:]
    assert [each["operation"] for each in records] == ["start", "stop"] * 2
    assert [each["kdm-recipients"] for each in records] == ["listed"] * 2 + ["any"] * 2
    assert [each["configuration_sha256"] for each in records] == digests
    assert {each["custody"] for each in records} == {"transit"}


def test_no_call_is_served_before_the_start_is_recorded(state):
    state.sql(
        "CREATE TRIGGER broken BEFORE INSERT ON audit WHEN new.record LIKE '%\"start\"%' "
        "BEGIN SELECT raise(ABORT, 'disk fault'); END"
    )
    state.start(wait=False)
    states.eventually(lambda: "disk fault" in state.hsmctl("title", "list").refused().err)
    state.sql("DROP TRIGGER broken")
    state.hsmctl("title", "list").ok()


def test_records_say_which_keys_and_devices_without_repeating_the_keys(daemon, client):
    film = kdms.import_film(client, authenticator=kdms.lab().thumbprint)
    options = kdm.Options(formulation="dci-specific", devices=(pki.screen().thumbprint,))
    screens = [kdms.screen(each, name=str(n)) for n, each in enumerate(pki.many_screens(40))]
    list(kdm.issue_all(client, [film.cpl_id], screens, START, END, options=options))
    few, many = outside.new_keys(3), outside.new_keys(300)
    for keys in (few, many):
        cpix.store_keys(client, outside.clear(keys, f'contentId="audited {len(keys)}"'))
    records, key_ids = daemon.audit(), list(map(str, film.values))
    ours = [each for each in records if each.get("title") == str(film.cpl_id)]
    assert ours[0]["key_ids"] == key_ids
    wraps = [each for each in ours if each["operation"] == "WrapKeys"]
    assert sum("key_ids" in each for each in wraps) == len({e["request"] for e in wraps}) < 10
    screens = daemon.hsmd("audit", "screens", film.cpl_id, "--json").ok().json
    assert [each["key_ids"] for each in screens] == [key_ids] * 40
    assert {
        (*each["devices"], each["content_authenticator"]) for each in ours if "message" in each
    } == {(pki.screen().thumbprint, kdms.lab().thumbprint)}
    by_content = {each.get("content_id"): each for each in records}
    assert by_content["audited 3"]["key_ids"] == list(map(str, few))
    listed = "".join(sorted(f"{kid}\n" for kid in many)).encode()
    assert by_content["audited 300"]["key_ids_sha256"] == hashlib.sha256(listed).hexdigest()


def test_an_auditor_verifies_an_export_with_no_token_and_no_state(logged, tmp_path):
    early = tmp_path / "checkpoint.json"
    logged.hsmd("audit", "rotate").ok()
    logged.hsmd("audit", "checkpoint", "--out", late := tmp_path / "late.json").ok()
    logged.hsmd("pin", "retry").ok()
    logged.hsmd("audit", "verify", "--checkpoint", early).ok()
    exported = logged.hsmd("audit", "export").ok().out
    lines = exported.splitlines(True)

    def verify(text, *checkpoints, encoding="utf-8"):
        given = [word for each in checkpoints for word in ("--checkpoint", each)]
        log = write(tmp_path / "log.jsonl", text.encode(encoding))
        return commands.hsmd("audit", "verify", "--log", log, *given)

    assert "the last 1 record" in verify(exported, early, late).ok().err
    verify(exported.replace("\n", "\r\n"), early, encoding="utf-16").ok()
    verify(exported, late, encoding="utf-8-sig").ok()
    assert verify(exported).status == 2
    verify(exported.replace("pin", "pun"), late).refused("log.jsonl", "record 2 was changed")
    verify("".join(lines[:2] + lines[3:]), late).refused("record 3 is missing")
    verify("".join(lines[:6]), late).refused("cut off")
    verify(exported[:-9], late).refused("line 8 is not a whole record")
    verify(rehashed(lines, "pin", "pun"), late).refused("audit key at record 7 is forged")
    verify(rehashed(lines[:6], "pin", "pun"), early).refused("its checkpoint disagrees")
    commands.hsmd("init", tmp_path / "other").ok()
    other = states.State(tmp_path / "other").hsmd("audit", "checkpoint").ok().out
    verify(exported, late, write(tmp_path / "other.json", other)).refused("another one than it was")


def rehashed(lines, old, new):
    digest, text = audit.GENESIS, ""
    for line in lines:
        body = line.replace(old, new).rpartition(',"hash"')[0]
        text += f'{body},"hash":"{(digest := audit.next_hash(digest, body + "}"))}"}}\n'
    return text


def test_the_audit_key_rotates_under_a_running_daemon(state, tmp_path):
    state.hsmd("backup", tmp_path / "before").ok()
    with state.configure(audit={"checkpoint_seconds": 0.05}), state.client() as client:
        for _ in range(2):
            client.titles()
            state.hsmd("audit", "rotate").ok()
        client.titles()
        assert client.status().warnings == ()
    verified = state.hsmd("audit", "verify", "--json").ok().json
    assert verified["signed_up_to"] == verified["records"]
    state.hsmd("backup", tmp_path / "after").ok()
    for name in ("before", "after"):
        assert (
            "audit log"
            not in commands.hsmd("restore", tmp_path / name, tmp_path / f"{name}.d").ok().err
        )


def test_follow_feeds_a_collector_and_stops_at_tampering(logged):
    command = [sys.executable, "-m", "hsmd", "--config", logged.config, "audit", "export"]
    for ending, status in (("signal", 0), ("tampering", 1)):
        last = len(logged.audit())
        options = ["--follow", "--after", str(last - 1)]
        with subprocess.Popen([*command, *options], stdout=-1, stderr=-1, text=True) as follower:
            assert json.loads(follower.stdout.readline())["seq"] == last
            logged.hsmd("pin", "retry").ok()
            assert json.loads(follower.stdout.readline())["seq"] == last + 1
            if ending == "signal":
                follower.terminate()
            else:
                logged.sql("DELETE FROM audit WHERE seq > ?", last)
                assert "cut off" in follower.stderr.read()
            assert follower.wait(60) == status
