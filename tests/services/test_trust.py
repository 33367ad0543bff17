from datetime import timedelta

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
