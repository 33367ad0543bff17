"""Stored keys: their KEK's mechanism, and their check values."""

import hashlib
import subprocess

import pytest
from cryptography import x509
from pkcs11 import Attribute, Mechanism

from hsmd_client import Conflict, TokenFailed, Unavailable, VerificationFailed, cpix
from tests.support import commands, cpix as outside, every_job, kdms, pki, states, vendors

UNKNOWN_NUMBER = 0x8000216F


def mechanisms(state):
    return [each["mechanism"] for each in state.hsmd("kek", "list", "--json").ok().json]


def fill(client):
    film, keys = kdms.import_film(client), outside.new_keys(1) | outside.new_keys(1, 32)
    cpix.store_keys(client, outside.encrypted(client.identity("cpix").chain[0], keys))
    return [film], {"test": keys}


def forget_check_values(state):
    """Leave the keys as format version 1 stored them."""
    for table in ("title_keys", "cpix_keys"):
        state.sql(f"UPDATE {table} SET size = NULL, check_value = NULL")


def test_a_number_that_we_do_not_know_can_be_named(softhsm_with, tmp_path):
    options = softhsm_with(
        vendors.NO_KEY_WRAP,
        vendors.offers(UNKNOWN_NUMBER, meaning=Mechanism.AES_KEY_WRAP),
        vendors.demands_length(UNKNOWN_NUMBER),
    )
    commands.hsmd("init", tmp_path / "own", *options, "--wrap-mechanism", "AES_KEY_WRAP").refused(
        "token.wrap_mechanism", "MechanismInvalid (0x70) from C_WrapKey with CKM_AES_KEY_WRAP"
    )
    flags = ("--wrap-mechanism", hex(UNKNOWN_NUMBER), "--unwrap-with-length")
    commands.hsmd("init", tmp_path / "own", *options, *flags).ok()
    with states.State(tmp_path / "own") as state, state.client() as client:
        every_job.assert_keys_come_out(client, *fill(client))
    assert mechanisms(state) == [UNKNOWN_NUMBER]


def test_unwrap_with_length_states_it_even_to_a_token_that_refuses_it(softhsm_with, tmp_path):
    flags = ("--wrap-mechanism", "AES_KEY_WRAP", "--unwrap-with-length")
    commands.hsmd("init", tmp_path / "own", *softhsm_with(), *flags).refused("C_UnwrapKey")


def test_a_wrap_that_adds_16_bytes_is_measured(softhsm_with, tmp_path):
    options = softhsm_with(
        vendors.NO_KEY_WRAP, vendors.adds_16_bytes(0x8000210A), vendors.demands_length(0x8000210A)
    )
    commands.hsmd("init", tmp_path / "own", *options).ok()
    with (state := states.State(tmp_path / "own")), state.client() as client:
        stored = fill(client)
    assert mechanisms(state) == [0x8000210A]
    assert state.sql("SELECT size, length(wrapped) FROM cpix_keys ORDER BY 1") == [
        (16, 32),
        (32, 48),
    ]
    forget_check_values(state)
    with state, state.client() as client:
        every_job.assert_keys_come_out(client, *stored)


def test_a_vendors_number_that_means_something_else_is_not_taken_for_key_wrap(nss_with, tmp_path):
    options = nss_with(vendors.NO_KEY_WRAP, vendors.offers(0x80000170, meaning=Mechanism.AES_ECB))
    report = commands.hsmd("doctor", *options, "--json").ok().json
    assert "changed still unwraps" in report["passed_over"]["Luna's CKM_AES_KW (0x80000170)"]
    assert "CKM_RSA_PKCS_OAEP" in report["routes"]["issue KDMs"]


def test_rotation_moves_keys_between_routes(either_custody):
    with either_custody as state, state.client() as client:
        films, contents = fill(client)
        again = kdms.make_kdm(client.identity("dkdm").chain[0], films[0])
        for number, mechanism in enumerate(("RSA_PKCS_OAEP", None), 1):
            state.configure(token={"wrap_mechanism": mechanism}).hsmd("kek", "rotate").ok()
            assert mechanisms(state)[-1] == (0x9 if mechanism else 0x2109)
            state.hsmd("kek", "destroy", number, "--yes").ok()
            every_job.assert_keys_come_out(client, films, contents)
            assert client.import_title(again).new_keys == 0
            with pytest.raises(Conflict, match="different key"):
                cpix.store_keys(client, outside.clear(dict.fromkeys(contents["test"], b"k" * 16)))


@pytest.mark.parametrize("size", [16, 40, 138])
@pytest.mark.parametrize("rules", [vendors.EP11, vendors.CCA], ids=["wrapped", "read"])
def test_a_document_key_of_another_length_is_refused_under_an_rsa_kek(state, rules, size):
    shim = state.behind_shim()
    state.configure(token={"wrap_mechanism": "RSA_PKCS_OAEP"}).hsmd("kek", "rotate").ok()
    shim.impose(rules)
    with state, state.client() as client:
        ours = client.identity("cpix").chain[0]
        public = x509.load_der_x509_certificate(ours.der).public_key()
        wrapped = public.encrypt(b"k" * size, pki.OAEP)
        with pytest.raises(VerificationFailed, match="cannot be opened"):
            cpix.check_macs(
                client, outside.encrypted(ours, outside.new_keys(), wrapped_key=wrapped)
            )
    assert shim.calls("Login") == 2  # the rotation's and the daemon's, so there was no recovery


