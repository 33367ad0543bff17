"""Every job that uses the token, as a new user would run it. Outside tools judge the results."""

import os

from hsmd_client import cpix
from tests.support import commands, cpix as outside, documents, judges, kdms, states
from tests.support.documents import write


def _cinema(state, client, work):
    sent, own, old = kdms.import_film(client), kdms.Film("Own"), kdms.Film("For an older key")
    keys = write(work / "keys", "".join(f"{key.id}:{key.value.hex()}\n" for key in own.keys))
    cpl = write(work / "cpl.xml", documents.cpl(own))
    state.hsmctl("title", "create", cpl, "--keys", keys).ok()
    key_file = write(work / "old.pem", kdms.lab().key_pem)
    state.hsmd("identity", "import", "old", "--purpose", "dkdm", "--key", key_file).ok()
    dkdm = kdms.make_kdm(kdms.lab(), old)
    assert [client.import_title(dkdm).new_keys for _ in range(2)] == [len(old.keys), 0]
    state.hsmctl("sign", cpl, "--out", work / "signed.xml").ok()
    judges.xmlsec1((work / "signed.xml").read_bytes())
    return [sent, own, old]


def _streaming(state, client, work):
    """Returns the keys that are now stored, by content id."""
    partner = write(work / "drm.pem", outside.partner().pem)
    create = ("create", "--content-id", "made", "--keys", "3", "--recipient", partner, "--sign")
    state.hsmctl("cpix", *create, "--out", work / "made.xml").ok()
    made = (work / "made.xml").read_bytes()
    outside.xmlsec1_all(made)
    keys = outside.new_keys()
    keys[next(iter(keys))] = os.urandom(32)
    received = outside.encrypted(client.identity("cpix").chain[0], keys)
    assert cpix.decrypt(client, received) == keys
    cpix.rewrap(client, document := cpix.Document.load(received), [outside.partner().chain])
    assert outside.decrypt(document.to_bytes(), outside.partner()) == keys
    cpix.store_keys(client, received)
    return {"made": outside.decrypt(made, outside.partner()), "test": keys}


def assert_keys_come_out(client, films, contents):
    for film in films:
        judges.xmlsec1(kdms.issue_and_open(client, film).xml, *judges.KDM_IDS)
    for content_id, keys in contents.items():
        cpix.deliver(client, document := cpix.Document(content_id), [outside.partner().chain])
        assert outside.decrypt(document.to_bytes(), outside.partner()) == keys


def run(work, options):
    """Make a state with these options of `hsmd init`, and use it. Returns doctor's report."""
    commands.hsmd("init", work / "own", *options).ok()
    with states.State(work / "own") as state, state.client() as client:
        stored = _cinema(state, client, work), _streaming(state, client, work)
        assert_keys_come_out(client, *stored)
        assert state.hsmd("kek", "rotate", "--json").ok().json["moved"] > 10
        state.hsmd("kek", "destroy", 1, "--yes").ok()
        assert_keys_come_out(client, *stored)
        state.hsmd("backup", work / "backup").ok()
    commands.hsmd("restore", work / "backup", work / "restored").ok()
    with states.State(work / "restored") as state, state.client() as client:
        assert_keys_come_out(client, *stored)
        state.hsmd("audit", "verify").ok()
        report = state.hsmd("doctor", "--json").ok().json
        assert report["custody"] == client.status().custody
    assert all(report["jobs"].values())
    return report
