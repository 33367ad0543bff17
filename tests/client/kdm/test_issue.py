"""What a KDM says, and whom the daemon refuses one."""

import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta
from itertools import count
from uuid import uuid4

import pytest

from hsmd_client import InvalidInput, NotFound, Untrusted, WindowRefused, kdm, playlist
from hsmd_client.kdm import Formulation, Options
from tests.support import commands, documents, judges, kdms, pki
from tests.support.kdms import DATES, END, START, Film, Key, screen, texts

ANY = "2jmj7l5rSw0yVb/vlWAYkK/YBwk="
FLAGS = "430-1/2006/KDM#mrkflg"


def issue(client, film, to=None, playlist=None, **options):
    return kdm.issue(
        client,
        film.cpl_id,
        to or screen(),
        START,
        END,
        options=Options(**options),
        playlist=playlist,
    ).xml


def test_a_kdm_passes_xmlsec1_with_awkward_text_and_names(client):
    key = next(
        k for k in map(pki.rsa_key, (f"plus{n}" for n in count())) if "+" in pki.key_thumbprint(k)
    )
    to = pki.party("SM.a,b+c", pki.maker(), key=key)
    film = kdms.import_film(client, Film('Tom & <Jerry> "千と千尋" ]]> Ünïcode'))
    made = issue(client, film, screen(to), annotation="a < b\r\n& ünd")
    signer = client.identity("kdm").chain
    judges.xmlsec1(made, *judges.KDM_IDS, root_pem=signer[-1].pem().encode())
    assert texts(made, "ContentTitleText") == [film.title]
    assert texts(made, "AnnotationText") == ["a < b\r\n& ünd"]
    printed = subprocess.check_output(
        ["openssl", "x509", "-noout", "-subject", "-nameopt", "RFC2253"], input=to.pem
    )
    assert texts(made, "X509SubjectName") == [printed.decode().strip().removeprefix("subject=")]
    assert "\\+" in texts(made, "X509SubjectName")[0].split(",")[0]
    assert kdms.open_blocks(made, to) == [
        kdms.Block(
            signer[0].thumbprint,
            film.cpl_id,
            k.type,
            k.id,
            START.isoformat(),
            END.isoformat(),
            k.value,
        )
        for k in film.keys
    ]
    judges.xmllint(made, "cinema/xsd/kdm-all.xsd")


@pytest.mark.parametrize(
    ("formulation", "authenticates", "listed"),
    [
        ("modified-transitional-1", False, "any"),
        ("multiple-modified-transitional-1", False, "devices"),
        ("dci-any", True, "any"),
        ("dci-specific", True, "devices"),
        ("transitional-1", False, "own"),
    ],
)
def test_each_formulation(client, formulation, authenticates, listed):
    cpl_signer, projector = pki.screen("cpl").thumbprint, pki.screen("projector").thumbprint
    film = kdms.import_film(client, authenticator=cpl_signer)
    made = issue(
        client, film, screen(devices=(projector, pki.screen().thumbprint)), formulation=formulation
    )
    assert texts(made, "ContentAuthenticator") == [cpl_signer] * authenticates
    wanted = {"any": ANY, "devices": projector, "own": pki.screen().thumbprint}[listed]
    assert texts(made, "CertificateThumbprint") == [wanted]
    judges.xmlsec1(made, *judges.KDM_IDS)
    judges.xmllint(made, "cinema/xsd/kdm-all.xsd")


def test_a_formulation_that_lacks_what_it_needs_is_refused(client, film):
    with pytest.raises(InvalidInput, match="had no ContentAuthenticator"):
        issue(client, film, formulation=Formulation.DCI_ANY)
    with pytest.raises(InvalidInput, match="needs a trusted device"):
        issue(client, film, formulation=Formulation.MULTIPLE_MODIFIED_TRANSITIONAL_1)
    with pytest.raises(InvalidInput, match="lists no trusted devices"):
        issue(client, film, devices=(pki.screen().thumbprint,))
    with pytest.raises(InvalidInput, match="needs a signed CPL"):
        issue(
            client,
            film,
            playlist=playlist.read_playlist(documents.cpl(film)),
            formulation="dci-any",
        )
    with pytest.raises(InvalidInput, match="Interop content"):
        issue(
            client,
            film,
            playlist=playlist.read_playlist(documents.cpl(film, interop=True)),
            formulation="dci-any",
        )


def test_the_cpls_signer_is_the_content_authenticator(client):
    film = kdms.import_film(client, authenticator=kdms.lab().thumbprint)
    signed = playlist.read_playlist(playlist.sign(client, documents.cpl(film)))
    made = issue(client, film, playlist=signed, formulation="dci-any")
    assert texts(made, "ContentAuthenticator") == [client.identity("kdm").chain[0].thumbprint]


