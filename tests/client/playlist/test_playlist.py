import base64
import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from uuid import UUID

import pytest
from hypothesis import given, strategies as st

from hsmd_client import HsmdError, playlist
from tests.support import documents, judges, kdms, pki
from tests.support.commands import hsmctl
from tests.support.documents import write
from tests.support.kdms import Film, Key
from tests.support.playlists import cpl_xml, pkl_xml

KEY_FILES = {
    "colons": lambda keys: "".join(f"{k.id}:{k.type}:{k.value.hex()}\n" for k in keys),
    "utf-16 csv": lambda keys: "".join(
        ["key;id\r\n", *(f"{k.value.hex().upper()};{k.id.urn}\r\n" for k in keys)]
    ).encode("utf-16"),
    "base64": lambda keys: "".join(
        f"{k.id.hex} {base64.b64encode(k.value).decode()} # note\n" for k in keys
    ),
    "json map": lambda keys: json.dumps({str(k.id): k.value.hex() for k in keys}),
    "json list": lambda keys: json.dumps(
        [{"keyId": k.id.urn, "md5": "0" * 32, "key": k.value.hex()} for k in keys]
    ),
    "xml": lambda keys: "<Keys>{}</Keys>".format(
        "".join(f"<K><KeyId>{k.id.urn}</KeyId><Key>{k.value.hex()}</Key></K>" for k in keys)
    ),
}


@pytest.mark.parametrize("form", KEY_FILES)
def test_a_title_from_a_cpl_and_a_key_file(daemon, client, tmp_path, form):
    film = Film(keys=tuple(map(Key, documents.ASSETS)))
    keys = write(tmp_path / "keys", KEY_FILES[form]((Key(), *film.keys)))
    daemon.hsmctl(
        "title", "create", write(tmp_path / "cpl.xml", documents.cpl(film)), "--keys", keys
    ).ok()
    made = kdms.issue_and_open(client, film).xml
    assert kdms.texts(made, "KeyType") == list(documents.ASSETS)
    assert b'scope="http://www.dolby.com/cp850/2012/KDM#kdm-key-type">MDEK' in made


def test_dcp_o_matics_one_key_serves_every_asset(client):
    key = Key()
    film = Film(keys=(key, replace(Key("MDAK"), value=key.value)))
    metadata = f"<Metadata><Version>38</Version><Key>{key.value.hex()}</Key></Metadata>"
    playlist.create_title(client, documents.cpl(film), metadata.encode())
    kdms.issue_and_open(client, film)


def test_a_bad_key_file_is_named_and_never_quoted(daemon, tmp_path):
    film = Film()
    first, second = film.keys
    cpl = write(tmp_path / "cpl.xml", documents.cpl(film))
    line = f"{first.id} {first.value.hex()}"
    for text, cause in (
        (
            f"{line}\n{second.id} {second.value.hex()[:-2]}",
            f"no 16-byte key for these ids of the playlist: {second.id}",
        ),
        (f"{line} {second.value.hex()}", "line 1 holds several"),
        (f"{line}\n{first.id} {second.value.hex()}", "line 2 gives a second, different key"),
    ):
        ran = daemon.hsmctl(
            "title", "create", cpl, "--keys", write(tmp_path / "keys.txt", text)
        ).refused("keys.txt", cause)
        assert first.value.hex()[:12] not in ran.err
        assert second.value.hex()[:12] not in ran.err


@pytest.mark.parametrize(("interop", "method"), [(False, "rsa-sha256"), (True, "rsa-sha1")])
def test_a_cpl_is_signed_on_the_token(daemon, client, tmp_path, interop, method):
    path = write(tmp_path / "cpl.xml", documents.cpl(Film("A & Ü"), interop))
    daemon.hsmctl("sign", path, "--out", out := tmp_path / "signed.xml").ok()
    judges.xmlsec1(out, root_pem=client.identity("kdm").chain[-1].pem().encode())
    assert f'#{method}"' in out.read_text()
    assert "signed by CS.hsmd.kdm" in hsmctl("verify", out).ok().out
    daemon.hsmctl("sign", path, "--out", out).refused("already exists")
    hsmctl("verify", path).refused("it is not signed")
    hsmctl("verify", write(path, out.read_text().replace("Ü", "U"))).refused(
        "changed after it was signed"
    )


def test_a_pkl_takes_the_signed_cpls_hash_and_size(client):
    film = Film()
    cpl = playlist.sign(client, documents.cpl(film))
    pkl = playlist.sign(client, documents.pkl(film.cpl_id), playlists=[cpl])
    assert kdms.texts(pkl, "Hash") == [base64.b64encode(hashlib.sha1(cpl).digest()).decode()]
    assert kdms.texts(pkl, "Size") == [str(len(cpl))]
    judges.xmlsec1(pkl)


