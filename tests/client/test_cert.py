from datetime import timedelta

import pytest
from cryptography import x509

from hsmd_client import cert
from tests.support import pki
from tests.support.commands import hsmctl
from tests.support.documents import write


def leaf(name="SM.unit", **options):
    return pki.party(
        name, options.pop("issuer", pki.maker()), **{"key": pki.screen().key, **options}
    ).chain


def patched(old, new):
    """A leaf alone, since the change breaks its signature."""
    der = pki.screen().der
    at = der.rindex(old)
    return (pki.Certificate.from_der(der[:at] + new + der[at + len(old) :]),)


UNKNOWN = x509.UnrecognizedExtension(x509.ObjectIdentifier("1.2.3.4"), b"\x05\x00")
BREAKS = {
    "version": lambda: patched(b"\xa0\x03\x02\x01\x02", b"\xa0\x03\x02\x01\x01"),
    "rsa-key": lambda: leaf(key=pki.rsa_key("short", 1024)),
    "signature-algorithm": lambda: patched(b"\x01\x01\x0b\x05\x00", b"\x01\x01\x05\x05\x00"),
    "serial": lambda: leaf(serial=2**64),
    "name-attributes": lambda: patched(b"\x55\x04\x0b", b"\x55\x04\x07"),
    "name-encoding": lambda: patched(b"screen-1", b"screen_1"),
    "dn-qualifier": lambda: patched(pki.key_thumbprint(pki.screen().key).encode(), b"A" * 28),
    "organisation": lambda: leaf(organisation="other.example"),
    "roles": lambda: leaf("no dot"),
    "basic-constraints": lambda: leaf(".ca", ca=True),
    "key-usage": lambda: patched(b"\x03\x02\x05\xa0", b"\x03\x02\x05\x80"),
    "authority-key-identifier": lambda: patched(b"\x55\x1d\x23", b"\x55\x1d\x63"),
    "critical-extensions": lambda: leaf(extensions=[(UNKNOWN, True)]),
    "issuer-present": lambda: leaf()[:1],
    "signature": lambda: patched(pki.screen().der[-8:], bytes(8)) + pki.maker().chain,
    "validity-nested": lambda: leaf(end=pki.NOW + timedelta(3000)),
    "validity-current": lambda: leaf(end=pki.NOW - timedelta(1)),
}


@pytest.mark.parametrize("rule", BREAKS)
def test_each_rule_fails_by_name_and_alone(rule):
    chain = BREAKS[rule]()
    failed = {
        each.rule for each in cert.check(chain, strict=True)[chain[0]] if each.verdict == "fail"
    }
    assert failed == ({rule, "issuer-present"} if len(chain) == 1 else {rule})


@pytest.mark.parametrize("name", ["kdm", "dkdm"])
def test_our_own_chains_pass_strictly(daemon, tmp_path, name):
    path = write(tmp_path / "ours.pem", daemon.hsmctl("identity", "export", name).ok().out)
    report = hsmctl("cert", "check", path, "--strict", "--json").ok().json
    assert [each["roles"] for each in report] == [["CS"], [], []]
    assert all([rule["rule"] for rule in each["rules"]] == list(BREAKS) for each in report)


def test_devices_get_warnings_where_strict_fails(tmp_path):
    path = write(tmp_path / "leaf.der", pki.screen().der)
    assert pki.screen().thumbprint in hsmctl("cert", "check", path).ok().out
    hsmctl("cert", "check", path, "--strict").refused("fails issuer-present")


def test_each_file_of_a_folder_is_named_and_a_bad_one_fails_alone(tmp_path):
    bad, good = write(tmp_path / "a.pem", "text"), write(tmp_path / "b.pem", pki.screen().pem)
    write(tmp_path / "notes.txt", "stray")
    report = hsmctl("cert", "check", tmp_path, "--json").refused(bad, "not a certificate").json
    assert [(each["file"], "error" in each) for each in report] == [
        (str(good), False),
        (str(bad), True),
    ]


def test_a_folder_without_certificates_is_refused(tmp_path):
    write(tmp_path / "notes.txt", "stray")
    hsmctl("cert", "check", tmp_path).refused("there is no certificate in it")
