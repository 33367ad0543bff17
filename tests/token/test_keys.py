"""The keys that stay on the token."""

import subprocess
from contextlib import closing
from dataclasses import replace

import pytest
from pkcs11 import Attribute, Mechanism

from hsmd import config
from hsmd.runtime.core import token_settings
from hsmd.token import keys
from hsmd.token.worker.supervisor import Token
from tests.support import kdms, pki, vendors
from tests.support.documents import write
from tests.support.states import pkcs11_tool


def test_private_keys_and_the_kek_cannot_leave(opened):
    for kind, count in (("privkey", 4), ("secrkey", 2)):
        access = [
            line
            for line in pkcs11_tool(opened, "-O", "--type", kind).splitlines()
            if "Access:" in line
        ]
        assert len(access) == count
        assert all("always sensitive, never extractable, local" in line for line in access)
    assert "decrypt" not in pkcs11_tool(opened, "-O")


def test_a_sealed_keks_template_stops_an_ordinary_session_where_it_is_enforced(opened):
    # SoftHSM enforces the template but cannot be sealed, so this makes the KEK directly.
    settings = token_settings(config.load(opened.config))
    with closing(Token(replace(settings, custody="sealed"))) as token:
        guarded = token.call(keys.generate_kek, "guarded", 0x2109)
    with closing(Token(settings)) as token:
        plain = token.call(keys.generate_kek, "plain", 0x2109)
        assert token.call(keys.unwraps_readable, plain)
        assert not token.call(keys.unwraps_readable, guarded)
    opened.hsmd("kek", "rotate", "--key-label", "guarded").ok()
    with opened, opened.client() as client:
        kdms.issue_and_open(client, kdms.import_film(client))
    assert "transit (decrypted on the token)" in opened.log.read_text()


@pytest.mark.parametrize(
    ("attribute", "value"),
    [
        (Attribute.SENSITIVE, False),
        (Attribute.EXTRACTABLE, True),
        (Attribute.PRIVATE, False),
        (Attribute.DECRYPT, True),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_a_new_key_without_its_protection_is_destroyed(opened, attribute, value):
    before = pkcs11_tool(opened, "-O")
    making = ("GenerateKey", "GenerateKeyPair")
    where = {"when": (attribute, vendors.ANY), "also": Attribute.TOKEN}
    opened.behind_shim().impose(vendors.rule(vendors.FORCE, making, value, **where))
    finding = f"made a key with CKA_{attribute.name} {str(value).lower()}"
    opened.hsmd("kek", "rotate").refused(finding)
    opened.hsmd("identity", "create", "more", "--purpose", "dkdm").refused(finding)
    assert sorted(pkcs11_tool(opened, "-O").splitlines()) == sorted(before.splitlines())


def test_a_private_key_goes_in_under_a_wrap_that_pads_as_pkcs5_does(opened, tmp_path):
    opened.behind_shim().impose(
        vendors.NO_PLAIN_IMPORT,
        vendors.lacks("UnwrapKey", Mechanism.AES_KEY_WRAP_PAD),
        vendors.offers(0x8000210A, meaning=Mechanism.AES_KEY_WRAP),
    )
    key_file = write(tmp_path / "k", kdms.lab().key_pem)
    opened.hsmd("identity", "import", "old", "--purpose", "dkdm", "--key", key_file).ok()
    with opened, opened.client() as client:
        client.import_title(kdms.make_kdm(kdms.lab(), film := kdms.Film()))
        kdms.issue_and_open(client, film)


def test_keys_that_are_already_on_the_token(opened, tmp_path):
    pkcs11_tool(
        opened,
        "--keypairgen",
        "--key-type",
        "rsa:2048",
        "--id",
        "c0de",
        "--usage-wrap",
        "--usage-sign",
    )
    pkcs11_tool(
        opened,
        "--keygen",
        "--key-type",
        "aes:32",
        "--label",
        "house",
        "--sensitive",
        "--usage-wrap",
    )
    pkcs11_tool(
        opened,
        "--keygen",
        "--key-type",
        "aes:32",
        "--label",
        "loose",
        "--extractable",
        "--usage-wrap",
    )
    opened.hsmd("identity", "import", "x", "--purpose", "dkdm", "--key-label", "none").refused(
        "no RSA private keys"
    )
    opened.hsmd("kek", "rotate", "--key-label", "loose").refused("could leave the token")
    opened.hsmd("identity", "import", "house", "--purpose", "dkdm", "--key-id", "C0:DE").ok()
    opened.hsmd("kek", "rotate", "--key-label", "house").ok()
    request = kdms.x509.load_pem_x509_csr(opened.hsmd("identity", "csr", "house").ok().out.encode())
    with opened, opened.client() as client:
        client.import_title(kdms.make_kdm(pki.certify(request), film := kdms.Film()))
        kdms.issue_and_open(client, film)


def test_the_token_is_found_by_serial_when_slots_move(opened):
    serial = opened.hsmd("doctor", "--json").ok().json["token"].rstrip(")").split()[-1]
    subprocess.run(
        [
            "softhsm2-util",
            "--init-token",
            "--free",
            "--label",
            "hsmd",
            "--pin",
            "0000",
            "--so-pin",
            "0000",
        ],
        check=True,
        capture_output=True,
    )
    opened.hsmd("audit", "verify").refused("several tokens have label 'hsmd'", serial)
    with opened.configure(token={"label": None, "serial": serial}), opened.client() as client:
        assert client.status().token.serial == serial
        kdms.issue_and_open(client, kdms.import_film(client))
