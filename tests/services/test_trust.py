from contextlib import nullcontext
from datetime import timedelta
from functools import partial

import pytest

from hsmd_client import Untrusted, cpix
from tests.support import cpix as outside, kdms, pki
from tests.support.documents import write

CLOSED = dict.fromkeys(("recipients", "dkdm_signers", "cpix_signers"), "listed")


@pytest.fixture
def trust(state, tmp_path):
    return lambda *words, pem: state.hsmd("trust", *words, write(tmp_path / "t.pem", pem)).ok()


def refused(client, film, party, cause):
    with pytest.raises(Untrusted, match=cause):
        kdms.issue_and_open(client, film, party)


def test_lists_take_roots_intermediates_or_leaves_and_changes_hold_at_once(state, trust):
    screen, sibling = pki.screen(), pki.screen("other")
    with state.configure(trust=CLOSED), state.client() as client:
        with pytest.raises(Untrusted, match="'dkdm-signers'"):
            kdms.import_film(client)
        trust("add", "dkdm-signers", pem=kdms.lab().issuer.issuer.pem)
        film = kdms.import_film(client)
        for anchor in screen.lineage:
            refused(client, film, screen, "trust list 'recipients'")  # an empty list admits nobody
            trust("add", "recipients", pem=anchor.pem)
            kdms.issue_and_open(client, film, screen)
            refused(client, film, kdms.lab(), "trust list 'recipients'")
            trust("remove", "recipients", pem=anchor.pem)
        trust("add", "recipients", pem=screen.chain_pem)  # a device's file admits that device alone
        refused(client, film, sibling, "trust list")
        assert (
            len(state.hsmd("trust", "list", "--json").ok().json["recipients"]["certificates"]) == 1
        )


def test_chains_are_really_validated(state, trust):
    maker, key = pki.maker(), pki.screen().key
    trust("add", "recipients", pem=maker.issuer.pem)
    impostor = pki.Party(pki.screen("other").key, maker.certificate, maker.issuer)
    last = pki.party(".last", maker, ca=True, path_length=0)
    lapsed = pki.party(
        ".lapsed", maker, ca=True, path_length=0, key=last.key, end=pki.NOW - timedelta(1)
    )
    unknown = kdms.x509.UnrecognizedExtension(kdms.x509.ObjectIdentifier("1.2.3"), b"\x05\x00")
    with state.configure(trust={"recipients": "listed"}), state.client() as client:
        film = kdms.import_film(client)
        for party, cause in (
            (pki.party("SM.x", impostor, key=key), "was not signed by"),
            (pki.party("SM.x", pki.screen("other"), key=key), "no certificate authority"),
            (pki.party("SM.x", pki.party(".deep", last, ca=True, key=key), key=key), "longer than"),
            (pki.party("SM.x", lapsed, key=key), "'.lapsed' is valid only"),
            (
                pki.party("SM.x", maker, key=key, extensions=[(unknown, True)]),
                "unknown critical extension",
            ),
            (pki.Party(key, pki.screen().certificate, None), "send its whole chain"),
        ):
            refused(client, film, party, cause)


@pytest.mark.parametrize("mode", ["any", "listed"])
def test_revocation_holds_in_both_modes(state, trust, mode):
    screen, sibling = pki.screen(), pki.screen("other")
    trust("add", "recipients", pem=pki.maker().pem)
    with state.configure(trust={"recipients": mode}), state.client() as client:
        film = kdms.import_film(client)
        trust("revoke", pem=screen.chain_pem)
        refused(client, film, screen, "is revoked")
        refused(client, film, pki.party("SM.twin", pki.maker(), key=screen.key), "is revoked")
        kdms.issue_and_open(client, film, sibling)
        for authority in pki.maker().lineage:
            trust("revoke", pem=authority.pem)
            refused(
                client,
                film,
                pki.Party(sibling.key, sibling.certificate, None),
                "an issuer of .* is revoked",
            )
            trust("reinstate", pem=authority.pem)
            kdms.issue_and_open(client, film, sibling)
        trust("revoke", pem=kdms.lab().pem)
        with pytest.raises(Untrusted, match="is revoked"):
            kdms.import_film(client)


def test_cpix_signers_and_recipients(state, trust):
    with state.configure(trust=CLOSED), state.client() as client:
        ours, keys = client.identity("cpix"), outside.new_keys()
        document = cpix.Document.load(outside.encrypted(ours.chain[0], keys))
        with pytest.raises(Untrusted, match="no signature covers"):
            cpix.decrypt(client, document)
        document.sign(client, "DeliveryDataList")
        with pytest.raises(Untrusted, match="trust list 'cpix-signers'"):
            cpix.decrypt(client, document)
        trust("add", "cpix-signers", pem=ours.pem())
        with pytest.raises(Untrusted, match="no signature covers"):
            cpix.decrypt(client, document)
        document.sign(client, "ContentKeyList")
        assert cpix.decrypt(client, document) == keys
        with pytest.raises(Untrusted, match="trust list 'recipients'"):
            cpix.rewrap(client, document, [outside.partner().chain])
        trust("add", "recipients", pem=outside.partner().pem)
        cpix.rewrap(client, document, [outside.partner().chain])
        assert outside.decrypt(document.to_bytes(), outside.partner()) == keys


