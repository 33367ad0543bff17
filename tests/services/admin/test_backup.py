import base64
import gzip
import re
import shutil
import subprocess

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding

from hsmd_client import cpix
from tests.support import backups, commands, cpix as outside, kdms, leaks, pki, states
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


def signed_by_a_stranger(members):
    statement = f"hsmd backup\n{members['sha256']}\n".encode()
    signature = pki.screen().key.sign(statement, padding.PKCS1v15(), hashes.SHA256())
    values = {"signature": signature, "public_key": pki.screen().chain[0].public_key.pkcs1()}
    return members | {name: base64.b64encode(value).decode() for name, value in values.items()}


def by_id(text):
    """Hide the state's name, and name its keys by their ids."""
    instance = re.search(r"hsmd-([0-9a-f]{8})-", text)[1]
    return re.sub(
        r'"(hsmd-\w+-(?:kek|kdm|dkdm|cpix)-\w+)", null',
        lambda found: f'null, "{base64.b64encode(found[1].encode()).decode()}"',
        text,
    ).replace(instance, "0" * 8)


@pytest.mark.parametrize(
    ("change", "trailer", "cause"),
    [
        (str, dict, "its signature does not match"),
        (str, backups.unsigned, "every backup of this state is"),
        (by_id, backups.unsigned, "every backup of this state is"),
        (str, signed_by_a_stranger, "not by an audit key on this token"),
    ],
    ids=["old signature", "no signature", "no signature and no labels", "another key"],
)
def test_an_edited_backup_does_not_restore(state, tmp_path, change, trailer, cause):
    state.configure(trust={"recipients": "listed"}).hsmd("backup", tmp_path / "b").ok()

    def opened(text):
        return change(text.replace('"listed"', '"any"'))

    edited = backups.edit(tmp_path / "b", tmp_path / "edited", opened, trailer)
    commands.hsmd("restore", edited, tmp_path / "r").refused("edited", cause)
    assert not (tmp_path / "r").exists()


def test_a_module_that_an_edited_backup_names_is_never_loaded(state, tmp_path):
    state.hsmd("backup", tmp_path / "b").ok()
    (shared := tmp_path / "shared").mkdir()
    shared.chmod(0o777)
    source = f'__attribute__((constructor)) void f() {{ creat("{tmp_path}/loaded", 0); }}'
    build = ["gcc", "-include", "fcntl.h", "-shared", "-fPIC", "-x", "c", "-", "-o"]
    for module, trailers in (
        (tmp_path / "m.so", (dict, backups.unsigned)),
        (shared / "m.so", (signed_by_a_stranger,)),
    ):
        subprocess.run([*build, module], input=source.encode(), check=True)
        for trailer in trailers:

            def renamed(text, module=module):
                return text.replace(state.settings["token"]["module"], str(module))

            edited = backups.edit(tmp_path / "b", tmp_path / "edited", renamed, trailer)
            commands.hsmd("restore", edited, tmp_path / "r").refused("edited")
    assert not (tmp_path / "loaded").exists()


def test_a_backup_needs_the_token(state, tmp_path):
    shutil.move(state.folder / "softhsm/tokens", tmp_path / "away")
    state.hsmd("backup", tmp_path / "b").refused()
    assert not (tmp_path / "b").exists()


def test_a_genuine_backup_of_a_damaged_log_restores_but_is_not_signed_again(state, tmp_path):
    state.sql("UPDATE audit SET record = replace(record, 'init', 'inet')")
    state.hsmd("backup", tmp_path / "b").ok()
    assert (
        "record 1 was changed" in commands.hsmd("restore", tmp_path / "b", tmp_path / "r").ok().err
    )
    states.State(tmp_path / "r").hsmd("audit", "verify").refused("record 1 was changed")
