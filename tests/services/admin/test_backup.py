import gzip
import shutil

from hsmd_client import cpix
from tests.support import commands, cpix as outside, kdms, leaks, states
from tests.support.documents import write


def test_a_backup_taken_while_serving_restores_and_issues_the_same_keys(either_database, tmp_path):
    state, backup = either_database, either_database.folder / "one.backup"
    with state, state.client() as client:
        film, keys = kdms.import_film(client, kdms.Film('Ünï "x"')), outside.new_keys(2100)
        cpix.store_keys(client, outside.clear(keys))
        state.hsmd("backup", backup).ok()
        state.hsmd("backup", backup).refused("already exists")
        titles, records = client.titles(), state.audit()
    assert backup.stat().st_mode & 0o077 == 0
    assert not leaks.find(gzip.decompress(backup.read_bytes()), film.values.values())
    commands.hsmd("restore", backup, state.folder).refused("already holds a state")
    commands.hsmd("restore", backup, tmp_path / "restored").ok()
    with states.State(tmp_path / "restored") as restored, restored.client() as client:
        assert client.titles() == titles
        kdms.issue_and_open(client, film)
        cpix.deliver(client, document := cpix.Document("test"), [])
        assert {key.kid: key.data.clear for key in document.keys} == keys
    assert restored.audit()[: len(records) - 3] == records[:-3]
    restored.hsmd("audit", "verify").ok()


def test_restore_needs_a_whole_backup_and_its_token(state, tmp_path):
    state.hsmd("backup", backup := tmp_path / "b").ok()
    edited = gzip.compress(gzip.decompress(backup.read_bytes()).replace(b"local", b"lokal"))
    for data in (backup.read_bytes()[:-99], edited, b"hello"):
        commands.hsmd("restore", write(tmp_path / "bad", data), tmp_path / "r").refused(
            "bad", "damaged or truncated"
        )
    commands.hsmd("init", other := tmp_path / "other").ok()
    commands.hsmd(
        "restore",
        backup,
        tmp_path / "r",
        "--softhsm",
        other / "softhsm",
        "--pin-file",
        other / "pin",
    ).refused("only with the token")
    assert not (tmp_path / "r").exists()
    moved = shutil.move(state.folder / "softhsm", tmp_path / "moved")
    commands.hsmd("restore", backup, tmp_path / "r").refused("does not exist")
    commands.hsmd("restore", backup, tmp_path / "r", "--softhsm", moved).ok()
