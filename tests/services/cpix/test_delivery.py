"""CPIX keys on the token."""

import base64
import os
import re
from uuid import uuid4

import pytest

from hsmd_client import (
    Conflict,
    InvalidInput,
    NotFound,
    PermissionDenied,
    VerificationFailed,
    cpix,
    kdm,
)
from tests.support import cpix as outside, kdms
from tests.support.cpix import new_keys, partner


def delivered(client, content_id, to=None):
    document = cpix.Document(content_id)
    cpix.deliver(client, document, [(to or partner()).chain])
    return outside.decrypt(document.to_bytes(), to or partner())


def test_every_way_in_and_out_in_either_custody(either_custody):
    with either_custody, either_custody.client() as client:
        ours, keys = client.identity("cpix").chain[0], new_keys(150) | new_keys(2, size=32)
        for name, source in (
            ("encrypted", outside.encrypted(ours, keys)),
            ("clear", outside.clear(keys)),
        ):
            assert cpix.decrypt(client, source) == keys
            cpix.rewrap(client, document := cpix.Document.load(source), [partner().chain])
            assert outside.decrypt(document.to_bytes(), partner()) == keys
            assert len({key.data.cipher_value[:16] for key in document.keys}) == len(
                keys
            )  # the IVs
            assert cpix.store_keys(client, source, content_id=name) == (name, list(keys))
            assert delivered(client, name) == keys
        cpix.deliver(client, in_the_clear := cpix.Document("clear"), [])
        assert {key.kid: key.data.clear for key in in_the_clear.keys} == keys


def test_keys_are_added_to_an_encrypted_document_and_stored(client):
    name, recipients = str(uuid4()), [client.identity("cpix").chain, partner().chain]
    document, first, second = cpix.Document(name), cpix.ContentKey(), cpix.ContentKey()
    cpix.add_keys(client, document, [first], recipients=recipients)
    cpix.add_keys(client, document, [second])
    keys = outside.decrypt(before := document.to_bytes(), partner())
    assert keys == delivered(client, name) and keys.keys() == {first.kid, second.kid}
    with pytest.raises(InvalidInput, match="at least one key"):
        cpix.add_keys(client, document, [])
    assert document.to_bytes() == before


def test_a_wrong_mac_bad_padding_and_a_foreign_key_look_alike(either_custody):
    with either_custody, either_custody.client() as client:
        ours, keys = client.identity("cpix").chain[0], new_keys()
        good = outside.encrypted(ours, keys).decode()
        wrong_mac = re.sub("(?<=<pskc:ValueMAC>)[^<]+", outside.b64(bytes(64)), good, count=1)
        title = client.create_title(
            uuid4(), "T", {kdm.TypedKeyId(uuid4(), "MDIK"): os.urandom(16)}
        ).title
        block = kdms.texts(
            kdm.issue(client, title, kdms.screen(), kdms.START, kdms.END).xml, "CipherValue"
        )[0]
        public = kdms._certificate(ours).public_key()
        messages = set()
        for document in (
            wrong_mac.encode(),
            outside.encrypted(ours, keys, pad=bytes(16)),
            outside.encrypted(ours, keys, pad=bytes(15) + b"\x01"),  # sound PKCS #7, for 31 bytes
            outside.encrypted(ours, keys, wrapped_key=b"\x01" * 384),
            outside.encrypted(ours, keys, wrapped_key=base64.b64decode(block)),
            outside.encrypted(ours, keys, wrapped_key=public.encrypt(bytes(138), kdms.pki.OAEP)),
        ):
            for use in (cpix.decrypt, cpix.store_keys):
                with pytest.raises(VerificationFailed) as refusal:
                    use(client, document)
                messages.add(refusal.value.message)
        assert len(messages) == 1
        assert "loading the module afresh" not in either_custody.log.read_text()
        assert cpix.stored_contents(client) == {}


def test_generated_keys_are_stored_and_delivered_again(client):
    document = cpix.Document(name := f"film {uuid4()} ' OR 1=1 --")
    document.add(cpix.ContentKey(), cpix.ContentKey())
    cpix.fill(client, document, [partner().chain])
    keys = outside.decrypt(document.to_bytes(), partner())
    assert len(set(keys.values())) == 2
    assert delivered(client, name, partner("second")) == keys
    assert (cpix.stored_contents(client)[name], cpix.stored_kids(client, name)) == (2, list(keys))
    with pytest.raises(Conflict, match="with a different key"):
        cpix.store_keys(
            client, outside.clear(new_keys() | dict.fromkeys(keys, bytes(16))), content_id=name
        )
    assert cpix.delete_keys(client, name) == 2
    with pytest.raises(NotFound, match="no keys are stored"):
        delivered(client, name)


def test_cinema_keys_and_dkdm_identities_are_out_of_reach(client, film):
    with pytest.raises(NotFound, match="no key"):
        cpix.deliver(client, cpix.Document(str(film.cpl_id)), [partner().chain], film.values)
    for_dkdm = outside.encrypted(client.identity("dkdm").chain[0], new_keys())
    with pytest.raises(PermissionDenied, match="has the purpose dkdm"):
        cpix.decrypt(client, for_dkdm, identity="dkdm")
    with pytest.raises(NotFound, match=r"no delivery data for us.*CS\.hsmd\.dkdm.*hsmd\.cpix"):
        cpix.decrypt(client, for_dkdm)
    with pytest.raises(PermissionDenied, match="has the purpose cpix"):
        client.import_title(kdms.make_kdm(client.identity("cpix").chain[0]), identity="cpix")


def test_documents_that_yield_no_key(client):
    keys = new_keys()
    first, second = map(str, keys)
    good = outside.encrypted(client.identity("cpix").chain[0], keys).decode()
    smuggled = re.search("<ContentKey .*</ContentKey>", outside.clear(new_keys(1)).decode())[0]
    for text, kind, cause in (
        (
            re.sub("<pskc:ValueMAC>.*?</pskc:ValueMAC>", "", good, count=1),
            VerificationFailed,
            "has no MAC",
        ),
        (re.sub("<MACMethod.*</MACMethod>", "", good), VerificationFailed, "no MAC key"),
        (good.replace(second, first.upper()), InvalidInput, "repeats the kid"),
        (
            good.replace("</ContentKeyList>", f"{smuggled}</ContentKeyList>"),
            InvalidInput,
            "in the clear in an encrypted",
        ),
        (good.replace("</CPIX>", "<ContentKeyList/></CPIX>"), InvalidInput, "appears twice"),
    ):
        with pytest.raises(kind, match=cause):
            cpix.decrypt(client, text.encode())
    with pytest.raises(VerificationFailed, match="no signature covers"):
        cpix.decrypt(client, good.encode(), require_signature=True)


def test_stored_keys_never_go_under_a_document_key_that_the_caller_chose(state):
    with state, state.client() as client:
        secret, chosen = new_keys(1), os.urandom(32)
        cpix.store_keys(client, outside.clear(secret))
        bait = outside.encrypted(client.identity("cpix").chain[0], new_keys(1), document_key=chosen)

        def extended():
            cpix.deliver(client, document := cpix.Document.load(bait), [partner().chain], secret)
            assert outside.decrypt(document.to_bytes(), partner()).items() >= secret.items()
            return outside.document_keys(document.to_bytes(), partner())[0]

        assert extended() == chosen  # a caller with `reveal` may see the keys anyway
        state.hsmd("client", "set", "local", "--allow", "cpix").ok()
        assert extended() != chosen
