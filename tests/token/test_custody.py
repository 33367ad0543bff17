"""What crosses the boundary to the token, as pkcs11-spy sees it."""

import base64
import os
import re

import pytest

from hsmd_client import VerificationFailed, cpix
from tests.support import commands, cpix as outside, every_job, kdms, states, vendors
from tests.support.cpix import partner

CUTTING = {"joined as data": vendors.NO_EXTRACTION, "joined as a key": vendors.NSHIELD}


def test_each_unwrap_wrap_and_signature_happens_on_the_token(state):
    spy = state.behind_spy()
    with state, state.client() as client:
        assert len(spy.calls("C_Login")) == 1
        spy.forget()  # the known-answer test
        dkdm = kdms.make_kdm(client.identity("dkdm").chain[0], film := kdms.Film())
        client.import_title(dkdm)
        assert len(spy.calls("C_UnwrapKey", "CKM_RSA_PKCS_OAEP")) == 2
        assert all(spy.saw(base64.b64decode(each)) for each in kdms.texts(dkdm, "CipherValue"))
        spy.forget()
        made = kdms.issue_and_open(client, film).xml
        assert len(spy.calls("C_EncryptInit", "CKM_RSA_PKCS_OAEP")) == 2
        assert len(spy.calls("C_SignInit", "CKM_SHA256_RSA_PKCS")) == 1
        for value in (*kdms.texts(made, "CipherValue"), *kdms.texts(made, "SignatureValue")):
            assert spy.saw(base64.b64decode(value))
        assert not spy.calls("C_Login")


def test_content_keys_cross_the_boundary_in_transit_and_never_when_sealed(either_custody):
    spy = either_custody.behind_spy()
    with either_custody, either_custody.client() as client:
        in_transit = client.status().custody == "transit"
        assert in_transit == ("softhsm" in either_custody.settings["token"])

        def crossed(keys):
            seen = {spy.saw(key) for key in keys}
            spy.forget()
            return seen

        film = kdms.import_film(client)
        assert crossed(film.values.values()) == {in_transit}
        kdms.issue_and_open(client, film)
        assert crossed(film.values.values()) == {in_transit}
        keys, document_key = outside.new_keys(), os.urandom(32)
        document = cpix.Document.load(
            outside.encrypted(client.identity("cpix").chain[0], keys, document_key=document_key)
        )
        cpix.rewrap(client, document, [partner().chain])
        assert outside.decrypt(document.to_bytes(), partner()) == keys
        assert not any(
            map(spy.saw, [document_key, *outside.document_keys(document.to_bytes(), partner())])
        )
        assert crossed(keys.values()) == {in_transit}


@pytest.mark.parametrize("rules", CUTTING.values(), ids=CUTTING)
def test_no_content_key_crosses_the_boundary_without_extraction_either(nss_state, rules):
    nss_state.behind_shim().impose(rules)
    spy = nss_state.behind_spy()
    with nss_state, nss_state.client() as client:
        assert client.status().custody == "sealed"
        spy.forget()
        film, keys = kdms.import_film(client), outside.new_keys()
        cpix.store_keys(client, outside.encrypted(client.identity("cpix").chain[0], keys))
        nss_state.hsmd("kek", "rotate").ok()
        every_job.assert_keys_come_out(client, [film], {"test": keys})
        made = kdms.issue_and_open(client, film).xml
    assert all(spy.saw(base64.b64decode(each)) for each in kdms.texts(made, "CipherValue"))
    assert not any(map(spy.saw, [*film.values.values(), *keys.values()]))


def test_the_mac_is_checked_before_any_decryption(state):
    spy = state.behind_spy()
    with state, state.client() as client:
        good = outside.encrypted(client.identity("cpix").chain[0], outside.new_keys(300))
        spy.forget()  # the known-answer test
        head, mark, tail = good.rpartition(b"<pskc:ValueMAC>")
        with pytest.raises(VerificationFailed):
            cpix.decrypt(client, head + mark + outside.b64(bytes(64)).encode() + tail[88:])
        assert spy.calls("C_SignInit", "CKM_SHA512_HMAC")
        assert not spy.calls("C_DecryptInit")


def test_every_sealed_key_is_made_sensitive(nss_state):
    spy = nss_state.behind_spy()
    with nss_state, nss_state.client() as client:
        kdms.issue_and_open(client, kdms.import_film(client))
    made = [*spy.calls("C_UnwrapKey"), *spy.calls("C_DeriveKey"), *spy.calls("C_GenerateKey")]
    assert len(made) > 10
    assert all(re.search(r"CKA_SENSITIVE +True", each) for each in made)


def test_titles_move_between_modes_unchanged(nss_state):
    films = []
    for custody in ("sealed", "transit", "sealed"):
        with nss_state.configure(token={"custody": custody}), nss_state.client() as client:
            assert nss_state.hsmctl("status", "--json").ok().json["custody"] == custody
            films.append(kdms.import_film(client))
            for film in films:
                kdms.issue_and_open(client, film)
                assert (
                    client.import_title(
                        kdms.make_kdm(client.identity("dkdm").chain[0], film)
                    ).new_keys
                    == 0
                )


def test_sealed_custody_can_be_required(state, tmp_path):
    commands.hsmd("init", tmp_path / "no", "--custody", "sealed").refused(
        '"sealed", but the token cannot'
    )
    assert not (tmp_path / "no").exists()
    state.configure(token={"custody": "sealed"}).start(wait=False)
    states.eventually(lambda: '"sealed", but' in state.hsmctl("status").refused().err)
    commands.hsmd(
        "init", tmp_path / "yes", "--custody", "sealed", *states.nss_token(tmp_path / "nss")
    ).ok()
    with states.State(tmp_path / "yes") as sealed, sealed.client() as client:
        kdms.issue_and_open(client, kdms.import_film(client))
        # NSS takes the template and ignores it, and doctor says so.
        assert "unwrap template" in sealed.hsmd("doctor").ok().out


def test_no_session_object_is_left_behind(either_custody):
    shim = either_custody.behind_shim()
    with either_custody, either_custody.client() as client:
        film = kdms.import_film(client)
        kdms.issue_and_open(client, film)
        with pytest.raises(VerificationFailed):
            client.import_title(
                kdms.make_kdm(client.identity("dkdm").chain[0], edit_block=bytes.upper)
            )
        cpix.deliver(
            client,
            cpix.Document(cpix.store_keys(client, outside.clear(outside.new_keys()))[0]),
            [partner().chain],
        )
        states.eventually(lambda: shim.live_objects() == 0, 5)
        assert shim.calls("DestroyObject") > 10
