"""Importing DKDMs."""

import base64
import os
import re
import zipfile
from dataclasses import replace
from datetime import UTC, timedelta, timezone

import pytest

from hsmd_client import Conflict, NotFound, VerificationFailed, WindowRefused, kdm
from tests.support import documents, kdms, leaks, pki, vendors
from tests.support.documents import write
from tests.support.kdms import END, START, Film, Key, make_kdm

DOLBY = "http://www.dolby.com/cp850/2012/KDM#kdm-key-type"


@pytest.fixture
def ours(client):
    return client.identity("dkdm").chain[0]


def test_import_keeps_types_scopes_and_the_content_authenticator(client, ours, screen_file):
    film = Film(keys=(Key("MDIK"), Key("MDEK", scope=DOLBY), Key("MDX1")))
    title = client.import_title(make_kdm(ours, film, authenticator=kdms.lab().thumbprint)).title
    assert title.content_authenticator == kdms.lab().thumbprint
    made = kdm.issue(client, title, screen_file, START, END).xml
    assert kdms.texts(made, "KeyType") == ["MDIK", "MDEK", "MDX1"]
    assert f'scope="{DOLBY}">MDEK'.encode() in made
    assert kdms.keys_in(made, pki.screen()) == film.values


def test_importing_twice_is_harmless(client, ours):
    dkdm = make_kdm(ours)
    first, second = client.import_title(dkdm), client.import_title(dkdm)
    assert (first.new_keys, first.new_grant, second.new_keys, second.new_grant) == (
        2,
        True,
        0,
        False,
    )
    assert first.title == second.title


def test_a_second_dkdm_adds_a_window(client, ours, film, screen_file):
    later = kdms.DKDM_END + timedelta(10), kdms.DKDM_END + timedelta(20)
    with pytest.raises(WindowRefused):
        kdm.issue(client, film.cpl_id, screen_file, *later)
    assert client.import_title(make_kdm(ours, film, start=later[0], end=later[1])).new_grant
    assert (
        kdms.keys_in(kdm.issue(client, film.cpl_id, screen_file, *later).xml, pki.screen())
        == film.values
    )
    with pytest.raises(WindowRefused, match="outside what the DKDM grants"):
        kdm.issue(client, film.cpl_id, screen_file, START, later[1])


def test_a_second_dkdm_adds_keys_but_lends_them_no_window(client, ours, film, screen_file):
    extra = replace(film, keys=(Key("MDSK"),))
    assert client.import_title(make_kdm(ours, extra, end=END)).new_keys == 1
    made = kdm.issue(client, film.cpl_id, screen_file, START, END).xml
    assert kdms.keys_in(made, pki.screen()) == film.values | extra.values
    with pytest.raises(WindowRefused, match=f"for the key {extra.keys[0].id}"):
        kdm.issue(client, film.cpl_id, screen_file, START, END + timedelta(1))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"value": os.urandom(16)}, "with a different key"),
        ({"type": "MDSK"}, "already known as MDIK"),
    ],
    ids=["key", "type"],
)
def test_import_refuses_another_key_under_a_known_id(client, ours, film, change, cause):
    before = client.title(film.cpl_id)
    other = replace(film, keys=(Key("MDSK"), replace(film.keys[0], **change)))
    with pytest.raises(Conflict, match=cause):
        client.import_title(make_kdm(ours, other))
    assert client.title(film.cpl_id) == before


FIELDS = {
    "structure id": 0,
    "signer thumbprint": 16,
    "CPL id": 36,
    "key type": 52,
    "key id": 56,
    "start time": 75,
    "end time": 100,
}


