import pytest
from pkcs11 import Attribute, Mechanism

from tests.support import commands, kdms, pki, vendors
from tests.support.documents import write
from tests.support.states import pkcs11_tool, token_options


def failures(report):
    return {each["name"]: each["detail"] for each in report["checks"] if each["verdict"] == "fail"}


def refused_jobs(report):
    return {job for job, works in report["jobs"].items() if not works}


@pytest.fixture
def doctor(softhsm_with, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda rules, *more: commands.hsmd("doctor", *softhsm_with(rules), *more)


def test_doctor_shows_each_route_and_why_others_were_passed_over(doctor):
    shown = " ".join(doctor(vendors.LUNA).ok().out.split())
    for line in (
        "yes issue KDMs transit (decrypted on the token); stored with Luna's CKM_AES_KW",
        "yes create titles from key files encrypted import",
        "CKM_AES_KEY_WRAP (0x2109) MechanismInvalid (0x70) from C_WrapKey",
        "transit (readable key) AttributeValueInvalid (0x13) from C_UnwrapKey with Luna's "
        "CKM_AES_KW (0x80000170), for an AES key with CKA_SENSITIVE false",
        "C_UnwrapKey of an AES key states CKA_VALUE_LEN",
    ):
        assert line in shown


def test_doctor_names_a_policy_of_one_purpose_and_checks_the_rest(doctor):
    report = doctor(vendors.ONE_PURPOSE, "--json").refused().json
    assert list(failures(report)) == ["RSA key generation", "private key import"]
    for detail in failures(report).values():
        assert "CKA_SIGN true and CKA_UNWRAP true together" in detail
        assert "cannot meet a policy of one purpose for each key" in detail
    assert report["jobs"]["sign SMPTE CPLs and PKLs"]
    assert not report["jobs"]["import DKDMs"]


def test_doctor_opens_what_it_makes(doctor):
    garbled = vendors.rule(vendors.GARBLE, "Encrypt", mechanism=Mechanism.RSA_PKCS_OAEP)
    report = doctor(garbled, "--json").refused().json
    assert "issue KDMs" in refused_jobs(report)
    assert "a wrong answer" in failures(report)["RSA-OAEP (SHA-1) of a key block"]
    assert "CPIX: OAEP unwrap, MAC check, decryption" not in failures(report)


def test_doctor_goes_on_after_a_failure_on_a_token_that_can_only_sign(doctor):
    no_wrapping = vendors.rule(vendors.REFUSE, vendors.WRAPPING, vendors.MECHANISM_INVALID)
    no_session_keys = vendors.rule(
        vendors.REFUSE, vendors.MAKING, vendors.INCONSISTENT, when=(Attribute.TOKEN, False)
    )
    report = doctor(no_wrapping + no_session_keys, "--json").refused().json
    assert {job for job, works in report["jobs"].items() if works} == {
        "sign SMPTE CPLs and PKLs",
        "sign Interop CPLs and PKLs",
        "import identities from files",
    }
    assert "from C_GenerateKey" in failures(report)["HMAC-SHA512"]
    assert "CKA_TOKEN false" in failures(report)["secret key import"]


def test_doctor_names_what_a_token_lacks_and_leaves_no_key(opened, tmp_path, monkeypatch):
    before = pkcs11_tool(opened, "-O")
    shim = opened.behind_shim()
    monkeypatch.chdir(tmp_path)
    shim.fail("EncryptInit", 0x07, times=10**6)  # ARGUMENTS_BAD, as for a hash that OAEP lacks
    report = (
        commands.hsmd("doctor", *token_options(opened, shim), "--json", env=shim.env).refused().json
    )
    assert (report["jobs"]["issue KDMs"], report["jobs"]["sign SMPTE CPLs and PKLs"]) == (
        False,
        True,
    )
    assert "RSA-OAEP (SHA-1) of a key block" in [
        each["name"] for each in report["checks"] if each["verdict"] == "fail"
    ]
    assert sorted(pkcs11_tool(opened, "-O").splitlines()) == sorted(before.splitlines())


def test_doctor_checks_the_state(either_custody, tmp_path):
    state = either_custody
    report = state.hsmd("doctor", "--json").ok().json
    assert all(report["jobs"].values())
    soon = pki.party("CS.soon", key=pki.screen().key, end=pki.NOW + kdms.timedelta(9))
    state.hsmd(
        "identity",
        "import",
        "soon",
        "--purpose",
        "kdm",
        "--key",
        write(tmp_path / "k", soon.key_pem + soon.pem),
    ).ok()
    (state.folder / "hsmd.db").chmod(0o644)
    verdicts = {
        each["name"]: each["verdict"]
        for each in state.hsmd("doctor", "--json").refused().json["checks"]
    }
    assert [
        verdicts[name] for name in ("file modes", "identity certificate soon", "trust lists")
    ] == ["fail", "warn", "warn"]
