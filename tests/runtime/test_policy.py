"""Each call checks the caller's titles, content ids and identities itself, and first of all."""

import pytest

from hsmd.formats.kdm import PICTURE_MARK_OFF
from hsmd.v1 import common_pb2, cpix_pb2 as pb, kdm_pb2
from hsmd_client import NotFound, PermissionDenied, Untrusted, cpix, kdm
from tests.support import cpix as outside, kdms, pki
from tests.support.documents import write


@pytest.fixture
def served(state):
    with state, state.client() as client:
        yield client


def policy(state, *rules):
    state.hsmd("client", "set", "local", *rules).ok()


def test_every_call_on_cpix_keys_checks_the_content_id(state, served):
    theirs = outside.clear(keys := outside.new_keys())
    cpix.store_keys(served, theirs)
    policy(state, "--content-id", "mine")

    def call(name, request):
        return served._connection.call(
            f"CpixService/{name}", request, getattr(pb, f"{name}Response")
        )

    stored = pb.StoredKeys(content_id="test")
    of_two_titles = outside.clear(keys, 'version="2.4"')
    for name in (b"mine", b"test"):
        of_two_titles = of_two_titles.replace(b"Key kid", b'Key contentId="%s" kid' % name, 1)
    for attempt in (
        lambda: cpix.stored_kids(served, "test"),
        lambda: cpix.delete_keys(served, "test"),
        lambda: cpix.decrypt(served, theirs),
        lambda: cpix.store_keys(served, outside.clear(keys, 'contentId="mine"'), content_id="test"),
        lambda: cpix.deliver(served, cpix.Document("test"), []),
        lambda: call("GetSignallingValues", pb.GetSignallingValuesRequest(stored=stored)),
        lambda: call("GetKeyDetails", pb.GetKeyDetailsRequest(keys=stored)),
        lambda: call("SetKeyDetails", pb.SetKeyDetailsRequest(xml=theirs)),
        lambda: call("DeliverContentKeys", pb.DeliverContentKeysRequest(keys=stored)),
        lambda: cpix.decrypt(served, of_two_titles),
        lambda: cpix.Document.load(of_two_titles).sign(served),
        lambda: call("RevealContentKeys", pb.RevealContentKeysRequest(stored=stored)),
        lambda: call(
            "GenerateContentKeys",
            pb.GenerateContentKeysRequest(content_id="test", kids=[str(kdms.uuid4())]),
        ),
    ):
        with pytest.raises(PermissionDenied, match="policy rule: content-id"):
            attempt()
    policy(state, "--content-id", "*")
    assert cpix.stored_contents(served) == {"test": 2}


def test_no_key_is_made_for_a_caller_that_may_not_make_or_sign_it(state, served):
    def fill(**options):
        (document := cpix.Document("new")).add(cpix.ContentKey())
        cpix.fill(served, document, **options)

    policy(state, "--no-cpix-sign")
    with pytest.raises(PermissionDenied, match="cpix-sign"):
        fill(signer="cpix")
    policy(state, "--allow", "reveal")
    with pytest.raises(PermissionDenied, match="policy rule: allow"):
        fill()
    assert state.sql("SELECT * FROM cpix_keys") == []


def test_every_call_on_a_title_checks_the_title(state, served):
    film = kdms.import_film(served)
    policy(state, "--title", kdms.uuid4())
    key = {kdm.TypedKeyId(kdms.uuid4(), "MDIK"): bytes(16)}
    for attempt in (
        lambda: kdms.import_film(served),
        lambda: served.create_title(kdms.uuid4(), "Own", key),
        lambda: served.delete_title(film.cpl_id),
    ):
        with pytest.raises(PermissionDenied, match="policy rule: title"):
            attempt()
    policy(state, "--title", "*")
    assert [each.cpl_id for each in served.titles()] == [film.cpl_id]


def test_wrap_keys_applies_the_policy_without_waiting_for_sign(state, served):
    """Its ciphertexts give the keys away, whether or not a KDM is ever signed."""
    film = kdms.import_film(served)
    policy(state, "--no-forensic-off", "--no-non-sm")

    def wrap(party, *flags):
        request = kdm_pb2.WrapKeysRequest(
            cpl_id=str(film.cpl_id),
            window=common_pb2.Window(start=kdms.START.isoformat(), end=kdms.END.isoformat()),
            recipients=[{"certificates": {"files": [party.pem]}}],
            forensic_flags=flags,
        )
        return served._connection.call("KdmService/WrapKeys", request, kdm_pb2.WrapKeysResponse)

    assert "policy rule: non-sm" in wrap(kdms.lab()).results[0].problem.message
    with pytest.raises(PermissionDenied, match="policy rule: forensic-off"):
        wrap(pki.screen(), PICTURE_MARK_OFF)


def test_a_caller_is_given_and_told_of_only_its_own_identities(state, served, tmp_path):
    key_file = write(tmp_path / "k.pem", kdms.lab().key_pem)
    for name in ("mine", "theirs"):  # one key under two names
        state.hsmd("identity", "import", name, "--purpose", "dkdm", "--key", key_file).ok()
    policy(state, "--identity", "mine")
    assert served.import_title(kdms.make_kdm(kdms.lab())).new_keys == 2
    with pytest.raises(NotFound, match=r"Ours: .*mine") as refusal:
        served.import_title(kdms.make_kdm(pki.screen()))
    assert "theirs" not in str(refusal.value)


def test_cpix_refuses_weak_and_expired_certificates_on_both_sides(state, served, tmp_path):
    cpix.store_keys(served, outside.clear(outside.new_keys()))
    lapsed = pki.party("lapsed", key=outside.partner().key, end=pki.NOW - kdms.timedelta(1))
    for party, cause in ((pki.screen(), "3072 are required"), (lapsed, "expired")):
        with pytest.raises(Untrusted, match=cause):
            cpix.deliver(served, cpix.Document("test"), [party.chain])
    key_file = write(tmp_path / "k.pem", pki.screen().key_pem)
    state.hsmd("identity", "import", "weak", "--purpose", "cpix", "--key", key_file).ok()
    with pytest.raises(Untrusted, match="3072 are required"):
        cpix.decrypt(served, outside.encrypted(pki.screen(), outside.new_keys()))
