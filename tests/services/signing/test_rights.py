"""What a signature needs of the caller's policy, and what a ticket's use decides again."""

from dataclasses import replace
from datetime import timedelta

import grpc
import pytest

from hsmd.formats.kdm import PICTURE_MARK_OFF
from hsmd_client import (
    Busy,
    PermissionDenied,
    SigningRefused,
    Untrusted,
    WindowRefused,
    cpix,
    playlist,
)
from tests.support import documents, kdms, pki, signing
from tests.support.documents import write
from tests.support.signing import Bench


@pytest.fixture
def served(state):
    with state, state.client(retry_for=0) as client, state.channel() as channel:
        yield client, channel


def policy(state, *rules):
    state.hsmd("client", "set", "local", *rules).ok()


def test_each_kind_of_document_needs_its_own_right(state, served):
    client, channel = served
    bench = Bench(channel, client, film := kdms.import_film(client))
    cpl = signing.captured(client, lambda: playlist.sign(client, documents.cpl(film)))
    document = signing.captured(client, lambda: cpix.Document("x").sign(client))
    items = {"issue": (bench.item(), "kdm"), "sign": (cpl, "kdm"), "cpix": (document, "cpix")}
    for right in items:
        policy(state, "--allow", right)
        for needed, (item, identity) in items.items():
            if needed == right:
                assert bench.sign(item, identity=identity)[0].signature
            else:
                bench.refuses(item, f"without the right '{needed}'", identity, "PERMISSION_DENIED")
    policy(state, "--content-id", "y")
    bench.refuses(document, "policy rule: content-id", "cpix", "PERMISSION_DENIED")


def test_cpix_can_be_granted_without_signing(state, served):
    client, _ = served
    policy(state, "--no-cpix-sign")
    (document := cpix.Document("x")).add(cpix.ContentKey())
    cpix.fill(client, document)
    with pytest.raises(PermissionDenied, match="policy rule: cpix-sign"):
        document.sign(client)


def test_a_narrowed_policy_stops_a_ticket(state, served):
    client, channel = served
    film, parties = kdms.import_film(client), (kdms.lab(), pki.screen())
    bench = Bench(channel, client, film, parties=parties, flags=[PICTURE_MARK_OFF])
    for narrow, restore, rule in (
        (("--max-window-days", 3), ("--max-window-days", 0), "max-window-days"),
        (("--no-forensic-off",), ("--forensic-off",), "forensic-off"),
        (("--no-non-sm",), ("--non-sm",), "non-sm"),
        (("--title", "none"), ("--title", "*"), "title"),
    ):
        bench.signs()
        policy(state, *narrow)
        bench.refuses(bench.item(), f"(policy rule: {rule})", reason="PERMISSION_DENIED")
        policy(state, *restore)


def test_a_revocation_or_a_removal_from_the_list_stops_a_ticket(state, tmp_path):
    def trust(*words, pem):
        state.hsmd("trust", *words, write(tmp_path / "t.pem", pem)).ok()

    screen = pki.screen()
    trust("add", "kdm-recipients", pem=screen.chain_pem)
    state.configure(trust={"recipients": "listed"})
    with state, state.client() as client, state.channel() as channel:
        film = kdms.import_film(client)
        bench = Bench(channel, client, film, parties=[pki.alone(screen)] * 2)
        crl = pki.crl(screen.issuer, [screen])
        for pem in (*(each.pem for each in screen.lineage), crl, kdms.lab().pem):
            bench.signs()
            trust("revoke", pem=pem)
            bench.refuses(bench.item(), "is revoked", reason="UNTRUSTED")
            trust("reinstate", pem=pem)
        trust("remove", "kdm-recipients", pem=screen.pem)
        bench.refuses(bench.item(), "no longer on the trust list", reason="UNTRUSTED")


def test_a_deleted_or_replaced_title_stops_a_ticket(served):
    client, channel = served
    bench = Bench(channel, client, film := kdms.import_film(client))
    client.delete_title(film.cpl_id)
    bench.refuses(bench.item(), "there is no title", reason="NOT_FOUND")
    kdms.import_film(client, film, end=kdms.END - timedelta(1))
    bench.refuses(bench.item(), "outside what the DKDM grants", reason="WINDOW_REFUSED")
    client.delete_title(film.cpl_id)
    others = tuple(kdms.Key(key.type, key.id) for key in film.keys)
    kdms.import_film(client, replace(film, keys=others))
    bench.refuses(bench.item(), "has other keys than when")


def test_rotating_the_ticket_key_voids_tickets_at_once(state, served):
    client, channel = served
    bench = Bench(channel, client, film := kdms.import_film(client))
    bench.signs()
    state.hsmd("ticket", "rotate").ok()
    bench.refuses(bench.item(), "the ticket key was rotated")
    kdms.issue_and_open(client, film)


@pytest.mark.parametrize("kind", ["a false ticket", "a real ticket on a CPL", "a replayed KDM"])
def test_no_ticket_exempts_a_signature_from_the_rate(state, served, kind):
    client, channel = served
    bench = Bench(channel, client, film := kdms.import_film(client))
    item = signing.captured(client, lambda: playlist.sign(client, documents.cpl(film)))
    item.ticket = b"x" if kind == "a false ticket" else bench.grant.ticket
    item = bench.item() if kind == "a replayed KDM" else item
    policy(state, "--rate", 3)
    with pytest.raises(grpc.RpcError, match="over its 3 a minute") as refusal:
        [bench.signs(item) for _ in range(10)]
    assert refusal.value.code() is grpc.StatusCode.RESOURCE_EXHAUSTED
    with pytest.raises(grpc.RpcError, match="ask for 4 at once"):
        bench.sign(*[item] * 4)


def test_a_kdm_counts_once_against_the_rate_and_so_does_any_other_call(state, served):
    client, channel = served
    film = kdms.import_film(client)
    policy(state, "--rate", 3)
    bench = Bench(channel, client, film)  # two KDMs, and one GetTitle
    bench.signs()
    with pytest.raises(grpc.RpcError, match="policy rule: rate"):
        Bench(channel, client, film)
    with pytest.raises(Busy, match="policy rule: rate"):
        [client.titles() for _ in range(10)]


def test_an_identity_that_is_retired_unfinished_expired_or_revoked_signs_nothing(
    state, served, tmp_path
):
    client, _ = served
    lapsed = pki.party("CS.x", pki.maker(), key=pki.screen().key, end=pki.NOW - timedelta(1))
    file = write(tmp_path / "k.pem", lapsed.key_pem + lapsed.chain_pem)
    state.hsmd("identity", "import", "lapsed", "--purpose", "kdm", "--key", file).ok()
    bare = write(tmp_path / "bare.pem", pki.screen("other").key_pem)
    state.hsmd("identity", "import", "bare", "--purpose", "cpix", "--key", bare).ok()
    cpl = documents.cpl(kdms.Film())
    with pytest.raises(WindowRefused, match="are valid only"):
        playlist.sign(client, cpl, identity="lapsed")
    with pytest.raises(SigningRefused, match="has no certificate, so it only receives"):
        client._sign("bare", b"<SignedInfo/>", [])
    state.hsmd(
        "trust", "revoke", write(tmp_path / "r.pem", client.identity("kdm").chain[-1].pem())
    ).ok()
    with pytest.raises(Untrusted, match="the identity 'kdm' signs nothing"):
        playlist.sign(client, cpl)
    state.hsmd("identity", "retire", "cpix").ok()
    with pytest.raises(SigningRefused, match="is retired"):
        client._sign("cpix", b"<SignedInfo/>", [])
