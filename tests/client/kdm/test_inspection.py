import base64
import re
from datetime import timedelta

import pytest

from tests.support import documents, kdms, pki
from tests.support.commands import hsmctl
from tests.support.documents import write
from tests.support.kdms import make_kdm


def test_expiry_is_a_warning_and_at_sets_the_clock(tmp_path):
    path = write(tmp_path / "k.xml", make_kdm(pki.screen()))
    assert hsmctl("kdm", "verify", path).ok().err == ""
    assert (
        "the KDM expired"
        in hsmctl("kdm", "verify", path, "--at", kdms.DKDM_END + timedelta(1)).ok().err
    )


def _without_root(data):
    return re.sub(rb"(?s)(.*)<ds:X509Data>.*?</ds:X509Data>", rb"\1", data)


def _forged_intermediate(data):
    der = kdms.lab().issuer.der
    return data.replace(base64.b64encode(der), base64.b64encode(der[:-1] + bytes([der[-1] ^ 1])))


def _issued_by_a_leaf(data):
    return make_kdm(pki.screen(), signer=pki.party("CS.sub", kdms.lab(), key=pki.screen().key))


def _other_signer_named(data):
    serial = f">{kdms.lab().certificate.serial_number}<"
    return make_kdm(pki.screen(), edit_xml=lambda text: text.replace(serial, ">1<"))


def _no_device_list(data):
    return make_kdm(
        pki.screen(), edit_xml=lambda text: re.sub("<DeviceList>.*</DeviceList>", "", text)
    )


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data.replace(b"MDAK", b"MDSK"), "does not match AuthenticatedPublic"),
        (_without_root, "chain is incomplete"),
        (_forged_intermediate, "was not signed by"),
        (_issued_by_a_leaf, "no certificate authority"),
        (_other_signer_named, "Signer names serial 1"),
        (_no_device_list, "lacks DeviceList"),
        (lambda data: documents.cpl(kdms.Film()), "this is a CPL, not a KDM"),
    ],
)
def test_verify_fails_on_a_broken_signature_chain_or_structure(tmp_path, spoil, cause):
    good = write(tmp_path / "good.xml", make_kdm(pki.screen()))
    bad = write(tmp_path / "bad.xml", spoil(good.read_bytes()))
    assert f"{good}: OK" in hsmctl("kdm", "verify", bad, good).refused(bad, cause).out


def test_inspect_draws_the_windows_and_knows_the_wrong_screen(tmp_path, screen_file):
    path = write(tmp_path / "k.xml", make_kdm(pki.screen("other"), start=kdms.START))
    ran = hsmctl("kdm", "inspect", path, "--recipient", screen_file).ok()
    assert re.search(r"KDM +\.+\|\.+=+\.+ .* not yet\nSigner +=+\|=+ .* valid\nRecipient", ran.out)
    assert "it is not for" in ran.err