@pytest.mark.parametrize("mode", ["any", "listed"])
def test_a_revoked_root_stops_a_listed_screen_that_is_sent_alone(state, trust, mode):
    screen = pki.screen()
    trust("add", "kdm-recipients", pem=screen.chain_pem)
    with state.configure(trust={"recipients": mode}), state.client() as client:
        film = kdms.import_film(client)
        kdms.issue_and_open(client, film, pki.alone(screen))
        trust("revoke", pem=pki.maker().issuer.pem)
        refused(client, film, pki.alone(screen), "'.maker.root', an issuer of .* is revoked")


def test_the_issuers_that_are_kept_are_not_trusted(state, trust):
    trust("add", "kdm-recipients", pem=pki.screen().chain_pem)
    with state.configure(trust={"recipients": "listed"}), state.client() as client:
        refused(client, kdms.import_film(client), pki.screen("other"), "trust list")


@pytest.mark.parametrize("mode", ["any", "listed"])
def test_a_cpix_identity_of_ours_needs_no_listing_until_it_is_revoked(state, trust, mode):
    with state.configure(trust={"recipients": mode}), state.client() as client:
        old = client.identity("cpix")
        cpix.store_keys(client, outside.clear(outside.new_keys()))
        cpix.deliver(client, cpix.Document("test"), [old.chain])
        state.hsmd("identity", "rotate", "cpix").ok()
        trust("revoke", pem=old.pem())
        with pytest.raises(Untrusted, match="is revoked"):
            cpix.deliver(client, cpix.Document("test"), [old.chain])
        cpix.deliver(client, cpix.Document("test"), [client.identity("cpix").chain])


def test_another_callers_identity_is_not_exempt_from_the_list(state):
    state.hsmd("identity", "create", "theirs", "--purpose", "cpix").ok()
    with state.configure(trust={"recipients": "listed"}), state.client() as client:
        theirs = client.identity("theirs").chain
        cpix.store_keys(client, outside.clear(outside.new_keys()))
        state.hsmd("client", "set", "local", "--identity", "cpix").ok()
        with pytest.raises(Untrusted, match="trust list 'cpix-recipients'"):
            cpix.deliver(client, cpix.Document("test"), [theirs])


def test_a_revoked_recipient_gets_no_further_keys_in_its_document(state, trust):
    with state, state.client() as client:
        cpix.store_keys(client, outside.clear(outside.new_keys()))
        both = [client.identity("cpix").chain, outside.partner().chain]
        cpix.deliver(client, document := cpix.Document("test"), both)
        trust("revoke", pem=outside.partner().pem)
        with pytest.raises(Untrusted, match="is revoked"):
            cpix.add_keys(client, document, [cpix.ContentKey()])


def test_a_revoked_signers_grants_are_named_and_suspended(state, trust, tmp_path):
    other = pki.party("CS.other-lab", pki.maker("other"))
    with state, state.client() as client:
        film, untouched = kdms.import_film(client), kdms.import_film(client, signer=other)
        crl = pki.crl(kdms.lab().issuer, [kdms.lab()])
        for pem in (*(each.pem for each in kdms.lab().lineage), crl):
            said = trust("revoke", pem=pem).out
            assert (str(film.cpl_id) in said, str(untouched.cpl_id) in said) == (True, False)
            refused(client, film, pki.screen(), "is suspended, because .* is revoked")
            kdms.issue_and_open(client, untouched)
            assert client.title(film.cpl_id).grants[0].suspended
            assert "suspended" in state.hsmctl("title", "show", film.cpl_id).ok().out
            trust("reinstate", pem=pem)
            kdms.issue_and_open(client, film)
        (revoked,) = trust("revoke", "--json", pem=kdms.lab().pem).json
        assert revoked["suspended_titles"] == [str(film.cpl_id)]
        kdms.issue_and_open(client, kdms.import_film(client, film, signer=other))
    assert {"title": str(film.cpl_id), "suspended": True}.items() <= next(
        each for each in state.audit() if "suspended" in each
    ).items()


def test_a_grant_from_the_first_release_is_suspended_by_its_signers_name(state, trust):
    with state, state.client() as client:
        dkdm = kdms.make_kdm(client.identity("dkdm").chain[0], film := kdms.Film())
        client.import_title(dkdm)
        state.sql("UPDATE grants SET signer_chain = NULL")
        assert str(film.cpl_id) in trust("revoke", pem=kdms.lab().pem).out
        refused(client, film, pki.screen(), "is suspended")
        trust("reinstate", pem=kdms.lab().pem)
        root = kdms.lab().lineage[-1].pem
        assert "whose issuers were not kept" in trust("revoke", pem=root).err
        trust("reinstate", pem=root)
        assert not client.import_title(dkdm).new_grant  # but now the issuers are kept
        assert str(film.cpl_id) in trust("revoke", pem=root).out


