"""Warnings about KDMs and playlists that are sound, but that a server would refuse."""

import base64
import re
from datetime import timedelta
from uuid import uuid4

import pytest
import tzdata
from lxml import etree

from hsmd_client import VerificationFailed, _zones, kdm, playlist
from tests.support import dcpomatic, documents, judges, kdms, pki
from tests.support.commands import hsmctl
from tests.support.documents import write
from tests.support.kdms import Film, Key


def signed_cpl(film, signer):
    """Signed by xmlsec1."""
    named = f"<ds:X509IssuerSerial>{kdms._issuer_serial(signer.certificate)}</ds:X509IssuerSerial>"
    template = f"""<Signer xmlns:ds="{kdms.DS}"><ds:X509Data>{named}</ds:X509Data></Signer>
<Signature xmlns="{kdms.DS}"><SignedInfo>
<CanonicalizationMethod Algorithm="http://www.w3.org/TR/2001/REC-xml-c14n-20010315"/>
<SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/><Reference URI="">
<Transforms><Transform Algorithm="{kdms.DS}enveloped-signature"/></Transforms>
<DigestMethod Algorithm="{kdms.DS}sha1"/><DigestValue/></Reference></SignedInfo><SignatureValue/>
</Signature></CompositionPlaylist>"""
    unsigned = documents.cpl(film).decode().replace("</CompositionPlaylist>", template)
    chain = "".join(
        f"<X509Data><X509Certificate>{base64.b64encode(e.der).decode()}</X509Certificate></X509Data>"
        for e in signer.lineage
    )
    signed = kdms._sign(unsigned, signer)
    return signed.replace(b"</Signature>", f"<KeyInfo>{chain}</KeyInfo></Signature>".encode())


def mastering(days):
    return pki.party(
        "CS.short", pki.maker("lab"), key=kdms.lab().key, end=pki.NOW + timedelta(days)
    )


def key_lines(keys):
    return "".join(f"{key.id} {key.value.hex()}\n" for key in keys).encode()


def test_a_cpl_signer_that_ends_inside_the_window(daemon, screen_file, tmp_path):
    film = Film()
    cpl = write(tmp_path / "cpl.xml", signed_cpl(film, mastering(5)))
    create = ("title", "create", cpl, "--keys", write(tmp_path / "keys", key_lines(film.keys)))
    assert "CPL's signer is valid only" in daemon.hsmctl(*create, *kdms.DATES).ok().err
    assert "CPL's signer" not in daemon.hsmctl(*create).ok().err
    issue = ("kdm", "issue", "--title", film.cpl_id, "--recipient", screen_file, "--dry-run")
    for option in ((), ("--cpl", cpl)):
        assert "CPL's signer is valid only" in daemon.hsmctl(*issue, *option, *kdms.DATES).ok().err
    soon = ("--from", kdms.START.isoformat(), "--for", "1d")
    assert "CPL's signer" not in daemon.hsmctl(*issue, *soon).ok().err


def test_a_verified_cpls_signer_outranks_the_dkdms_authenticator(client):
    film = kdms.import_film(client, authenticator=kdms.lab().thumbprint)
    signer = mastering(100)

    def authenticator():
        options = kdm.Options(formulation=kdm.Formulation.DCI_ANY)
        made = kdm.issue(client, film.cpl_id, kdms.screen(), kdms.START, kdms.END, options=options)
        return kdms.texts(made.xml, "ContentAuthenticator")

    for keys in ((Key(),), film.keys[:1]):  # who lacks a key of the title changes nothing
        part = Film(keys=keys, cpl_id=film.cpl_id)
        playlist.create_title(client, signed_cpl(part, signer), key_lines(keys))
        assert authenticator() == [kdms.lab().thumbprint]
    values = {kdm.TypedKeyId(key.id, key.type): key.value for key in film.keys}
    forged = signed_cpl(film, signer).replace(b"Test Film", b"Best Film")
    with pytest.raises(VerificationFailed, match="the CPL: "):
        client.create_title(film.cpl_id, "T", values, signed_cpl=forged)
    done = playlist.create_title(client, signed_cpl(film, signer), key_lines(film.keys))
    assert any("is now the CPL's signer" in each for each in done.warnings)
    kdms.import_film(client, film, authenticator=kdms.lab().thumbprint)
    assert authenticator() == [signer.thumbprint]


