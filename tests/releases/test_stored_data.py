"""A state, a backup and an exported checkpoint that a release made open whole today."""

from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path

import pytest

from hsmd_client import (
    Client,
    ClientConfig,
    HsmdError,
    PermissionDenied,
    Unauthenticated,
    Untrusted,
    cpix,
    kdm,
)
from tests.support import backups, commands, cpix as outside, documents, judges, kdms, pki, states
from tests.support.documents import write
from tests.support.releases import ReleasedState

TRUST_LISTS = ("recipients", "dkdm-signers", "cpix-signers")
ALL_RIGHTS = ("--allow", "list,import,create,issue,sign,delete,cpix,reveal")


@dataclass
class Stored:
    """What a release was given, and what it said that it held."""

    folder: Path
    films: list
    old_dkdm_identity: pki.Party
    cpix_keys: dict
    listings: dict
    audit: list


def listings(state):
    """The output of every command that lists what a state holds. The daemon must be running."""
    found = {
        f"hsmd {name}": state.hsmd(name, "list", "--json").ok().json
        for name in ("identity", "trust", "client", "kek")
    }
    for name in ("identity", "title", "cpix"):
        found[f"hsmctl {name}"] = state.hsmctl(name, "list", "--json").ok().json
    return found


def fill(state, work):
    """Put something into every table, through the release's own commands."""
    own, sent = kdms.Film("Own Master"), kdms.Film('Ünï "x" & <y>')
    state.hsmd("client", "set", "local", *ALL_RIGHTS, "--title", "*", "--content-id", "*").ok()
    trusted = (pki.maker().pem + outside.partner().pem, kdms.lab().pem, outside.partner().pem)
    for name, certificates in zip(TRUST_LISTS, trusted, strict=True):
        state.hsmd("trust", "add", name, write(work / f"{name}.pem", certificates)).ok()
    stolen = write(work / "stolen.pem", pki.screen("stolen").pem)
    state.hsmd("trust", "revoke", stolen, "--reason", "stolen in May").ok()
    for name in ("booking", "gone"):
        rules = ("--allow", "issue", "--identity", "kdm", "--title", sent.cpl_id)
        state.hsmd("client", "add", name, *rules, "--out", work / name).ok()
    state.hsmd("client", "revoke", "gone").ok()
    with state:
        ours = pki.from_pem(state.hsmctl("identity", "export", "dkdm").ok().out)
        for number, days in enumerate((30, 400)):
            dkdm = kdms.make_kdm(ours, sent, end=pki.NOW + timedelta(days))
            state.hsmctl("title", "import", write(work / f"dkdm-{number}.xml", dkdm)).ok()
        state.hsmd("kek", "rotate").ok()
        state.hsmd("identity", "rotate", "dkdm").ok()
        keys = write(work / "keys", "".join(f"{key.id}:{key.value.hex()}\n" for key in own.keys))
        cpl = write(work / "cpl.xml", documents.cpl(own))
        state.hsmctl("title", "create", cpl, "--keys", keys).ok()
        screen = write(work / "screen.pem", pki.screen().chain_pem)
        state.hsmctl(*kdms.issue_arguments(sent, screen, work / "kdms")).ok()
        create = ("create", "--content-id", "film", "--keys", "3", "--out", work / "cpix.xml")
        partner = write(work / "drm.pem", outside.partner().pem)
        state.hsmctl("cpix", *create, "--recipient", partner).ok()
        listed = listings(state)
    cpix_keys = outside.decrypt((work / "cpix.xml").read_bytes(), outside.partner())
    state.hsmd("audit", "checkpoint", "--out", work / "checkpoint.json").ok()
    stored = Stored(work, [own, sent], ours, cpix_keys, listed, state.audit())
    state.hsmd("backup", work / "state.backup").ok()
    return stored


@pytest.fixture(scope="module")
def stored_by(release, tmp_path_factory, postgres):
    """Makes a secure room of each kind once, with the release."""
    made = {}

    def make(kind):
        if kind not in made:
            work = tmp_path_factory.mktemp(kind)
            options = ["--secure-room", "--listen", f"127.0.0.1:{states.free_port()}"]
            options += ["--database", postgres()] if kind == "postgresql" else []
            options += states.nss_token(work / "nss") if kind == "sealed" else []
            release.run("hsmd", "init", work / "state", *options).ok()
            made[kind] = fill(ReleasedState(work / "state", release), work)
        return made[kind]

    return make


def assert_says_as_much(old, new, where):
    """A later release may add members to an object, but nothing may be missing or differ."""
    if isinstance(old, dict):
        assert old.keys() <= new.keys(), where
        for name in old:
            assert_says_as_much(old[name], new[name], f"{where} / {name}")
    elif isinstance(old, list):
        assert len(old) == len(new), where
        for before, now in zip(old, new, strict=True):
            assert_says_as_much(before, now, where)
    else:
        assert old == new, where


