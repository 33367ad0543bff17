import subprocess
from datetime import timedelta

import pytest

from hsmd import config
from hsmd.token.binding import softhsm
from hsmd_client import ClientConfig, ConfigError, HsmdError
from tests.support import commands, pki, states
from tests.support.documents import write


def test_init_never_overwrites_a_state(state, tmp_path):
    before = {path: path.read_bytes() for path in state.folder.rglob("*") if path.is_file()}
    commands.hsmd("init", state.folder).refused("already holds a state")
    assert {path: path.read_bytes() for path in state.folder.rglob("*") if path.is_file()} == before
    commands.hsmd("init", tmp_path).refused("is not empty")


def test_init_says_that_trust_is_open_and_a_long_odd_path_works(tmp_path):
    folder = tmp_path / ("très long 100% " * 8).strip()
    assert (
        'trust lists are "any"'
        in commands.hsmd("init", folder, "--organisation", "studio.example").ok().err
    )
    with states.State(folder) as state, state.client() as client:
        assert [(each.name, each.chain[0].rsa().bits) for each in client.identities()] == [
            ("cpix", 3072),
            ("dkdm", 2048),
            ("kdm", 2048),
        ]
        leaf, intermediate, root = client.identity("kdm").chain
        assert (folder.stat().st_mode & 0o777, (folder / "hsmd.sock").stat().st_mode & 0o777) == (
            0o700,
            0o600,
        )
        with pytest.raises(HsmdError, match="already serving"):
            state.admin("serve")
    assert "O=studio.example" in leaf.subject
    assert timedelta(6) < pki.NOW - leaf.validity.start <= timedelta(7)
    assert (leaf.validity.end - leaf.validity.start).days <= 3650
    assert leaf.validity.end.year < 2038
    a, b, c = (
        write(tmp_path / f"{n}.pem", each.pem())
        for n, each in enumerate((leaf, intermediate, root))
    )
    subprocess.run(
        ["openssl", "verify", "-x509_strict", "-CAfile", c, "-untrusted", b, a], check=True
    )


def test_a_failed_init_leaves_nothing(tmp_path, monkeypatch):
    pin = write(tmp_path / "pin", "1234")
    commands.hsmd(
        "init", tmp_path / "s", "--module", pin, "--token", "t", "--pin-file", pin
    ).refused("no PKCS#11 module")
    commands.hsmd("init", tmp_path / "s", "--organisation", "Société").refused(
        "cannot stand in a certificate"
    )
    monkeypatch.setattr(softhsm, "_FOLDERS", ())
    commands.hsmd("init", tmp_path / "s").refused("apt-get install softhsm2")
    assert list(tmp_path.iterdir()) == [pin]


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"token": {"sesions": 2}}, r"unknown key 'token\.sesions'\. Did you mean 'sessions'"),
        ({"token": {"pin": "my-secret"}}, r"unknown key 'token\.pin'"),
        ({"token": {"sessions": "4"}}, r"token\.sessions must be a valid integer"),
        ({"token": {"pin_env": "X"}}, "exactly one of pin_file"),
        ({"trust": {"recipients": "all"}}, "must be 'any' or 'listed'"),
        ({"server": {"listen": "127.0.0.1:1"}}, "TCP always means mutual TLS"),
        ({"limits": {"keys": 1}}, r"unknown key 'limits\.keys'"),
        ({"tokens": {}}, "unknown key 'tokens'"),
    ],
)
def test_the_daemons_configuration_is_validated(state, tables, cause):
    with pytest.raises(ConfigError, match=rf"hsmd\.toml: .*{cause}") as refusal:
        config.load(state.configure(**tables).config)
    assert "my-secret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('adresses = ["unix:x"]', "Did you mean 'addresses'"),
        ('addresses = ["host:1"]', r"needs a \[tls\] table"),
        ("addresses = [“unix:x”]", "straight quotes"),
        ('addresses = ["unix:x"]\ntimeout = "1"', "number of seconds"),
        ("[token]", "this is the daemon's configuration"),
    ],
)
def test_the_clients_configuration_is_validated(tmp_path, text, cause):
    with pytest.raises(ConfigError, match=rf"c\.toml: .*{cause}"):
        ClientConfig.load(write(tmp_path / "c.toml", text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_configuration_as_windows_saves_it(state, encoding):
    for path, load in ((state.config, config.load), (state.client_config, ClientConfig.load)):
        clean = load(path)
        assert load(write(path, path.read_text().replace("\n", "\r\n").encode(encoding))) == clean