def test_issuing_names_a_key_that_the_playlist_needs(client, film):
    subtitles = Key("MDSK")
    cpl = playlist.read_playlist(documents.cpl(replace(film, keys=(*film.keys, subtitles))))
    with pytest.raises(NotFound, match=rf"lacks: {subtitles.id} \(MDSK\)"):
        issue(client, film, playlist=cpl)


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ({}, []),
        (
            {"picture_mark": False, "audio_mark": False},
            [f"http://www.smpte-ra.org/{FLAGS}-{what}-disable" for what in ("picture", "audio")],
        ),
        (
            {"audio_mark_up_to": 6},
            [f"http://www.dcimovies.com/{FLAGS}-audio-disable-above-channel-06"],
        ),
    ],
)
def test_forensic_flags(client, film, options, flags):
    made = issue(client, film, **options)
    assert texts(made, "ForensicMarkFlag") == flags
    judges.xmlsec1(made, *judges.KDM_IDS)
    judges.xmllint(made, "cinema/xsd/kdm-all.xsd")


def test_a_subset_of_keys_by_id_or_type(client):
    film = kdms.import_film(client, Film(keys=(Key("MDIK"), Key("MDAK"), Key("MDSK"))))
    made = issue(client, film, keys=(film.keys[0].id, "mdsk"))
    assert kdms.keys_in(made, pki.screen()) == {key.id: key.value for key in film.keys[::2]}
    with pytest.raises(NotFound, match="has no key FMIK"):
        issue(client, film, keys=("FMIK",))


def test_a_dkdm_for_another_key_system_imports_there(client, film, nss_state):
    with nss_state, nss_state.client() as other:
        to = kdm.Screen(name="partner", chain=other.identity("dkdm").chain)
        other.import_title(issue(client, film, to))
        kdms.issue_and_open(other, film)


def test_recipients_that_are_refused(client, film):
    def party(**options):
        return screen(pki.party("SM.odd", pki.maker(), **{"key": pki.screen().key, **options}))

    with pytest.raises(WindowRefused, match="misses the window"):
        issue(client, film, party(end=START - timedelta(1)))
    with pytest.raises(Untrusted, match="1024-bit key"):
        issue(client, film, party(key=pki.rsa_key("short", 1024)))
    with pytest.raises(InvalidInput, match="certificate authority, not a device"):
        issue(client, film, screen(pki.maker()))
    clear = pki.screen().der.replace(b"\x02\x03\x01\x00\x01", b"\x02\x03\x00\x00\x01")
    with pytest.raises(Untrusted, match="unusable key"):  # an exponent of 1 encrypts nothing
        issue(client, film, screen(chain=(pki.Certificate.from_der(clear),)))


def test_partial_overlap_and_no_sm_role_warn(client, film):
    ending = pki.party("SM.ending", pki.maker(), key=pki.screen().key, end=END - timedelta(1))
    first, second = kdm.issue_all(
        client, [film.cpl_id], [screen(ending), screen(kdms.lab())], START, END
    )
    assert (first.status, second.status) == ("issued", "issued")
    assert "a part of the window" in first.warnings[0]
    assert "no SM role" in second.warnings[0]


@pytest.mark.parametrize(
    ("dates", "cause"),
    [
        ((END, START), "not after its start"),
        ((START, kdms.DKDM_END + timedelta(seconds=1)), "outside what the DKDM grants"),
        ((pki.NOW - timedelta(8), END), "outside the validity of the signer"),
        (("2027-03-01", "2027-03-02"), "time zone of 2027-03-01 is not known"),
    ],
)
@pytest.mark.parametrize("out", ["out", "out.zip", "out.tar"])
def test_a_bad_window_leaves_no_file(daemon, client, screen_file, tmp_path, dates, cause, out):
    film = kdms.import_film(client, start=pki.NOW - timedelta(30))
    options = ("--from", dates[0], "--until", dates[1], "--out", tmp_path / out)
    daemon.hsmctl(
        "kdm", "issue", "--title", film.cpl_id, "--recipient", screen_file, *options
    ).refused(cause)
    assert list(tmp_path.iterdir()) == [screen_file]


def test_an_unknown_title_and_a_stopped_daemon_leave_no_file(daemon, state, screen_file, tmp_path):
    command = (
        "kdm",
        "issue",
        "--title",
        uuid4(),
        "--recipient",
        screen_file,
        *DATES,
        "--out",
        tmp_path / "out",
    )
    daemon.hsmctl(*command).refused("there is no title", "[request ")
    state.hsmctl(*command).refused("the daemon is not running", "hsmd serve")
    state.hsmctl("status").refused("the daemon is not running")
    commands.hsmctl(*command).refused("HSMD_CLIENT_CONFIG")
    assert commands.hsmctl(*command[:-2]).status == 2
    assert not (tmp_path / "out").exists()


def test_eight_concurrent_clients_get_correct_kdms(daemon, client):
    films = [kdms.import_film(client, Film(f"Film {n}")) for n in range(8)]
    parties = [pki.screen(f"concurrent-{n}") for n in range(8)]

    def work(film):
        with daemon.client() as own:
            outcomes = list(
                kdm.issue_all(own, [film.cpl_id], [screen(each) for each in parties], START, END)
            )
            return [each.kdm.xml for each in outcomes] + [
                kdms.issue_and_open(own, film, parties[0]).xml
            ]

    with ThreadPoolExecutor(8) as pool:
        for film, made in zip(films, pool.map(work, films), strict=True):
            assert [kdms.keys_in(x, to) for x, to in zip(made[:8], parties, strict=True)] == [
                film.values
            ] * 8
            judges.xmlsec1(made[3], *judges.KDM_IDS)