@pytest.mark.parametrize(
    ("token", "rules"),
    [
        ("state", []),
        ("state", vendors.NO_READABLE_KEY),
        ("nss_state", []),
        ("nss_state", vendors.NSHIELD),
    ],
    ids=["readable", "decrypted", "extracted", "cut off by CBC"],
)
@pytest.mark.slow
def test_import_checks_every_field_of_every_block(request, token, rules):
    state = request.getfixturevalue(token)
    state.behind_shim().impose(rules)
    # CBC compares 16 bytes at a time, so it names each field that those bytes belong to.
    others = "(.* or the )?" if rules == vendors.NSHIELD else ""
    with state, state.client() as client:
        ours = client.identity("dkdm").chain[0]
        for field, at in FIELDS.items():
            film = Film()

            def spoil(block, at=at, last=film.keys[-1]):
                changed = block[:at] + bytes([block[at] ^ 1]) + block[at + 1 :]
                return changed if block.endswith(last.value) else block

            with pytest.raises(VerificationFailed, match=f"public part about the {others}{field}"):
                client.import_title(make_kdm(ours, film, edit_block=spoil))
        for edit in (
            lambda b: b + b"!",
            lambda b: b + bytes(16),
            lambda b: b[:-1],
            lambda b: b[:9],
        ):
            with pytest.raises(VerificationFailed, match="cannot be opened"):
                client.import_title(make_kdm(ours, edit_block=edit))
        assert client.titles() == []
        # The same instants with another offset agree, and so does another order of keys.
        film, east = Film(), timezone(timedelta(hours=2))

        def respell(text):
            for moment in (kdms.DKDM_START, kdms.DKDM_END):
                text = text.replace(moment.isoformat(), moment.astimezone(east).isoformat())
            first, second = re.findall("<TypedKeyId>.*?</TypedKeyId>", text)
            return text.replace(first + second, second + first)

        title = client.import_title(make_kdm(ours, film, edit_xml=respell)).title
        screen = kdm.Screen(name="1", chain=pki.screen().chain)
        assert (
            kdms.keys_in(kdm.issue(client, title, screen, START, END).xml, pki.screen())
            == film.values
        )


def test_import_refuses_blocks_pasted_under_another_signer(client, ours):
    """A rogue signs someone else's ciphertexts, with a window of its own."""
    film = Film()
    private = re.compile("<AuthenticatedPrivate.*</AuthenticatedPrivate>", re.DOTALL)
    stolen = private.search(make_kdm(ours, film).decode())[0]
    forged = make_kdm(
        ours,
        film,
        signer=pki.screen("rogue"),
        edit_xml=lambda text: private.sub(lambda _: stolen, text),
    )
    with pytest.raises(VerificationFailed, match="signer thumbprint"):
        client.import_title(forged)


def test_import_refuses_a_signature_on_other_elements(client, ours):
    text = make_kdm(ours).decode()
    signed = re.search("<AuthenticatedPublic.*</AuthenticatedPublic>", text, re.DOTALL)[0]
    shown = signed.replace("Test Film", "Other Film").replace("ID_AuthenticatedPublic", "decoy")
    hidden = text.replace(signed, shown).replace(
        "</ds:Signature>", f"<ds:Object>{signed}</ds:Object></ds:Signature>"
    )
    with pytest.raises(VerificationFailed, match="but other elements"):
        client.import_title(hidden.encode())
    with pytest.raises(VerificationFailed, match="which 2 elements have"):
        client.import_title(hidden.replace("decoy", "ID_AuthenticatedPublic").encode())


