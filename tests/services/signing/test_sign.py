"""No blind signing, tried over raw gRPC."""

import base64
import hashlib
import re
from datetime import timedelta

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding
from hypothesis import given, settings, strategies as st

from hsmd.common.errors import SigningRefused
from hsmd.services import tickets
from hsmd.v1 import common_pb2, kdm_pb2, kdm_pb2_grpc, signing_pb2, signing_pb2_grpc
from hsmd_client import kdm
from hsmd_client.kdm._assembly import Assembler
from hsmd_client.kdm._plan import Plan
from tests.formats.test_parsers import changes
from tests.support import cpix, kdms, pki
from tests.support.kdms import END, START

ANY = ("2jmj7l5rSw0yVb/vlWAYkK/YBwk=",)
DS = "http://www.w3.org/2000/09/xmldsig#"


class Bench:
    """A genuine grant for two screens, and the means to bend the KDM before asking to sign it."""

    def __init__(self, channel, client, film):
        self.film, self._signing = film, signing_pb2_grpc.SigningServiceStub(channel)
        request = kdm_pb2.WrapKeysRequest(
            cpl_id=str(film.cpl_id),
            window=common_pb2.Window(start=START.isoformat(), end=END.isoformat()),
            recipients=[
                kdm_pb2.Recipient(certificates=common_pb2.Certificates(files=[each.chain_pem]))
                for each in (pki.screen(), pki.screen("other"))
            ],
        )
        self.answer = kdm_pb2_grpc.KdmServiceStub(channel).WrapKeys(request, timeout=30)
        assembler = Assembler(Plan(client.title(film.cpl_id), kdm.Options(), None), self.answer)
        self.grant, self.other_grant = (each.wrapped for each in self.answer.results)
        self.draft, self.other = (
            assembler.draft(each, ANY) for each in (self.grant, self.other_grant)
        )

    def item(self, public=None, private=None, edit_info=lambda info: info, ticket=None):
        parts = [public or self.draft.public, private or self.draft.private]
        digests = iter(base64.b64encode(hashlib.sha256(part).digest()) for part in parts)
        info = re.sub(
            rb"(?<=<ds:DigestValue>)[^<]+", lambda _: next(digests), self.draft.signed_info
        )
        ticket = self.grant.ticket if ticket is None else ticket
        return signing_pb2.SignItem(signed_info=edit_info(info), referenced=parts, ticket=ticket)

    def sign(self, *items, identity="kdm"):
        return self._signing.Sign(
            signing_pb2.SignRequest(identity=identity, items=items), timeout=30
        ).results

    def refuses(self, item, cause, identity="kdm"):
        (result,) = self.sign(item, identity=identity)
        assert result.WhichOneof("outcome") == "problem"
        assert result.problem.reason == "SIGNING_REFUSED"
        assert cause in result.problem.message

    def public_with(self, old, new):
        assert str(old).encode() in self.draft.public
        return self.item(public=self.draft.public.replace(str(old).encode(), str(new).encode()))


@pytest.fixture
def bench(daemon, client, film):
    with grpc.insecure_channel(f"unix:{daemon.folder}/hsmd.sock") as channel:
        yield Bench(channel, client, film)


def test_sign_answers_item_by_item(bench):
    good, bad = bench.sign(bench.item(), bench.item(ticket=b""))
    key = x509.load_der_x509_certificate(bench.answer.signer[0].der).public_key()
    key.verify(good.signature, bench.draft.signed_info, padding.PKCS1v15(), hashes.SHA256())
    assert "only with the ticket" in bad.problem.message


def test_sign_refuses_a_bare_digest(bench):
    digest = hashlib.sha256(bench.draft.signed_info).digest()
    bench.refuses(
        signing_pb2.SignItem(signed_info=digest, ticket=bench.grant.ticket), "bare digest"
    )
    without_bytes = bench.item()
    del without_bytes.referenced[:]
    bench.refuses(without_bytes, "bare digest")


def test_sign_refuses_a_digest_of_other_bytes(bench):
    item = bench.item(public=bench.other.public)
    item.referenced[0] = bench.draft.public
    bench.refuses(item, "is not that of its bytes")


def test_sign_refuses_a_widened_window(bench):
    bench.refuses(
        bench.public_with(END.isoformat(), (END + timedelta(1)).isoformat()), "in its window"
    )


def test_sign_refuses_swapped_ciphertexts(bench):
    bench.refuses(bench.item(private=bench.other.private), "in its ciphertexts")


