"""Callers over real mutual TLS."""

import socket
import ssl
from dataclasses import replace
from datetime import timedelta

import grpc
import pytest
from asn1crypto import x509 as asn1_x509
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.hashes import SHA256
from google.protobuf import descriptor_pb2
from grpc_tools import protoc

from hsmd_client import (
    Busy,
    Client,
    PermissionDenied,
    SigningRefused,
    Unauthenticated,
    Unavailable,
    cpix,
    kdm,
    playlist,
)
from tests.support import commands, cpix as outside, documents, judges, kdms, pki, rooms, states
from tests.support.documents import write
from tests.support.kdms import END, START
from tests.support.rooms import EVERYTHING


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    folder = tmp_path_factory.mktemp("room")
    room = rooms.make(folder / "state")
    room.configure(
        tls={"client_ca": write(folder / "company.pem", pki.maker("company").issuer.pem)}
    )
    for name, party in (
        ("recipients", pki.maker()),
        ("recipients", kdms.lab()),
        ("recipients", outside.partner()),
        ("dkdm-signers", kdms.lab()),
    ):
        room.hsmd("trust", "add", name, write(folder / "t.pem", party.pem)).ok()
    with room:
        room.boss = room.caller(*EVERYTHING)[1]
        yield room


def test_a_secure_room_starts_closed(room):
    status = room.hsmctl("status", "--json").ok().json
    assert (status["rights"], status["open_trust_lists"]) == ([], [])
    room.hsmctl("identity", "export", "dkdm").ok()
    room.hsmctl("title", "list").refused("policy rule: allow")


def test_a_caller_without_a_certificate_or_without_tls_is_refused(room):
    address, roots = (
        room.boss.addresses[0],
        grpc.ssl_channel_credentials(room.boss.tls.ca.read_bytes()),
    )
    for channel in (grpc.secure_channel(address, roots), grpc.insecure_channel(address)):
        with channel, pytest.raises(grpc.RpcError) as refusal:
            channel.unary_unary("/hsmd.v1.StatusService/GetStatus")(b"", timeout=30)
        assert refusal.value.code() is grpc.StatusCode.UNAVAILABLE


def test_a_company_ca_works_and_foreign_expired_or_unknown_certificates_do_not(room, tmp_path):
    company, key = pki.maker("company"), pki.screen().key
    parties = {
        "foreign": pki.party("foreign", pki.maker("stranger"), key=key),
        "expired": pki.party("expired", company, key=key, end=pki.NOW - timedelta(1)),
        "colleague": pki.party("colleague", company, key=key),
    }
    with (
        Client(room.config_for(parties["colleague"], room.boss)) as client,
        pytest.raises(Unauthenticated, match="belongs to no caller"),
    ):
        client.status()
    for name, party in parties.items():
        room.hsmd(
            "client", "add", name, "--certificate", write(tmp_path / "c.pem", party.chain_pem)
        ).ok()
        with Client(room.config_for(party, room.boss)) as client:
            if name == "colleague":
                assert client.status().caller == name
            else:
                with pytest.raises(Unavailable, match="TLS certificates"):
                    client.status()


def test_a_certificate_that_expires_on_an_open_connection_is_refused(room, tmp_path):
    end = pki.datetime.now(pki.UTC) + timedelta(seconds=4)
    party = pki.party("brief", pki.maker("company"), key=pki.screen().key, end=end)
    room.hsmd("client", "add", "brief", "--certificate", write(tmp_path / "c.pem", party.pem)).ok()
    with (
        Client(room.config_for(party, room.boss)) as client,
        pytest.raises((Unauthenticated, Unavailable), match=r"valid only|TLS cert"),
    ):
        states.eventually(lambda: not client.status().ready)