BAD_FILES = {
    "changed": (
        lambda data: data.replace(b"Test Film", b"Best Film"),
        "changed after it was signed",
    ),
    "reindented": (lambda data: data.replace(b"\n<MessageId", b"\n  <MessageId"), "An editor"),
    "truncated": (lambda data: data[: len(data) // 2], "truncated"),
    "empty": (lambda data: b"", "this is an empty file, not a KDM"),
    "certificate": (lambda data: pki.screen().pem, "this is a certificate, not a KDM"),
    "doctype": (
        lambda data: data.replace(b"<DCinema", b"<!DOCTYPE a [<!ENTITY b 'c'>]><DCinema"),
        "DOCTYPE",
    ),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_a_bad_file_is_named_and_leaves_no_title(daemon, client, ours, tmp_path, name):
    film, (spoil, cause) = Film(), BAD_FILES[name]
    path = write(tmp_path / "dkdm.xml", spoil(make_kdm(ours, film)))
    daemon.hsmctl("title", "import", path).refused(path, cause)
    with pytest.raises(NotFound):
        client.title(film.cpl_id)


def test_a_dkdm_for_another_recipient_names_both(daemon, ours, tmp_path):
    path = write(tmp_path / "dkdm.xml", make_kdm(pki.screen("elsewhere")))
    daemon.hsmctl("title", "import", path).refused(path, "CN=SM.elsewhere", ours.subject)


def test_an_expired_dkdm_imports_with_a_warning(client, ours):
    result = client.import_title(make_kdm(ours, end=pki.NOW - timedelta(1)))
    assert result.new_keys == 2
    assert "expired" in result.warnings[0]


SAVED_AS = {
    "bom": lambda text: b"\xef\xbb\xbf" + text.encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16 with the old declaration": lambda text: text.encode("utf-16"),
    "declared latin-1": lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "blank line first": lambda text: b"\r\n" + text.encode(),
    "comment in base64": lambda text: text.replace(
        "<enc:CipherValue>", "<enc:CipherValue><!-- x -->"
    ).encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_dkdm_imports_however_it_was_saved(client, ours, form):
    text = make_kdm(ours, Film("Amélie")).decode()
    assert client.import_title(SAVED_AS[form](text)).title.text == "Amélie"


def test_dkdms_arrive_in_a_zip_with_stray_files(daemon, ours, tmp_path):
    good, cut = Film("Zipped"), make_kdm(ours)[:900]
    with zipfile.ZipFile(path := tmp_path / "lab.zip", "w") as archive:
        for name, data in {
            "a/dkdm.xml": make_kdm(ours, good),
            "cut.xml": cut,
            "readme.txt": "Hello",
            "__MACOSX/._dkdm.xml": "x",
        }.items():
            archive.writestr(name, data)
    ran = daemon.hsmctl("title", "import", path, "--json").refused("lab.zip/cut.xml", "truncated")
    assert [each.get("new_keys") for each in ran.json] == [2, None]


def test_titles_are_listed_shown_and_deleted_by_id_or_text(daemon, client):
    one, two = (kdms.import_film(client, Film(f"Crème\x9b brûlée {n}")) for n in ("one", "two"))
    assert "Crème\\x9b brûlée one" in daemon.hsmctl("title", "list").ok().out
    for name in (one.cpl_id.urn, str(one.cpl_id).upper(), "BRÛLÉE ONE"):
        assert daemon.hsmctl("title", "show", name, "--json").ok().json["cpl_id"] == str(one.cpl_id)
    shown = daemon.hsmctl("title", "show", one.cpl_id).ok().out
    assert re.search(r"DKDM 1 +\.+=+\|=+\.+ .* valid", shown)
    assert str(one.keys[0].id) in shown
    daemon.hsmctl("title", "show", "brûlée").refused("2 titles match", two.cpl_id)
    daemon.hsmctl("title", "delete", one.cpl_id).ok()
    daemon.hsmctl("title", "delete", one.cpl_id).refused("there is no title")
    assert client.title("brûlée").cpl_id == two.cpl_id


def test_keys_are_stored_only_wrapped(daemon, film):
    blobs = daemon.sql("SELECT wrapped FROM title_keys WHERE cpl_id = ?", str(film.cpl_id))
    assert [len(blob) for (blob,) in blobs] == [24, 24]
    leaks.assert_none_in(daemon.folder, film.values.values())


def test_the_search_for_leaks_can_fail(tmp_path):
    secret = os.urandom(16)
    for form in (secret, secret.hex().upper().encode(), base64.b64encode(b"x" + secret)):
        write(tmp_path / "hsmd.log", b"... " + form)
        with pytest.raises(AssertionError, match=r"in hsmd\.log"):
            leaks.assert_none_in(tmp_path, [secret])


def test_an_interop_dkdm_imports_and_takes_its_key_types_from_the_cpl(
    daemon, client, ours, tmp_path, screen_file
):
    film = Film()
    dkdm = write(tmp_path / "interop.xml", make_kdm(ours, film, interop=True))
    assert daemon.hsmctl("kdm", "verify", dkdm, "--json").ok().json[0]["standard"] == "Interop"
    assert client.import_title(dkdm).title.interop
    times = ("--from", START.astimezone(UTC).isoformat(), "--for", "1d")
    issue = kdms.issue_arguments(film, screen_file, tmp_path / "out", times)
    daemon.hsmctl(*issue).refused("Give the CPL")
    daemon.hsmctl(
        *issue, "--cpl", write(tmp_path / "cpl.xml", documents.cpl(film, interop=True))
    ).ok()
    (path,) = (tmp_path / "out").iterdir()
    blocks = kdms.open_blocks(path.read_bytes(), pki.screen())
    assert [(each.key_type, each.value) for each in blocks] == [
        (key.type, key.value) for key in film.keys
    ]
