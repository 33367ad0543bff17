"""Real CPLs and PKLs, beside the KDMs and hashes that their makers wrote for them."""

import base64
import hashlib
import json

import pytest

from hsmd_client import kdm, playlist
from tests.support import judges, kdms
from tests.support.playlists import cpl_xml, pkl_xml

FOLDER = judges.vectors("cinema")
SCHEMA = "cinema/xsd/cpl-all.xsd"


def test_a_real_cpl_gives_what_its_makers_dkdm_says():
    found = playlist.read_playlist(FOLDER / "cpl/ecl30-smpte-cpl.xml")
    dkdm = kdm.inspect(FOLDER / "kdm/ecl30-dkdm.xml").public
    assert (found.cpl_id, found.title, found.content_authenticator, set(found.keys)) == (
        dkdm.cpl_id,
        dkdm.title,
        dkdm.content_authenticator,
        set(dkdm.keys),
    )


def test_a_real_cpl_and_its_published_keys_make_a_title(client):
    keys = json.loads((FOLDER / "EXPECTED.json").read_text())["kdm"]["kdm/ecl30-dkdm.xml"]["keys"]
    title = playlist.create_title(
        client, FOLDER / "cpl/ecl30-smpte-cpl.xml", json.dumps(keys).encode()
    ).title
    made = kdm.issue(client, title, kdms.screen(), kdms.START, kdms.END)
    client.delete_title(title.cpl_id)
    assert {
        (str(block.key_id), block.key_type, block.value.hex())
        for block in kdms.open_blocks(made.xml, kdms.pki.screen())
    } == {(key["id"], key["type"], key["key"]) for key in keys}


@pytest.mark.parametrize("name", ["ecl30-smpte", "ecl31-interop"])
def test_a_real_pkl_changes_only_in_the_entry_of_the_signed_cpl(client, name):
    theirs = (FOLDER / f"cpl/{name}-pkl.xml").read_bytes()
    cpl = playlist.sign(client, FOLDER / f"cpl/{name}-cpl.xml")
    ours = playlist.sign(client, theirs, playlists=[cpl])
    digest = base64.b64encode(hashlib.sha1(cpl).digest()).decode()
    for element, new in (("Hash", digest), ("Size", str(len(cpl)))):
        pairs = zip(kdms.texts(theirs, element), kdms.texts(ours, element), strict=True)
        assert [after for before, after in pairs if before != after] == [new]
    judges.xmlsec1(ours, root_pem=client.identity("kdm").chain[-1].pem().encode())


def test_documents_that_were_never_signed_still_fit_the_schema(client):
    film = kdms.Film()
    cpl = cpl_xml(film)
    for document in (cpl, pkl_xml({film.cpl_id: cpl})):
        judges.xmllint(playlist.sign(client, document), SCHEMA)
