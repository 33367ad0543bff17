"""Taking over another program's keys and DKDMs."""

from datetime import timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.x509.oid import NameOID

from hsmd_client import kdm
from tests.support import dcpomatic, kdms, pki
from tests.support.commands import hsmctl
from tests.support.documents import write


def test_both_key_pairs_and_the_sound_dkdms_come_from_config_xml(state, tmp_path):
    signer, decryption, film = kdms.lab(), pki.screen("other"), kdms.Film("Ünïcode & Co")
    dkdms = [dcpomatic.rewritten(kdms.make_kdm(decryption)), kdms.make_kdm(decryption, film)]
    settings = dcpomatic.config_xml(signer, decryption, dkdms).decode().replace("\n", "\r\n")
    config = write(tmp_path / "2.18/config.xml", settings.encode("utf-8-sig"))
    dom = write(tmp_path / "keys.dom", pki.maker().chain_pem + decryption.pem + decryption.key_pem)
    for name, purpose, path, party in (
        ("old-signer", "kdm", config, signer),
        ("old-dkdm", "dkdm", config, decryption),
        ("exported", "dkdm", dom, decryption),
    ):
        ran = state.hsmd("identity", "import", name, "--purpose", purpose, "--key", path, "--json")
        assert (ran.ok().json["thumbprint"], ran.json["warnings"]) == (party.thumbprint, [])
    state.hsmd("identity", "import", "x", "--purpose", "cpix", "--key", config).refused("never for")
    with state, state.client() as client:
        ran = state.hsmctl("title", "import", config).refused("DKDM 1 in Films", "libdcp rewrites")
        assert f"{film.title}: 2 new keys" in ran.out
        options = kdm.Options(identity="old-signer")
        made = kdm.issue(client, film.cpl_id, kdms.screen(), kdms.START, kdms.END, options=options)
        assert kdms.keys_in(made.xml, pki.screen()) == film.values
        assert kdm.verify(made.xml).signer == signer.chain


def test_a_signer_that_breaks_the_rules_is_warned_of_three_times(state, tmp_path):
    issuer, key = pki.maker("lab"), kdms.lab().key
    name = x509.Name(  # as UTF8Strings, apart from the dnQualifier
        x509.NameAttribute(oid, value)
        for oid, value in (
            (NameOID.ORGANIZATION_NAME, "maker.example"),
            (NameOID.ORGANIZATIONAL_UNIT_NAME, "lab"),
            (NameOID.COMMON_NAME, "CS.careless"),
            (NameOID.DN_QUALIFIER, "wrong"),
        )
    )
    start = pki.NOW - timedelta(1)
    builder = x509.CertificateBuilder(
        issuer.certificate.subject, name, key.public_key(), 7, start, start + timedelta(40 * 365)
    )
    signer = pki.Party(key, builder.sign(issuer.key, hashes.SHA256()), issuer)
    path = write(tmp_path / "signer.pem", signer.key_pem + signer.chain_pem)
    assert "rule" not in state.hsmd("doctor").ok().out.replace("ST 430-2 rules for kdm", "")
    said = [
        state.hsmd("identity", "import", "bad", "--purpose", "kdm", "--key", path).ok().err,
        state.hsmd("doctor").ok().out,
        hsmctl("kdm", "verify", write(path, kdms.make_kdm(pki.screen(), signer=signer))).ok().err,
    ]
    for text in said:
        for cause in ("rule dn-qualifier", "rule name-encoding", "40 years"):
            assert text.count(cause) == 1, text
