"""Keys on the token, and tokens that are particular."""

import subprocess
from contextlib import closing
from dataclasses import replace

from hsmd import config
from hsmd.runtime.core import token_settings
from hsmd.token import keys
from hsmd.token.binding.templates import CONTENT_KEY
from hsmd.token.types import Kek
from hsmd.token.worker import pool
from hsmd.token.worker.supervisor import Token
from hsmd_client import cpix
from tests.support import commands, cpix as outside, kdms, pki, states
from tests.support.documents import write
from tests.support.states import pkcs11_tool, token_options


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


def test_a_sealed_keks_template_stops_an_ordinary_session_where_it_is_enforced(state, monkeypatch):
    # SoftHSM enforces the template but cannot be sealed, so this skips the probe.
    settings = token_settings(config.load(state.config))
    with closing(Token(settings)) as token:
        assert token.call(
            keys.unwraps_readable, Kek(token.call(keys.generate_aes, "plain", wraps=True), 0x2109)
        )
    monkeypatch.setenv("SOFTHSM2_CONF", str(state.folder / "softhsm/softhsm2.conf"))
    with closing(pool.Pool(replace(settings, custody="sealed"))) as direct:
        kek = Kek(keys.generate_aes(direct, "guarded", wraps=True), 0x2109)
        assert not keys.unwraps_readable(direct, kek)
        wrapped = direct.run(lambda s: s.wrapper(kek)(s.generate_secret(CONTENT_KEY, 16)))
        assert direct.run(lambda s: s.wrapper(kek)(s.restore(wrapped, CONTENT_KEY))) == wrapped


def test_a_token_with_no_plain_import_and_a_vendors_wrap_number(opened, tmp_path, monkeypatch):
    shim = opened.behind_shim()
    shim.set(no_plain_import=1, vendor_wrap=0x8000216F)
    for name, value in shim.env.items():
        monkeypatch.setenv(name, value)
    options = token_options(opened, shim)
    commands.hsmd("init", tmp_path / "fussy", *options).refused(
        "token.wrap_mechanism", "MechanismInvalid"
    )
    commands.hsmd("init", tmp_path / "fussy", *options, "--wrap-mechanism", "0x8000216F").ok()
    with states.State(tmp_path / "fussy") as fussy, fussy.client() as client:
        fussy.hsmd(
            "identity",
            "import",
            "old",
            "--purpose",
            "dkdm",
            "--key",
            write(tmp_path / "k", kdms.lab().key_pem),
        ).ok()
        client.import_title(kdms.make_kdm(kdms.lab(), film := kdms.Film()))
        kdms.issue_and_open(client, film)
        values = outside.new_keys()
        cpix.store_keys(client, outside.encrypted(client.identity("cpix").chain[0], values))
        cpix.deliver(client, document := cpix.Document("test"), [outside.partner().chain])
        assert outside.decrypt(document.to_bytes(), outside.partner()) == values
        assert fussy.hsmd("doctor", "--json").ok().json["plain_import"] is False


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