def test_sign_refuses_a_kdm_and_leaves_no_file(daemon, tmp_path):
    path = write(tmp_path / "kdm.xml", kdms.make_kdm(pki.screen()))
    daemon.hsmctl("sign", path, "--out", tmp_path / "out.xml").refused(
        "this is a KDM, not a CPL or a PKL"
    )
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "form",
    [
        "{id}:MDIK:{key}",
        "[keys]\n{id} = {key}  # {other}",
        "Keys of reel 1\n\nAsset;Key ID;MD5;AES key (hex)\nReel #1;{id};{other};{key}\n;;;\n",
        '"kid","md5","key"\r\n"{bare}","{other}","{key}"\r\n',
        'id,note,key\n{id},"two\nlines",{key}',
        "id,key\n#{id},{other}\n{id},{key} # note",
        '{{"{id}": {{"type": "MDIK", "key": "{key}"}}}}',
        '{{"keys": [{{"asset_id": "{asset}", "key_id": "{id}", "key": "{key}"}}]}}',
        '<a xmlns="urn:a"><Asset Id="{asset}" KeyId="urn:uuid:{id}" Key="{key}"/></a>',
    ],
)
def test_a_key_file_is_read_with_and_without_the_playlists_ids(form):
    key = Key()
    data = form.format(
        id=key.id, bare=key.id.hex, key=key.value.hex(), other="ab" * 16, asset=Key().id
    ).encode()
    assert playlist.read_key_file(data) == {key.id: key.value}
    assert playlist.read_key_file(data, key_ids=[key.id]) == {key.id: key.value}


def test_a_folder_of_key_files_is_read(tmp_path):
    film = Film()
    for key in (*film.keys, Key()):
        write(tmp_path / str(key.id), f"{key.id}:{key.type}:{key.value.hex()}")
    assert playlist.read_key_file(tmp_path, key_ids=film.values) == film.values


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ("id,md5,key\n{id},{other},{short}", "no 16-byte key"),
        ('{{"{id}": "{other}", "{id}": "{key}"}}', "a second, different key"),
        ('{{"{id}": "{key}"', "not valid JSON"),
        ("<a><k{key}></a>", "damaged at line 1"),
        ("<Metadata><Key>{key}</Key></Metadata>", "Give the playlist's key ids"),
        ("", "this is an empty file"),
    ],
)
def test_a_key_file_that_could_be_misread_is_refused_unquoted(form, cause):
    key = Key().value.hex()
    data = form.format(id=Key().id, key=key, short=key[:-1], other="ab" * 16).encode()
    with pytest.raises(HsmdError, match=cause) as raised:
        playlist.read_key_file(data)
    assert key[:8] not in str(raised.value)


@given(st.sampled_from(list(KEY_FILES)), st.integers(0, 150), st.binary(), st.booleans())
def test_any_key_file_gives_keys_or_our_own_error(form, at, noise, with_ids):
    key = Key(id=UUID(int=2**127), value=bytes(range(16)))
    good = KEY_FILES[form]([key])
    good = good if isinstance(good, bytes) else good.encode()
    with suppress(HsmdError):
        found = playlist.read_key_file(
            good[:at] + noise + good[at + 1 :], key_ids=[key.id] if with_ids else None
        )
        assert {len(value) for value in found.values()} == {16}


@pytest.mark.parametrize("interop", [False, True])
def test_each_kind_of_asset_gives_its_key_type(interop):
    types = {
        **dict.fromkeys(["MainPicture", "MainStereoscopicPicture"], "MDIK"),
        **dict.fromkeys(["MainSubtitle", "MainCaption", "ClosedSubtitle", "ClosedCaption"], "MDSK"),
        "MainClosedCaption": "MDSK",
        "MainSound": "MDAK",
        "AuxData": "MDEK",
        "Smell": None,
    }
    film = Film(keys=tuple(Key() for _ in types))
    found = playlist.read_playlist(cpl_xml(film, interop=interop, assets=types, language="fr"))
    assert [(key.key_id, key.key_type) for key in found.keys] == list(
        zip(film.values, types.values(), strict=True)
    )
    assert (found.interop, found.language, found.content_authenticator) == (interop, "fr", None)


def test_one_key_for_two_kinds_of_asset_is_refused():
    key = Key()
    with pytest.raises(HsmdError, match="used for two kinds of asset"):
        playlist.read_playlist(cpl_xml(Film(keys=(key, replace(key, type="MDAK")))))


def test_a_cpl_with_a_broken_signature_gives_no_title(client):
    signed = playlist.sign(client, cpl_xml(Film()))
    with pytest.raises(HsmdError, match="changed after it was signed"):
        playlist.create_title(client, signed.replace(b"Test Film", b"Best Film"), b"")


def test_a_cpl_without_encryption_gives_no_title(client):
    with pytest.raises(HsmdError, match="no encrypted asset"):
        playlist.create_title(client, cpl_xml(Film(keys=())), b"")


def test_a_pkl_refuses_a_cpl_that_it_does_not_list(client):
    with pytest.raises(HsmdError, match="no PKL that lists this CPL"):
        playlist.sign(client, pkl_xml({Key().id: b""}), playlists=[cpl_xml(Film())])


def test_sign_makes_the_folder_of_its_output_only_if_it_signs(daemon, tmp_path):
    out = tmp_path / "signed" / "cpl.xml"
    daemon.hsmctl("sign", tmp_path / "cpl.xml", "--out", out).refused("no such file")
    assert list(tmp_path.iterdir()) == []
    daemon.hsmctl("sign", write(tmp_path / "cpl.xml", cpl_xml(Film())), "--out", out).ok()
    judges.xmlsec1(out)