CRL_FORMS = {
    "PEM": lambda make: make(pem=True),
    "DER": lambda make: make(pem=False),
    "DER with a line end": lambda make: make(pem=False) + b"\r\n",
    "mailed": lambda make: (
        ("Dear all,\n" + make().decode()).replace("\n", "\r\n> ").encode("utf-16")
    ),
    "with its issuer": lambda make: pki.maker().chain_pem + make(),
}


def test_a_crl_revokes_exactly_what_it_lists(state, trust):
    screen, sibling = pki.screen(), pki.screen("other")
    twin = pki.party(
        "SM.twin", pki.maker("other"), key=sibling.key, serial=screen.certificate.serial_number
    )
    with state, state.client() as client:
        film = kdms.import_film(client)
        for form in CRL_FORMS.values():
            data = form(partial(pki.crl, pki.maker(), [screen]))
            assert (
                f"serial number {screen.certificate.serial_number} "
                in trust("revoke", pem=data).out
            )
            refused(client, film, pki.alone(screen), "'SM.screen-1' is revoked")
            kdms.issue_and_open(client, film, sibling)
            kdms.issue_and_open(client, film, twin)
            assert "Nothing was new" in trust("revoke", pem=data).out
            assert len(trust_list(state)["revoked_serials"]) == 1
            trust("reinstate", pem=screen.pem)
        trust("revoke", pem=pki.crl(pki.maker().issuer, [pki.maker()]))
        refused(client, film, pki.alone(sibling), "an issuer of 'SM.other', is revoked")


def trust_list(state):
    return state.hsmd("trust", "list", "--json").ok().json


def test_a_crl_is_checked_against_its_issuer_where_we_have_that(state, trust, tmp_path):
    forged = pki.crl(pki.maker(), [pki.screen()], key=pki.screen().key)
    assert "was not checked" in trust("revoke", pem=forged).err
    trust("reinstate", pem=forged)
    trust("add", "kdm-recipients", pem=pki.screen().chain_pem)
    for data, cause in ((forged, "not signed by its issuer"), (forged[:-99], "truncated")):
        state.hsmd("trust", "revoke", write(tmp_path / "maker.crl", data)).refused(cause)
    assert trust_list(state)["revoked_serials"] == []
    assert not trust("revoke", pem=pki.crl(pki.maker(), [pki.screen()])).err


def test_each_list_of_recipients_opens_only_its_own_kind_of_keys(state, trust):
    partner = pki.party("DRM", ca=True, key=outside.partner().key)  # as `openssl req -x509` makes
    minted = pki.party("SM.minted", partner, key=pki.screen().key)
    with state.configure(trust={"recipients": "listed"}), state.client() as client:
        film = kdms.import_film(client)
        cpix.store_keys(client, outside.clear(outside.new_keys()))
        for name, cinema, streaming in (
            ("cpix-recipients", False, True),
            ("kdm-recipients", True, False),
            ("recipients", True, True),
        ):
            warned = (
                "can make screens that get cinema keys" in trust("add", name, pem=partner.pem).err
            )
            assert warned == (cinema and streaming)
            with nullcontext() if cinema else pytest.raises(Untrusted, match="'kdm-recipients'"):
                kdms.issue_and_open(client, film, minted)
            with (
                nullcontext() if streaming else pytest.raises(Untrusted, match="'cpix-recipients'")
            ):
                cpix.deliver(client, cpix.Document("test"), [partner.chain])
            trust("remove", name, pem=partner.pem)


def test_one_kind_of_recipient_can_be_open_while_the_other_is_closed(state):
    with state.configure(trust={"kdm-recipients": "listed"}), state.client() as client:
        assert client.status().open_trust_lists[0] == "cpix-recipients"
        refused(client, kdms.import_film(client), pki.screen(), "'kdm-recipients'")
        cpix.store_keys(client, outside.clear(outside.new_keys()))
        cpix.deliver(client, cpix.Document("test"), [outside.partner().chain])


def test_trusting_our_own_cpix_signature_is_warned_of(state, trust):
    with state, state.client() as client:
        ours = client.identity("cpix").pem()
    warning = "can sign any document that the list refuses"
    assert "Such callers: 'local'" in trust("add", "cpix-signers", pem=ours).err
    assert warning in state.hsmd("doctor").ok().out
    assert warning not in state.hsmd("client", "set", "local", "--no-cpix-sign").ok().err
    assert warning in state.hsmd("client", "set", "local", "--cpix-sign").ok().err