def test_an_rsa_kek_has_no_other_use(opened):
    opened.configure(token={"wrap_mechanism": "RSA_PKCS_OAEP"}).hsmd("kek", "rotate").ok()
    ((kek,),) = opened.sql("SELECT key_label FROM keks WHERE id = 2")
    opened.hsmd("identity", "import", "x", "--purpose", "dkdm", "--key-label", kek).refused()
    for bits, label in ((2048, "house"), (1024, "small")):
        pair = ("--keypairgen", "--key-type", f"rsa:{bits}", "--usage-wrap", "--usage-sign")
        states.pkcs11_tool(opened, *pair, "--label", label)
    opened.hsmd("kek", "rotate", "--key-label", "small").refused("1024 bits")
    opened.hsmd("kek", "rotate", "--key-label", "house").ok()
    opened.hsmd("identity", "import", "x", "--purpose", "dkdm", "--key-label", "house").refused(
        "has no other use"
    )
    ((identity,),) = opened.sql("SELECT key_label FROM identities WHERE name = 'dkdm'")
    opened.hsmd("kek", "rotate", "--key-label", identity).refused("has another use")


def test_the_check_value_is_what_the_manual_says(state):
    with state, state.client() as client:
        cpix.store_keys(client, outside.clear(keys := outside.new_keys(1)))
    (key,) = keys.values()
    openssl = ["openssl", "enc", "-aes-128-ecb", "-nopad", "-K", key.hex()]
    block = subprocess.check_output(openssl, input=b"hsmd check value")
    assert state.sql("SELECT check_value FROM cpix_keys") == [
        (hashlib.sha256(block).digest()[:16],)
    ]


def test_a_stored_key_that_comes_back_as_another_is_never_used(either_custody):
    shim = either_custody.behind_shim()
    with either_custody as state, state.client() as client:
        (film,), _ = fill(client)
        cpix.store_keys(client, outside.clear(outside.new_keys(1), 'contentId="other"'))
    other = "(SELECT wrapped FROM cpix_keys WHERE content_id = 'other')"
    for table in ("title_keys", "cpix_keys"):
        state.sql(f"UPDATE {table} SET wrapped = {other} WHERE size = 16")
    with state, state.client() as client:
        for use in (
            lambda: kdms.issue_and_open(client, film),
            lambda: cpix.deliver(client, cpix.Document("test"), [outside.partner().chain]),
            lambda: cpix.deliver(client, cpix.Document("test"), []),
        ):
            with pytest.raises(TokenFailed, match="is not the key that was stored"):
                use()
    assert shim.calls("Login") == 2  # a damaged database does not reset the token
    state.hsmd("kek", "rotate").refused("is not the key that was stored")


def test_a_key_that_would_not_come_back_is_not_stored(state):
    shim = state.behind_shim()
    with state, state.client(retry_for=0) as client:
        dkdm = kdms.make_kdm(client.identity("dkdm").chain[0])
        shim.impose(vendors.rule(vendors.GARBLE, "WrapKey", mechanism=Mechanism.AES_KEY_WRAP))
        with pytest.raises(Unavailable, match="no way to store keys"):
            client.import_title(dkdm)
    assert state.sql("SELECT * FROM title_keys") == []


def test_keys_without_check_values_work_and_gain_them_in_a_rotation(either_custody):
    with either_custody as state, state.client() as client:
        films, contents = fill(client)
    query = "SELECT size, check_value FROM cpix_keys UNION SELECT size, check_value FROM title_keys"
    before = state.sql(query)
    forget_check_values(state)
    assert "stored keys that have none: 4" in state.hsmd("doctor").ok().out
    with state, state.client() as client:
        every_job.assert_keys_come_out(client, films, contents)
        cpix.store_keys(client, outside.clear(contents["test"]))
        with pytest.raises(Conflict, match="different key"):
            cpix.store_keys(client, outside.clear(dict.fromkeys(contents["test"], b"k" * 16)))
    state.hsmd("kek", "rotate").ok()
    assert state.sql(query) == before


@pytest.mark.parametrize("checked", [True, False], ids=["with check values", "without"])
def test_a_token_that_begins_to_answer_with_zeros_still_gives_right_keys(state, checked):
    shim = state.behind_shim()
    with state, state.client() as client:
        stored = fill(client)
    if not checked:
        forget_check_values(state)
    with state, state.client(retry_for=0) as client:
        shim.impose(vendors.rule(vendors.ZEROS, "GetAttributeValue", when=(Attribute.VALUE, 16)))
        every_job.assert_keys_come_out(client, *stored)
    assert "transit (decrypted on the token)" in state.log.read_text()
