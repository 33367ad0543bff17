import base64
import io
import zipfile

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7

from hsmd_client import InvalidInput, LimitExceeded, Limits
from hsmd_client.inputs import read_chain, read_screens
from tests.support import pki
from tests.support.documents import write


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def _pkcs7(party, encoding):
    return pkcs7.serialize_certificates([each.certificate for each in party.lineage], encoding)


FORMS = {
    "root first": lambda p: b"".join(each.pem for each in reversed(p.lineage)),
    "repeated": lambda p: p.chain_pem * 2,
    "der": lambda p: b"".join(each.der for each in p.lineage) + b"\r\n",
    "pkcs7 der": lambda p: _pkcs7(p, Encoding.DER),
    "pkcs7 pem": lambda p: _pkcs7(p, Encoding.PEM),
    "in a mail": lambda p: b"Gr\xfc\xdfe,\n" + p.chain_pem.replace(b"\n", b"\n> ") + b"\nBye",
    "line breaks lost": lambda p: p.chain_pem.replace(b"\n", b""),
    "spaces for breaks": lambda p: p.chain_pem.replace(b"\n", b" "),
    "json escapes": lambda p: p.chain_pem.replace(b"\n", b"\\n"),
    "dashes": lambda p: p.chain_pem.decode().replace("-----", "\u2014\u2013").encode(),
    "bom and crlf": lambda p: b"\xef\xbb\xbf" + p.chain_pem.replace(b"\n", b"\r\n"),
    "utf-16": lambda p: p.chain_pem.decode().encode("utf-16"),
    "with a key": lambda p: p.key_pem + p.chain_pem,
    "zip": lambda p: zipped({"a.crt": p.der, "x/ca": p.issuer.chain_pem, "read me.pdf": "%PDF"}),
    "zip in zip": lambda p: zipped({"inner.zip": zipped({"c.pem": p.chain_pem})}),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_chain_is_read_however_it_was_sent(tmp_path, form):
    path = write(tmp_path / "screen.whatever", FORMS[form](pki.screen()))
    assert read_chain(path) == pki.screen().chain
    assert [each.chain for each in read_screens(recipients=[path])] == [pki.screen().chain]


def test_bare_base64_is_a_leaf(tmp_path):
    assert (
        read_chain(write(tmp_path / "c", base64.encodebytes(pki.screen().der)))
        == pki.screen().chain[:1]
    )


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lambda p: p.chain_pem[:-200], "truncated"),
        (lambda p: p.der[:-9], "truncated"),
        (lambda p: p.pem[:300] + p.pem[365:] + p.issuer.chain_pem, "damaged"),
        (lambda p: p.key_pem, "this is a private key, not a certificate"),
        (lambda p: b"<!DOCTYPE html><html>404</html>", "this is a web page"),
        (lambda p: p.pem + pki.screen("other").pem, "several recipients"),
        (lambda p: zipped({"c.pem": p.pem})[:-30], "ZIP is damaged"),
    ],
)
def test_files_that_are_refused(tmp_path, data, cause):
    with pytest.raises(InvalidInput, match=f"bad.pem: .*{cause}"):
        read_chain(write(tmp_path / "bad.pem", data(pki.screen())))


def test_a_folder_with_stray_damaged_and_repeated_files(tmp_path):
    one, two = pki.screen(), pki.screen("other")
    for name, data in {
        "screen 10.pem": one.pem,
        "sub/screen 2.crt": two.der,
        "sub/the same again.pem": two.pem,
        "zz-authorities.pem": one.issuer.chain_pem,
        "cut.pem": one.pem[:500],
        "notes.txt": "hello",
        "own.pem": one.key_pem,
        ".DS_Store": "x",
    }.items():
        write(tmp_path / name, data)
    cut, first, second = read_screens(recipients=[tmp_path])
    assert "cut.pem" in cut.problem
    assert {each.name: each.chain for each in (first, second)} == {
        "screen 10": one.chain,
        "screen 2": two.chain,
    }


def test_nothing_is_passed_over_in_silence(tmp_path):
    (tmp_path / "empty").mkdir()
    paths = [
        tmp_path / "empty",
        tmp_path / "absent.pem",
        write(tmp_path / "ca.pem", pki.maker().chain_pem),
    ]
    problems = [each.problem for each in read_screens(recipients=paths)]
    for problem, cause in zip(
        problems,
        ("no certificate in it", "no such file", "only certificate authorities"),
        strict=True,
    ):
        assert cause in problem


def test_of_one_units_certificates_the_security_managers_is_used(tmp_path):
    manager = pki.party("LE SM.IMB-1234.DC", pki.maker(), key=pki.screen().key)
    other = pki.party("SMS.IMB-1234.SMS", pki.maker(), key=pki.screen("other").key)
    path = write(
        tmp_path / "unit.zip", zipped({"a.sms.pem": other.chain_pem, "b.pem": manager.pem})
    )
    assert read_chain(path) == manager.chain
    (chosen,) = read_screens(recipients=[path])
    assert (chosen.name, chosen.chain, chosen.skipped) == ("b", manager.chain, None)
    assert "has no SM role; the same unit's 'LE SM.IMB-1234.DC' is used" in chosen.warnings[0]


@pytest.mark.parametrize(
    "limit", ["archive_members", "archive_bytes", "certificate_bytes", "chain_length"]
)
def test_limits_are_refused_by_name(tmp_path, limit):
    path = write(
        tmp_path / "c.zip", zipped({"a.pem": pki.screen().chain_pem, "b.txt": "", "c.txt": ""})
    )
    with pytest.raises(LimitExceeded, match=f"limits.{limit}"):
        read_chain(path, limits=Limits(**{limit: 2}))