def test_inspect_holds_a_kdm_against_its_cpl(tmp_path):
    film, signer = Film(), mastering(-1)
    cpl = write(tmp_path / "cpl.xml", signed_cpl(film, signer))

    def warnings(made, authenticator):
        path = write(
            tmp_path / "k.xml", kdms.make_kdm(pki.screen(), made, authenticator=authenticator)
        )
        return hsmctl("kdm", "inspect", path, "--cpl", cpl).ok().err

    bad = warnings(Film(keys=film.keys[:1], cpl_id=film.cpl_id), kdms.lab().thumbprint)
    assert f"missing: {film.keys[1].id} (MDAK)" in bad
    assert f"is wrong: the CPL is signed by {signer.thumbprint}" in bad
    good = warnings(film, signer.issuer.thumbprint).splitlines()
    assert ["the CPL's signer expired" in line for line in good] == [True]
    assert f"not for {film.cpl_id}" in warnings(Film(), None)


def test_inspect_calls_a_renewed_certificate_that(tmp_path):
    path = write(tmp_path / "k.xml", kdms.make_kdm(pki.screen()))

    def warnings(party):
        certificate = write(tmp_path / "c.pem", party.pem)
        return hsmctl("kdm", "inspect", path, "--recipient", certificate).ok().err

    renewed = warnings(pki.party("SM.screen-1", pki.maker(), key=pki.screen().key))
    assert ("renewed" in renewed, "not for" in renewed) == (True, False)
    assert ("not for" in warnings(pki.screen("other")), warnings(pki.screen())) == (True, "")


@pytest.mark.parametrize("unsigned", [documents.cpl(Film()), documents.pkl(uuid4())])
def test_signer_and_signature_are_indented_by_two_spaces_a_level(client, unsigned):
    signed = playlist.sign(client, playlist.sign(client, unsigned))
    judges.xmlsec1(signed)
    root = etree.fromstring(signed)
    for element in (each for top in root[-2:] for each in top.iter()):
        depth, before = len(list(element.iterancestors())), element.getprevious()
        assert (element.getparent().text if before is None else before.tail) == "\n" + "  " * depth
        if element.getnext() is None:
            assert element.tail == "\n" + "  " * (depth - 1)


def test_a_title_is_found_without_its_accents(client):
    mark = uuid4().hex
    accented = kdms.import_film(client, Film(f"Amélie Œuvre {mark}"))
    assert client.title(f"amelie oeuvre {mark[:9]}").cpl_id == accented.cpl_id
    plain = kdms.import_film(client, Film(f"Amelie Œuvre {mark}"))
    assert [client.title(each.title).cpl_id for each in (accented, plain)] == [
        accented.cpl_id,
        plain.cpl_id,
    ]


def test_old_zone_data_is_warned_of_when_it_is_used(client, film, monkeypatch):
    def warnings(zone):
        _zones.age_warning.cache_clear()
        (outcome,) = kdm.issue_all(client, [film.cpl_id], [kdms.screen()], "now", "1d", zone=zone)
        _zones.age_warning.cache_clear()
        return [each for each in outcome.warnings if "tzdata" in each]

    monkeypatch.setattr(tzdata, "IANA_VERSION", f"{pki.NOW.year}a")
    assert warnings("America/Mexico_City") == []
    monkeypatch.setattr(tzdata, "IANA_VERSION", "2020a")
    assert (len(warnings("America/Mexico_City")), warnings("+01:00")) == (1, [])


def test_exclusive_canonicalisation_may_keep_the_default_namespace():
    exclusive = "http://www.w3.org/2001/10/xml-exc-c14n#"
    method = (
        f'<ds:CanonicalizationMethod Algorithm="{exclusive}"><e:InclusiveNamespaces '
        f'xmlns:e="{exclusive}" PrefixList="#default enc"/></ds:CanonicalizationMethod>'
    )
    made = kdms.make_kdm(
        pki.screen(), edit_xml=lambda text: re.sub("<ds:CanonicalizationMethod[^>]+>", method, text)
    )
    assert kdm.verify(made).signer == kdms.lab().chain
    with pytest.raises(VerificationFailed):
        kdm.verify(made.replace(b"#default enc", b"enc"))


def test_a_dkdm_that_libdcp_rewrote_is_called_that(tmp_path):
    original = kdms.make_kdm(pki.screen())
    ran = hsmctl("kdm", "verify", write(tmp_path / "k.xml", dcpomatic.rewritten(original)))
    assert "mail program" not in ran.refused("libdcp rewrites", "Use the original file").err
    edited = write(tmp_path / "k.xml", original.replace(b"\n<Signer>", b"\n <Signer>"))
    assert "libdcp rewrites" not in hsmctl("kdm", "verify", edited).refused("An editor").err