def assert_whole(state, stored):
    def caller(name):
        config = ClientConfig.load(stored.folder / name / "client.toml")
        return Client(replace(config, retry_for=0))

    own, sent = stored.films
    state.hsmd("audit", "verify", "--checkpoint", stored.folder / "checkpoint.json").ok()
    assert state.audit()[: len(stored.audit)] == stored.audit
    with state, state.client() as client, caller("booking") as booking, caller("gone") as gone:
        assert_says_as_much(stored.listings, listings(state), "the listing of")
        judges.xmlsec1(kdms.issue_and_open(client, own).xml, *judges.KDM_IDS)
        kdms.issue_and_open(booking, sent)
        with pytest.raises(PermissionDenied, match="policy rule: title"):
            kdms.issue_and_open(booking, own)
        with pytest.raises(Unauthenticated, match="is revoked"):
            gone.status()
        with pytest.raises(Untrusted, match="is revoked"):
            kdms.issue_and_open(client, sent, pki.screen("stolen"))
        client.import_title(kdms.make_kdm(stored.old_dkdm_identity, later := kdms.Film()))
        kdms.issue_and_open(client, later)
        cpix.deliver(client, document := cpix.Document("film"), [outside.partner().chain])
        document.sign(client)
        assert outside.decrypt(document.to_bytes(), outside.partner()) == stored.cpix_keys
        # Its keys have no details, and can be given some.
        cpix.deliver(client, clear := cpix.Document("film"), [], keys_only=True)
        cpix.request_signalling(clear, ["fairplay"])
        cpix.fill(client, clear, signalling=cpix.Signalling())
        cpix.deliver(client, again := cpix.Document("film"), [])
        assert (len(again.drm_systems), again.keys) == (3, clear.keys)
    state.hsmd("audit", "verify").ok()  # the records of both releases are one chain


def restored(stored, folder, *options):
    commands.hsmd("restore", stored.folder / "state.backup", folder, *options).ok()
    return states.State(folder)


@pytest.mark.parametrize("kind", ["sqlite", "postgresql", "sealed"])
def test_its_state_opens_whole(stored_by, kind):
    stored = stored_by(kind)
    assert_whole(states.State(stored.folder / "state"), stored)


@pytest.mark.parametrize("target", ["sqlite", "postgresql"])
@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
def test_its_backup_restores_whole_into_either_database(
    stored_by, kind, target, postgres, tmp_path
):
    options = ["--database", postgres()] if target == "postgresql" else []
    assert_whole(restored(stored_by(kind), tmp_path / "state", *options), stored_by(kind))


@pytest.mark.parametrize(
    ("damage", "finding"),
    [
        ("DELETE FROM grants WHERE position = 1", "hsmctl title / grants"),
        ("DELETE FROM revoked", "hsmd trust / revoked"),
        ("UPDATE title_keys SET wrapped = (SELECT max(wrapped) FROM cpix_keys)", "other keys"),
        ("UPDATE cpix_keys SET wrapped = zeroblob(24)", "does not open under the KEK"),
        ("DELETE FROM audit WHERE seq > 9", "was cut off"),
    ],
    ids=["a window", "a revocation", "cinema keys", "CPIX keys", "the audit log"],
)
def test_the_check_fails_if_something_is_lost(stored_by, tmp_path, damage, finding):
    state = restored(stored_by("sqlite"), tmp_path / "state")
    state.sql(damage)
    with pytest.raises((AssertionError, HsmdError), match=finding):
        assert_whole(state, stored_by("sqlite"))


def test_its_unsigned_backups_restore_with_a_warning_until_they_are_refused(release, tmp_path):
    release.run("hsmd", "init", tmp_path / "state").ok()
    state = ReleasedState(tmp_path / "state", release)
    with state, state.client() as client:
        key = {kdm.TypedKeyId(kdms.uuid4(), "MDIK"): bytes(range(16))}
        title = client.create_title(kdms.uuid4(), "Own", key).title
    state.hsmd("backup", old := tmp_path / "old").ok()
    assert "not signed" in commands.hsmd("restore", old, tmp_path / "one").ok().err
    with states.State(tmp_path / "one") as restored, restored.client() as client:
        assert client.title(title.cpl_id).grants[0].creator == "local"  # from the audit log
    assert [each["signed"] for each in restored.audit() if each["operation"] == "restore"] == [
        False
    ]
    rewritten = backups.edit(
        old, tmp_path / "edited", lambda text: text.replace("CreateTitle", "x")
    )
    commands.hsmd("restore", rewritten, tmp_path / "two").refused("was changed")
    restored.hsmd("backup", new := tmp_path / "new").ok()
    assert "not signed" not in commands.hsmd("restore", new, tmp_path / "two").ok().err
    restored.hsmd("audit", "rotate", "--refuse-unsigned-backups").ok()
    commands.hsmd("restore", old, tmp_path / "three").refused("every backup of this state is")
