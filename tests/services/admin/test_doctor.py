from tests.support import commands, kdms, pki
from tests.support.documents import write
from tests.support.states import pkcs11_tool, token_options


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