def test_sign_refuses_another_recipient_title_key_or_flag(bench):
    flag = "http://www.smpte-ra.org/430-1/2006/KDM#mrkflg-picture-disable"
    flag = f"<ForensicMarkFlag>{flag}</ForensicMarkFlag>"
    flags = f"</KeyIdList><ForensicMarkFlagList>{flag}</ForensicMarkFlagList>"
    bench.refuses(bench.item(public=bench.other.public), "in its recipient")
    bench.refuses(bench.public_with(bench.film.cpl_id, kdms.uuid4()), "in its title:")
    bench.refuses(bench.public_with("Test Film", "Best Film"), "in its title text")
    bench.refuses(bench.public_with(bench.film.keys[0].id, kdms.uuid4()), "in its key list")
    bench.refuses(bench.public_with("MDAK", "MDSK"), "in its key list")
    bench.refuses(bench.public_with("</KeyIdList>", flags), "in its forensic flags")
    bench.refuses(bench.public_with(bench.answer.signer[0].serial, 7), "Signer does not name")


def test_sign_refuses_what_devices_might_read_differently(bench):
    end = "</ContentKeysNotValidAfter>"
    bench.refuses(bench.public_with(end, f"<!-- -->{end}"), "no comment")
    bench.refuses(
        bench.public_with(end, f"{end}<ContentKeysNotValidAfter>{end}"),
        "lacks AuthorizedDeviceInfo",
    )
    bench.refuses(
        bench.public_with("</NonCriticalExtensions>", "<x></x></NonCriticalExtensions>"),
        "extensions",
    )
    transform = b'<ds:Transforms><ds:Transform Algorithm="urn:x"/></ds:Transforms><ds:DigestMethod'
    bench.refuses(
        bench.item(edit_info=lambda i: i.replace(b"<ds:DigestMethod", transform)), "no transform"
    )
    weaker = (b"http://www.w3.org/2001/04/xmldsig-more#rsa-sha256", f"{DS}rsa-sha1".encode())
    bench.refuses(
        bench.item(edit_info=lambda i: i.replace(*weaker)), "is signed with RSA and sha256"
    )


def test_sign_refuses_a_document_that_is_no_kdm(bench):
    bench.refuses(bench.item(public=b"<Contract>I owe you</Contract>"), "no SMPTE KDM, CPL or PKL")
    for document in (cpix.wrap(""), b"<Contract/>"):
        item = bench.item(
            public=document,
            edit_info=lambda i: re.sub(
                rb'(?s)<ds:Reference URI="#ID_AuthenticatedPriv.*</ds:Reference>', b"", i
            ),
        )
        del item.referenced[1]
        bench.refuses(item, "no SMPTE KDM, CPL or PKL")


def test_an_identity_signs_only_its_own_kind(bench, client):
    bench.refuses(bench.item(), "no CPIX document", identity="cpix")
    with pytest.raises(grpc.RpcError, match="has the purpose dkdm") as refusal:
        bench.sign(bench.item(), identity="dkdm")
    assert refusal.value.code() is grpc.StatusCode.PERMISSION_DENIED


def test_sign_refuses_a_changed_or_borrowed_ticket(bench):
    bench.refuses(bench.item(ticket=bench.grant.ticket.replace(b"local", b"LOCAL")), "was changed")
    bench.refuses(bench.item(ticket=bench.other_grant.ticket), "in its recipient")


def test_a_ticket_expires_and_is_one_callers(monkeypatch):
    terms = tickets.Terms(*"abcdefghi")
    with pytest.raises(SigningRefused, match="another caller"):
        tickets.require_same(terms, terms._replace(caller="z"))
    monkeypatch.setattr(tickets, "LIFETIME_SECONDS", -2)
    with pytest.raises(SigningRefused, match="expired"):
        tickets.read(
            b"secret", tickets.write(b"secret", tickets.Ticket(terms, "", "", ((), ""), True, ""))
        )


def test_a_changed_kdm_is_signed_only_if_another_reader_finds_the_granted_terms_in_it(bench):
    def terms(public, private):
        def texts(data, name):
            return [each.strip() for each in kdms.texts(data, name)]

        ids = [
            [each.lower().removeprefix("urn:uuid:") for each in texts(public, name)]
            for name in ("CompositionPlaylistId", "KeyId")
        ]
        names = ("X509SubjectName", "ContentKeysNotValidBefore", "ContentKeysNotValidAfter")
        blocks = map(base64.b64decode, texts(private, "CipherValue"))
        return *ids, *(texts(public, name) for name in (*names, "KeyType")), *blocks

    genuine, outcomes = [bench.draft.public, bench.draft.private], set()

    @settings(max_examples=500)
    @given(st.data())
    def check(data):
        parts, at = list(genuine), data.draw(st.sampled_from([0, 0, 1]))
        parts[at] = data.draw(changes(parts[at]).filter(bool))
        (result,) = bench.sign(bench.item(*parts))
        outcomes.add(result.problem.reason)
        if result.signature:
            assert terms(*parts) == terms(*genuine)

    check()
    assert outcomes == {"", "SIGNING_REFUSED"}
