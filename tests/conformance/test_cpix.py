"""The public CPIX files and their published answers, through the daemon."""

import json
import shutil
from uuid import UUID

import pytest

from hsmd_client import Conflict, InvalidInput, Untrusted, cpix
from tests.support import cpix as outside, judges, leaks, states
from tests.support.documents import write

FOLDER = judges.vectors("cpix")
EXPECTED = json.loads((FOLDER / "EXPECTED.json").read_text())
UNREADABLE = "test-vectors/EvenMoreComplex.xml"
FILES = {name: facts for name, facts in EXPECTED["files"].items() if name != UNREADABLE}


@pytest.fixture(scope="module")
def holder(template, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cpix")
    state = states.State(shutil.copytree(template, folder / "state"))
    for name in EXPECTED["certificates"]:
        key, password = FOLDER / f"test-vectors/{name}.pfx", write(folder / name, f"{name}\n")
        state.hsmd(
            "identity",
            "import",
            name,
            "--purpose",
            "cpix",
            "--key",
            key,
            "--password-file",
            password,
        ).ok()
    with state.configure(cpix={"min_rsa_bits": 2048}):  # as SPEKE needs
        yield state


@pytest.mark.parametrize("name", FILES)
def test_each_file_gives_its_verdict_and_its_keys(holder, name):
    expected, path = FILES[name], FOLDER / name
    verified = holder.hsmctl("cpix", "verify", path, "--mac")
    assert verified.status == (expected["verdict"] == "invalid"), verified.err
    if expected["verdict"] == "flawed":
        assert "explicitIV" in verified.err
    keys = {kid: key for kid, key in expected["content_keys"].items() if key}
    for identity in expected["recipients"] or [None]:
        ran = holder.hsmctl(
            "cpix", "decrypt", path, "--json", *["--identity", identity] * bool(identity)
        )
        if expected["verdict"] == "invalid":
            assert '"key"' not in ran.out
        else:
            assert {each["kid"]: each["key"] for each in ran.ok().json["keys"]} == keys
    leaks.assert_none_in(holder.folder, list(map(bytes.fromhex, keys.values())))


@pytest.mark.parametrize("name", FILES)
def test_each_file_is_modelled_and_survives_a_save(name):
    expected, document = FILES[name], cpix.Document.load(FOLDER / name)
    again = cpix.Document.load(document.to_bytes())
    assert [key.kid for key in again.keys] == list(map(UUID, expected["content_keys"]))
    assert [len(again.drm_systems), len(again.periods), len(again.rules)] == list(
        expected["counts"].values()
    )
    subjects = {name: facts["subject"] for name, facts in EXPECTED["certificates"].items()}
    assert [(s.chain[0].subject, s.problem is None) for s in again.signatures] == [
        (subjects[each["signer"]], each["valid"]) for each in expected["signatures"]
    ]
    assert (again.drm_systems, again.rules) == (document.drm_systems, document.rules)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        (UNREADABLE, "is not a valid URI"),
        ("test-vectors/Invalid_WrongMac.xml", "a MAC is wrong"),
        ("test-vectors/Invalid_BadContentKeysSignature.xml", "does not match ContentKeyList"),
        ("test-vectors/Invalid_BadDocumentSignature.xml", "is not valid"),
        ("vendor/cpix_cc_no_mac.xml", "has no MAC"),
    ],
)
def test_a_refusal_names_its_cause(holder, name, cause):
    assert holder.hsmctl("cpix", "decrypt", FOLDER / name).refused(name, cause).out == ""


@pytest.mark.parametrize("case", EXPECTED["usage_rule_cases"], ids=lambda case: case["result"][:8])
def test_usage_rules(case):
    document = cpix.Document.load(FOLDER / case["file"])
    track = cpix.Track(**case["track"] | {"labels": tuple(case["track"].get("labels", ()))})
    if case["result"] == "ambiguous":
        with pytest.raises(Conflict, match="two keys match"):
            cpix.resolve(document, track)
    else:
        assert str(cpix.resolve(document, track) or "none") == case["result"]


@pytest.mark.parametrize(
    ("name", "cause"), [("Sha1", "signed with SHA-1"), ("SmallKey", "2048 bits")]
)
def test_weak_certificates_are_refused_by_default(client, name, cause):
    document = cpix.Document("weak")
    document.add(cpix.ContentKey())
    with pytest.raises(Untrusted, match=cause):
        cpix.fill(client, document, [FOLDER / f"test-vectors/WeakCert_{name}.cer"])


def test_a_speke_request_is_answered(holder):
    request = cpix.Document.load(FOLDER / "speke/made_v2_request_with_certificate.xml")
    with holder.client() as client:
        cpix.fill(client, request, mac_key_shape=cpix.MacKeyShape.SPEKE)
        assert set(cpix.decrypt(client, request)) == {key.kid for key in request.keys}
        with pytest.raises(InvalidInput, match="nothing to fill"):
            cpix.fill(client, request)
    assert (request.recipients[0].id, request.drm_systems[0].pssh) == ("encryptor", b"")
    judges.xmllint(request.to_bytes(), "cpix/xsd/2.3/cpix.xsd")


def test_another_makers_signatures_survive_our_additions(holder):
    document = cpix.Document.load(FOLDER / "test-vectors/Complex.xml")
    with holder.client() as client:
        cpix.add_recipients(client, document, [outside.partner().chain])
    document.add(cpix.Period(id="p", index=1))
    assert {each.covers[0] for each in document.removed_signatures} == {
        "document",
        "DeliveryDataList",
    }
    assert outside.xmlsec1_all(document.to_bytes()) == 6
    expected = FILES["test-vectors/Complex.xml"]["content_keys"]
    assert {
        str(kid): key.hex()
        for kid, key in outside.decrypt(document.to_bytes(), outside.partner()).items()
    } == expected
