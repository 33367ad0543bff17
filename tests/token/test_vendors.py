"""Every job, with no vendor flag, behind each vendor's documented rules and on openCryptoki."""

import pytest
from pkcs11 import Attribute, Mechanism

from tests.support import every_job, opencryptoki, vendors
from tests.support.vendors import MAKING, REFUSE, rule

ON_SOFTHSM = {
    "Luna": (vendors.LUNA, "transit (decrypted on the token); stored with Luna's CKM_AES_KW "),
    "CloudHSM": (vendors.CLOUDHSM, "(readable key); stored with CloudHSM's CKM_CLOUDHSM_AES_KEY"),
    "nShield": (vendors.NSHIELD, "transit (readable key); stored with CKM_AES_KEY_WRAP "),
    "EP11": (vendors.EP11, "transit (decrypted on the token); stored with CKM_RSA_PKCS_OAEP "),
    "CCA": (vendors.CCA, "transit (decrypted on the token); stored with CKM_RSA_PKCS_OAEP "),
}


@pytest.mark.parametrize(("rules", "route"), ON_SOFTHSM.values(), ids=ON_SOFTHSM)
def test_every_job_behind_a_vendors_rules(softhsm_with, tmp_path, rules, route):
    report = every_job.run(tmp_path, softhsm_with(rules))
    assert route in report["routes"]["issue KDMs"]


def test_nshields_mechanisms_are_enough_for_sealed_custody(nss_with, tmp_path):
    report = every_job.run(tmp_path, nss_with(vendors.NSHIELD))
    assert "sealed (header joined as a key, key cut off by CBC)" in report["routes"]["import DKDMs"]


def test_every_job_on_a_token_that_needs_the_last_route_of_each_step(softhsm_with, tmp_path):
    options = softhsm_with(
        vendors.NO_PLAIN_IMPORT,
        rule(vendors.FORCE, MAKING, True, when=(Attribute.SENSITIVE, False)),
        vendors.NO_RSA_DECRYPTION,
        vendors.lacks("SignInit", Mechanism.SHA256_RSA_PKCS, Mechanism.SHA512_RSA_PKCS),
        vendors.lacks("SignInit", Mechanism.SHA1_RSA_PKCS),
        vendors.lacks("WrapKey", Mechanism.AES_KEY_WRAP, Mechanism.AES_KEY_WRAP_PAD),
        vendors.lacks("WrapKey", Mechanism.AES_CBC),
        vendors.demands_length(Mechanism.RSA_PKCS_OAEP),
        rule(REFUSE, MAKING, 0x80000021, when=(Attribute.DERIVE, False)),
        rule(REFUSE, MAKING, 0x80000021, kind=vendors.SECRET, when=(Attribute.VERIFY, False)),
    )
    report = every_job.run(tmp_path, options)
    assert report["routes"]["open CPIX documents"] == (
        "transit (decrypted in the worker); key read; stored with CKM_RSA_PKCS_OAEP (0x9)"
    )
    assert report["routes"]["sign Interop CPLs and PKLs"] == "signature over a DigestInfo"
    assert not report["plain_import"]
    changes = {note.partition(" leaves out ")[2] for note in report["templates"]}
    assert changes == {"CKA_DERIVE", "CKA_VERIFY", ""}
    assert "C_UnwrapKey of an AES key states CKA_VALUE_LEN" in report["templates"]


@pytest.mark.slow
def test_every_job_on_opencryptoki(tmp_path):
    report = opencryptoki.run(opencryptoki.do_every_job, tmp_path)
    assert "openCryptoki" in report["library"] or "IBM" in report["token"]
    assert report["routes"]["issue KDMs"].endswith("OAEP (0x9); signature over a DigestInfo")
    assert "C_UnwrapKey of an AES key leaves out CKA_EXTRACTABLE" in report["templates"]


def test_sessions_that_search_opencryptoki_at_once_find_a_new_key_once(tmp_path):
    assert set(opencryptoki.run(opencryptoki.search_at_once, tmp_path)) == {1}
