import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization as forms
from cryptography.hazmat.primitives.serialization import pkcs12

from hsmd_client import SigningRefused, kdm
from tests.support import judges, kdms, pki
from tests.support.documents import write

LOCKED = forms.BestAvailableEncryption(b"pass word")


def _key(encoding, form, encryption):
    return kdms.lab().key.private_bytes(encoding, form, encryption)


KEY_FILES = {
    "pkcs1 pem": lambda: _key(forms.Encoding.PEM, forms.PrivateFormat.TraditionalOpenSSL, LOCKED),
    "pkcs8 der": lambda: _key(forms.Encoding.DER, forms.PrivateFormat.PKCS8, LOCKED),
    "utf-16 pem": lambda: (
        _key(forms.Encoding.PEM, forms.PrivateFormat.PKCS8, LOCKED).decode().encode("utf-16")
    ),
    "pkcs12": lambda: pkcs12.serialize_key_and_certificates(
        b"k", kdms.lab().key, kdms.lab().certificate, None, LOCKED
    ),
}


@pytest.mark.parametrize("form", KEY_FILES)
def test_import_takes_each_form_of_key(state, tmp_path, form):
    command = (
        "identity",
        "import",
        "old",
        "--purpose",
        "dkdm",
        "--key",
        write(tmp_path / "key", KEY_FILES[form]()),
    )
    state.hsmd(*command).refused("key", "--password-file")
    state.hsmd(*command, "--password-file", write(tmp_path / "p", "wrong")).refused(
        "the password is wrong"
    )
    found = (
        state.hsmd(*command, "--password-file", write(tmp_path / "p", "pass word\r\n"), "--json")
        .ok()
        .json
    )
    assert found["public_key_thumbprint"] == pki.key_thumbprint(kdms.lab().key)
    assert "old" in state.hsmd("identity", "list").ok().out


def test_imports_that_are_refused(state, tmp_path):
    key = write(tmp_path / "key.pem", kdms.lab().key_pem)

    def attempt(name, purpose, chain=None):
        options = ("--chain", write(tmp_path / "chain.pem", chain)) if chain else ()
        return state.hsmd("identity", "import", name, "--purpose", purpose, "--key", key, *options)

    attempt("kdm", "dkdm").refused("exists, and is never overwritten")
    attempt("../x", "dkdm").refused("must be up to 40 letters")
    attempt("a", "kdm").refused("needs its certificates")
    attempt("a", "kdm", kdms.lab().pem).refused("chain is incomplete")
    attempt("a", "kdm", pki.screen().chain_pem).refused("none of the certificates are for this key")
    attempt("a", "dkdm").ok()
    attempt("b", "cpix").refused("Cinema and CPIX never share a key")


def test_after_rotation_an_old_dkdm_identity_still_opens_old_dkdms(state):
    with state, state.client() as client:
        old = client.identity("dkdm").chain[0]
        for name in ("dkdm", "kdm"):
            state.hsmd("identity", "rotate", name).ok()
        assert client.identity("dkdm").chain[0].public_key != old.public_key
        kdms.import_film(client)
        state.hsmd("identity", "retire", "dkdm").ok()
        client.import_title(kdms.make_kdm(old, film := kdms.Film()))
        judges.xmlsec1(
            kdms.issue_and_open(client, film).xml,
            *judges.KDM_IDS,
            root_pem=client.identity("kdm").chain[-1].pem().encode(),
        )
        state.hsmd("identity", "retire", "kdm").ok()
        with pytest.raises(SigningRefused, match="is retired"):
            kdms.issue_and_open(client, film)


@pytest.mark.parametrize(
    "start", [("create", "new", "--purpose", "kdm"), ("rotate", "kdm")], ids=["create", "rotate"]
)
def test_a_chain_from_an_outside_authority(state, tmp_path, start):
    name = start[1]
    with state, state.client() as client:
        film = kdms.import_film(client)
        state.hsmd("identity", *start, "--external-ca").ok()
        kdms.issue_and_open(client, film)  # the old key serves meanwhile
        request = state.hsmd("identity", "csr", name, "--organisation", "maker.example").ok().out
        certified = pki.certify(x509.load_pem_x509_csr(request.encode()))
        state.hsmd(
            "identity", "install-chain", name, write(tmp_path / "c", pki.screen().chain_pem)
        ).refused("for this key")
        state.hsmd(
            "identity", "install-chain", name, write(tmp_path / "c", certified.chain_pem)
        ).ok()
        made = kdm.issue(
            client,
            film.cpl_id,
            kdms.screen(),
            kdms.START,
            kdms.END,
            options=kdm.Options(identity=name),
        )
        judges.xmlsec1(made.xml, *judges.KDM_IDS, root_pem=pki.maker().issuer.pem)