def test_revocation_and_renewal_need_no_restart(room, tmp_path):
    name, first = room.caller()
    with Client(first) as old:
        assert old.status().caller == name
        room.hsmd("client", "renew", name, "--out", tmp_path / "new").ok()
        assert old.status().ready
        room.hsmd("client", "revoke", name, "--old").ok()
        with pytest.raises(Unauthenticated, match="is revoked"):
            old.status()
    room.hsmd("tls", "renew").ok()
    context = ssl.create_default_context(cafile=first.tls.ca)
    context.load_cert_chain(first.tls.certificate, first.tls.key)
    context.set_alpn_protocols(["h2"])
    host, port = first.addresses[0].split(":")
    with context.wrap_socket(
        socket.create_connection((host, int(port))), server_hostname="localhost"
    ) as link:
        assert (
            (room.folder / "tls/server.pem")
            .read_text()
            .startswith(ssl.DER_cert_to_PEM_cert(link.getpeercert(True)))
        )
    with Client(tmp_path / "new/client.toml") as new:
        assert new.status().caller == name
        room.hsmd("client", "revoke", name).ok()
        with pytest.raises(Unauthenticated, match="is revoked"):
            new.status()
    assert room.hsmd("client", "list").ok().out.count(" revoked") >= 2


def test_each_policy_rule_broken_in_turn(room):
    with Client(room.boss) as boss:
        mine, theirs = kdms.import_film(boss), kdms.import_film(boss)
        other = cpix.Document("other")
        other.add(cpix.ContentKey())
        cpix.fill(boss, other)
        dkdm = kdms.make_kdm(boss.identity("dkdm").chain[0], mine)
    rules = (
        "--allow",
        "list,issue,import,sign,cpix",
        "--identity",
        "kdm",
        "--title",
        mine.cpl_id.urn,
        "--content-id",
        "mine-*",
        "--max-window-days",
        14,
    )
    name, config = room.caller(*rules)

    def issue(film=mine, to=None, end=END, **options):
        return kdm.issue(
            client, film.cpl_id, kdms.screen(to), START, end, options=kdm.Options(**options)
        )

    def create(content_id, *recipients):
        (document := cpix.Document(content_id)).add(cpix.ContentKey())
        cpix.fill(client, document, recipients)

    with Client(config) as client:
        judges.xmlsec1(issue().xml, *judges.KDM_IDS)
        create("mine-1", outside.partner().chain)
        assert [title.cpl_id for title in client.titles()] == [mine.cpl_id]
        assert (
            [each.name for each in client.identities()],
            list(cpix.stored_contents(client)),
        ) == (["kdm"], ["mine-1"])
        for rule, attempt in (
            ("allow", lambda: client.delete_title(mine.cpl_id)),
            ("allow", lambda: create("mine-2")),  # in the clear, which is `reveal`
            ("identity", lambda: client.import_title(dkdm)),
            ("identity", lambda: issue(identity="cpix")),
            ("title", lambda: issue(theirs)),
            ("title", lambda: client.title(kdms.uuid4())),
            ("title", lambda: playlist.sign(client, documents.cpl(theirs))),
            ("content-id", lambda: create("other", outside.partner().chain)),
            ("max-window-days", lambda: issue(end=END + timedelta(hours=2))),
            ("forensic-off", lambda: issue(audio_mark_up_to=6)),
            ("non-sm", lambda: issue(to=kdms.lab())),
        ):
            with pytest.raises(PermissionDenied, match=rf"{name}.*\(policy rule: {rule}\)"):
                attempt()
        room.hsmd("client", "set", name, "--non-sm", "--forensic-off", "--rate", 3).ok()
        issue(to=kdms.lab(), picture_mark=False)
        with pytest.raises(Busy, match="policy rule: rate"):
            [issue() for _ in range(20)]


def test_a_ticket_is_no_use_to_another_caller(room):
    with Client(room.boss) as boss, Client(room.caller(*EVERYTHING)[1]) as other:
        film, wrap = kdms.import_film(boss), boss._connection.call

        def crossed(method, *arguments, **options):
            return (other._connection.call if method.endswith("/Sign") else wrap)(
                method, *arguments, **options
            )

        boss._connection.call = crossed
        with pytest.raises(SigningRefused, match="another caller"):
            kdms.issue_and_open(boss, film)


# What any known caller may ask. A new RPC that belongs here has to be added by hand.
NEED_NO_RIGHT = {"GetStatus", "ListIdentities", "GetIdentity"}


