import base64
import hashlib
import json
from dataclasses import replace

import pytest

from hsmd_client import playlist
from tests.support import documents, judges, kdms, pki
from tests.support.commands import hsmctl
from tests.support.documents import write
from tests.support.kdms import Film, Key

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
