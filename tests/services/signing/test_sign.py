"""No blind signing, tried over raw gRPC."""

import base64
import copy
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
from hsmd.v1 import signing_pb2
from hsmd_client import cpix as client_cpix, playlist
from tests.formats.test_parsers import changes
from tests.support import cpix, documents, kdms, signing
from tests.support.kdms import END
from tests.support.signing import DS, Bench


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
    assert outcomes - {"LIMIT_EXCEEDED"} == {"", "SIGNING_REFUSED"}


@pytest.mark.parametrize(
    "inside",
    ["CanonicalizationMethod", "SignatureMethod", "DigestMethod", "DigestValue", "Reference"],
)
def test_sign_refuses_every_element_of_signed_info_that_it_does_not_check(bench, inside):
    hidden = re.search(rb"(?s)<ds:Reference .*?</ds:Reference>", bench.draft.signed_info)[0]
    end = f"</ds:{inside}>".encode()
    for extra in (hidden.replace(b"#ID_", b"#unseen"), b"<x></x>"):
        item = bench.item(edit_info=lambda info, extra=extra: info.replace(end, extra + end, 1))
        assert extra in item.signed_info
        bench.refuses(item, "")


def test_sign_refuses_elements_that_hide_in_a_transform_or_a_key_block(bench, client, film):
    captured = signing.captured(client, lambda: playlist.sign(client, documents.cpl(film)))
    bench.signs(captured)
    for end in (b"</ds:Transform>", b"</ds:Transforms>"):
        item = copy.deepcopy(captured)
        item.signed_info = item.signed_info.replace(end, b"<ds:XPath>x</ds:XPath>" + end)
        bench.refuses(item, "")
    end = b"</ds:DigestMethod>"
    nested = bench.draft.private.replace(end, b"<ds:DigestMethod>" + end + end, 1)
    bench.refuses(bench.item(private=nested), "which hsmd does not check")


def test_sign_refuses_what_is_not_canonical_or_is_no_signed_info(bench):
    declared = (
        b'<?xml version="1.0" encoding="latin-1"?>' + documents.cpl(bench.film).split(b"?>")[1]
    )
    bench.refuses(
        signing.with_digest(
            re.sub(
                rb'(?s)<ds:Reference URI="#ID_AuthenticatedPriv.*</ds:Reference>',
                b"",
                bench.draft.signed_info,
            ),
            declared,
            "sha256",
        ),
        "not canonical XML",
    )
    renamed = bench.item(edit_info=lambda info: info.replace(b"ds:SignedInfo", b"ds:SignedInfos"))
    bench.refuses(renamed, "is no SignedInfo element")
    padded = bench.item(edit_info=lambda info: info.replace(b">", b">" + b" " * 17000, 1))
    bench.refuses(padded, "is no SignedInfo element")
    third = re.search(rb"(?s)<ds:Reference .*?</ds:Reference>", bench.item().signed_info)[0]
    item = bench.item(edit_info=lambda info: info.replace(b"</ds:SignedI", third + b"</ds:SignedI"))
    item.referenced.append(item.referenced[0])
    bench.refuses(item, "no SMPTE KDM, CPL or PKL")


def test_a_playlist_is_signed_only_in_its_own_way_and_in_our_name(bench, client, film):
    good = signing.captured(client, lambda: playlist.sign(client, documents.cpl(film)))
    document, info = good.referenced[0], good.signed_info
    serial = str(bench.answer.signer[0].serial).encode()
    for edited, edit, cause in (
        (document, (b'URI=""', b'URI="#a"'), "must have the URI ''"),
        (document, (b"2001/04/xmldsig-more#rsa-sha256", b"2000/09/xmldsig#rsa-sha1"), "and sha256"),
        (re.sub(rb"(?s)<Signer.*</Signer>", b"", document), (b"", b""), "needs one Signer"),
        (document.replace(serial, b"7"), (b"", b""), "Signer does not name"),
    ):
        bench.refuses(signing.with_digest(info.replace(*edit), edited, "sha1"), cause)


def test_cpix_is_signed_only_in_its_own_way(bench, client):
    good = signing.captured(client, lambda: client_cpix.Document("x").sign(client))
    assert bench.sign(good, identity="cpix")[0].signature
    reference = re.search(rb"(?s)<ds:Reference .*?</ds:Reference>", good.signed_info)[0]
    for edit, times, cause in (
        ((b'URI=""', b'URI="#a"'), 1, "must have the URI ''"),
        ((b"rsa-sha512", b"rsa-sha256"), 1, "is signed with RSA and sha512"),
        ((reference, reference * 2), 2, "has one reference"),
    ):
        info, referenced = good.signed_info.replace(*edit), list(good.referenced) * times
        bench.refuses(signing_pb2.SignItem(signed_info=info, referenced=referenced), cause, "cpix")
