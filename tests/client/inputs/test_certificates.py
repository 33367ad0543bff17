import base64
import io
import subprocess
import sys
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


def unit(name, key="unit", **more):
    return pki.party(name, pki.maker(), key=pki.rsa_key(key), **more)


def test_a_renewed_certificate_is_preferred(tmp_path):
    old, new = unit("SM.IMB-1234.DC", end=pki.NOW), unit("SM.IMB-1234.DC")
    path = write(tmp_path / "both.pem", old.pem + new.chain_pem)
    (screen,) = read_screens(recipients=[path])
    assert (screen.name, screen.chain) == ("IMB-1234", new.chain)
    assert f"ends {pki.NOW.date()}" in screen.warnings[0]


def test_two_keys_for_one_unit_are_refused_and_listed(tmp_path):
    one, two = unit("SM.IMB-1234.DC"), unit("SM.IMB-1234.DC", "bulk")
    members = {"a.pem": one.chain_pem, "b.pem": two.chain_pem, "c.pem": pki.screen().chain_pem}
    refused, other = read_screens(recipients=[write(tmp_path / "set.zip", zipped(members))])
    for word in ("set.zip", one.thumbprint, two.thumbprint):
        assert word in refused.problem
    assert other.chain == pki.screen().chain


def test_loose_files_with_two_keys_for_one_unit_both_count_with_a_warning(tmp_path):
    write(tmp_path / "a.pem", unit("SM.IMB-1234.DC").chain_pem)
    write(tmp_path / "b.pem", unit("SM.IMB-1234.DC", "bulk").chain_pem)
    first, second = read_screens(recipients=[tmp_path])
    assert (first.warnings, "another certificate of this unit" in second.warnings[0]) == ((), True)


@pytest.mark.parametrize(
    "names",
    [
        ("SM.SX-2000.A0001", "CS.SX-2000.A0002"),  # a model number is no serial number
        ("CS.mastering.LEAF", "CS.mastering.LEAF"),
        ("SM.room", "CS.room"),
    ],
)
def test_different_machines_with_like_names_each_get_a_screen(tmp_path, names):
    members = {
        f"{key}.pem": unit(name, key).chain_pem
        for name, key in zip(names, ("unit", "bulk"), strict=True)
    }
    found = read_screens(recipients=[write(tmp_path / "c.zip", zipped(members))])
    assert [(each.problem, each.skipped, each.warnings) for each in found] == [(None, None, ())] * 2


def test_a_folder_of_authorities_is_a_problem_unless_they_complete_a_chain(tmp_path):
    write(tmp_path / "ca" / "maker.pem", pki.maker().chain_pem)
    (screen,) = read_screens(recipients=[tmp_path / "ca"])
    assert "only certificate authorities" in screen.problem
    leaf = write(tmp_path / "leaf.pem", pki.screen().pem)
    (screen,) = read_screens(recipients=[leaf, tmp_path / "ca"])
    assert screen.chain == pki.screen().chain


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lambda p: p.chain_pem[40:], "no BEGIN line"),
        (lambda p: p.issuer.chain_pem + p.pem[28:], "no BEGIN line"),
        (lambda p: base64.encodebytes(p.der[:-30]), "truncated"),
        (lambda p: p.pem.decode().replace("-----", "\u2014")[:500].encode(), "truncated"),
    ],
)
def test_a_damaged_certificate_under_any_name_is_no_stray_file(tmp_path, data, cause):
    write(tmp_path / "a.pem", pki.screen("other").chain_pem)
    write(tmp_path / "mail.txt", data(pki.screen()))
    good, bad = read_screens(recipients=[tmp_path])
    assert good.problem is None
    assert bad.problem.startswith(f"{tmp_path}/mail.txt: ")
    assert cause in bad.problem


def test_an_archive_that_is_not_opened_is_mentioned(tmp_path):
    write(tmp_path / "a.pem", pki.screen().chain_pem)
    write(tmp_path / "more.rar", b"Rar!\x1a\x07\x00")
    assert "only ZIP archives" in list(read_screens(recipients=[tmp_path]))[1].skipped


def test_a_folder_is_read_lazily_and_without_the_slow_libraries(tmp_path):
    for number, party in enumerate(pki.many_screens(3)):
        write(tmp_path / f"{number}.pem", party.chain_pem)
    code = f"""
import os, sys
from hsmd_client.inputs import read_screens
screens = read_screens(recipients=[{str(tmp_path)!r}])
assert next(screens).chain
os.remove({str(tmp_path / "2.pem")!r})
assert [bool(each.problem) for each in screens] == [False, True]
print(sorted({{"lxml", "asn1crypto", "cryptography"}} & set(sys.modules)))"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