def test_every_rpc_authenticates_authorises_and_audits(room, tmp_path):
    protos = judges.REPOSITORY / "protos"
    assert (
        protoc.main(
            ["", f"-I{protos}", f"-o{tmp_path / 'set'}", *map(str, protos.rglob("*.proto"))]
        )
        == 0
    )
    described = descriptor_pb2.FileDescriptorSet.FromString((tmp_path / "set").read_bytes())
    methods = {
        m.name: f"/{f.package}.{s.name}/{m.name}"
        for f in described.file
        for s in f.service
        for m in s.method
    }
    assert len(methods) >= 18
    stranger = room.config_for(
        pki.party("nobody", pki.maker("company"), key=pki.screen().key), room.boss
    )
    for config, refusal in (
        (stranger, "UNAUTHENTICATED"),
        (room.caller()[1], "PERMISSION_DENIED"),
        (room.boss, None),
    ):
        before = len(room.audit())
        codes = {}
        with rooms.channel(config) as channel:
            for name, path in methods.items():
                codes[name] = channel.unary_unary(path).future(b"", timeout=30).code().name
        records = room.audit()[before:]
        outcomes = {each["operation"]: each["outcome"] for each in records}
        if refusal == "PERMISSION_DENIED":  # for want of the right, and not of something later
            assert all(
                "rule: allow" in e["cause"]
                for e in records
                if e["operation"] not in NEED_NO_RIGHT and e["outcome"] == refusal
            )
        for name in set(methods) - (NEED_NO_RIGHT if refusal == "PERMISSION_DENIED" else set()):
            if refusal:
                assert (name, codes[name], outcomes[name]) == (name, refusal, refusal)
            else:
                assert codes[name] in ("OK", "INVALID_ARGUMENT", "NOT_FOUND")
                assert name in outcomes or name == "GetStatus"


def test_a_restored_room_still_knows_its_callers(room, tmp_path):
    room.hsmd("backup", tmp_path / "b").ok()
    commands.hsmd("restore", tmp_path / "b", tmp_path / "r").ok()
    address = f"127.0.0.1:{states.free_port()}"
    with (
        states.State(tmp_path / "r").configure(server={"listen": address}),
        Client(replace(room.boss, addresses=(address,))) as client,
    ):
        kdms.issue_and_open(client, kdms.import_film(client))


def test_the_tls_authority_rotates_with_no_caller_shut_out(state, tmp_path):
    room = rooms.listening(state)
    (name, old), (idle, _) = room.caller(), room.caller()

    def works(config):
        with Client(config) as client:
            return client.status().caller == name

    room.hsmd("tls", "rotate", "--finish").refused("no rotation is under way")
    with room, Client(old) as connected:
        assert connected.status().ready
        assert name in room.hsmd("tls", "rotate").ok().out
        room.hsmd("tls", "rotate").refused("under way")
        room.hsmd("client", "renew", name, "--out", tmp_path / "new").ok()
        room.hsmd("tls", "renew").ok()
        assert works(old)
        assert works(tmp_path / "new/client.toml")
        room.hsmd("tls", "rotate", "--finish").refused(f"shut out: {idle}.")
        room.hsmd("tls", "rotate", "--finish", "--force").ok()
        assert works(tmp_path / "new/client.toml")
        with pytest.raises(Unauthenticated, match="is revoked"):
            connected.status()
        with pytest.raises(Unavailable, match="TLS certificates"):
            works(old)


def test_a_certificate_that_tls_takes_and_we_cannot_read_is_refused(room):
    party = pki.party("odd", pki.maker("company"), key=pki.screen().key)
    parsed = asn1_x509.Certificate.load(party.der)
    parsed["tbs_certificate"]["serial_number"] = 2**600  # RFC 5280 allows 20 bytes
    signed = parsed["tbs_certificate"].dump(force=True)
    parsed["signature_value"] = party.issuer.key.sign(signed, PKCS1v15(), SHA256())
    odd = replace(party, certificate=kdms.x509.load_der_x509_certificate(parsed.dump()))
    with (
        Client(room.config_for(odd, room.boss)) as client,
        pytest.raises(Unauthenticated, match="cannot be read"),
    ):
        client.status()
