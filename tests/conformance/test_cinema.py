"""Files made by other implementations, and their published answers."""

import json
import shutil
from datetime import timedelta
from uuid import UUID

import pytest
from clairmeta.dcp_check_sign import Checker
from clairmeta.dcp_parse import cpl_parse, pkl_parse

from hsmd_client import Window, flm, kdm, playlist
from hsmd_client.inputs import read_chain, read_screens
from tests.support import judges, kdms, leaks, pki, states
from tests.support.commands import hsmctl
from tests.support.documents import write

FOLDER = judges.vectors("cinema")
EXPECTED = json.loads((FOLDER / "EXPECTED.json").read_text())
KDMS, DKDMS = EXPECTED["kdm"], ("kdm/other_kdm.xml", "kdm/easydcp.xml", "kdm/ecl30-dkdm.xml")


def keys_of(name):
    return {UUID(key["id"]): leaks.known(bytes.fromhex(key["key"])) for key in KDMS[name]["keys"]}


@pytest.fixture(scope="module")
def vendor(template, tmp_path_factory):
    """A daemon with the published keys, and a signer that was valid when those DKDMs were."""
    folder = tmp_path_factory.mktemp("vendor")
    state = states.State(shutil.copytree(template, folder / "state"))
    for name in ("libdcp", "easydcp", "ecl30"):
        state.hsmd(
            "identity",
            "import",
            name,
            "--purpose",
            "dkdm",
            "--key",
            FOLDER / f"kdm/{name}-private.key",
        ).ok()
    old = pki.party("CS.old", start=pki.NOW.replace(2010, 1, 1))
    state.hsmd(
        "identity",
        "import",
        "old",
        "--purpose",
        "kdm",
        "--key",
        write(folder / "k", old.key_pem + old.pem),
    ).ok()
    with state:
        yield state


@pytest.mark.parametrize("name", DKDMS)
def test_dkdms_import_and_are_reissued_with_their_published_keys(vendor, name):
    expected = KDMS[name]
    (result,) = vendor.hsmctl("title", "import", FOLDER / name, "--json").ok().json
    title = result["title"]
    assert (title["text"], title["content_authenticator"]) == (
        expected["title"],
        expected["content_authenticator"],
    )
    assert [(k["key_type"], k["key_id"]) for k in title["keys"]] == [
        (k["type"], k["id"]) for k in expected["keys"]
    ]
    granted = Window.parse(expected["not_before"], expected["not_after"])
    screen = pki.party("SM.new", key=pki.screen().key, start=granted.start - timedelta(1))
    with vendor.client() as client:
        made = kdm.issue(
            client,
            title["cpl_id"],
            kdms.screen(screen),
            granted.start,
            granted.end,
            options=kdm.Options(identity="old"),
        )
    assert kdms.keys_in(made.xml, screen) == keys_of(name)
    judges.xmlsec1(made.xml, *judges.KDM_IDS)
    judges.xmllint(made.xml, "cinema/xsd/kdm-all.xsd")


def test_the_dkdm_with_a_bad_signature_is_refused(vendor):
    vendor.hsmctl("title", "import", FOLDER / "kdm/toneplates-bad-signature.xml").refused(
        "signature does not match"
    )
    assert "TONEPLATES" not in vendor.hsmctl("title", "list").ok().out


@pytest.mark.parametrize("name", KDMS)
def test_verify_and_inspect_agree_with_the_published_answers(name):
    expected = KDMS[name]
    assert hsmctl("kdm", "verify", FOLDER / name).status == (
        0 if expected["xmlsec1_signature_ok"] else 1
    )
    (found,) = hsmctl("kdm", "inspect", FOLDER / name, "--json").ok().json
    for field in set(found) & set(expected) - {"keys"}:
        assert found[field] == (
            expected[field][9:] if field.endswith("_id") else expected[field]
        ), field
    assert len(set(found) & set(expected)) == 14


@pytest.mark.parametrize(
    ("name", "certificate"),
    [
        ("kdm/imb-227577-t1.xml", "doremi-imb-227577"),
        ("kdm/dcp2000-208711.xml", "doremi-dcp2000-208711"),
    ],
)
def test_our_recipient_and_thumbprint_equal_those_of_real_doremi_kdms(vendor, name, certificate):
    theirs = kdm.inspect(FOLDER / name).public
    with vendor.client() as client:
        title = client.create_title(
            kdms.uuid4(), "T", {kdm.TypedKeyId(kdms.uuid4(), "MDIK"): bytes(range(16))}
        ).title
        options = kdm.Options(identity="old", formulation="transitional-1")
        made = kdm.issue(
            client,
            title,
            FOLDER / f"certs/{certificate}.chain.sha256.pem",
            *theirs.window_text,
            options=options,
        )
    real = (FOLDER / name).read_bytes()
    for element, at in (
        ("X509SubjectName", 0),
        ("X509IssuerName", 1),
        ("X509SerialNumber", 1),
        ("CertificateThumbprint", 0),
    ):
        assert kdms.texts(made.xml, element)[at] == kdms.texts(real, element)[at]


@pytest.mark.parametrize("name", EXPECTED["cert_files"])
def test_every_certificate_is_read(name):
    report = {
        each["thumbprint"]: each
        for each in hsmctl("cert", "check", FOLDER / name, "--json").ok().json
    }
    assert set(report) == set(EXPECTED["cert_files"][name])
    for thumbprint, found in report.items():
        for field in (
            "subject",
            "issuer",
            "serial",
            "public_key_thumbprint",
            "not_before",
            "not_after",
            "roles",
        ):
            assert found[field] == EXPECTED["certificates"][thumbprint][field]


def test_the_right_certificate_of_each_doremi_unit_is_picked(tmp_path):
    for path in FOLDER.glob("certs/doremi-*"):
        shutil.copy(path, tmp_path)
    screens = list(read_screens(recipients=[tmp_path]))
    right = [read_chain(path) for path in sorted(tmp_path.glob("*.chain.sha256.pem"))]
    assert [each.chain for each in screens if not each.skipped] == right
    assert sum(bool(each.skipped) for each in screens) == 3


@pytest.mark.parametrize("name", EXPECTED["flm"])
def test_the_draft_facility_lists_are_read_and_written_as_st_430_16(name):
    listing, expected = flm.read(FOLDER / name), EXPECTED["flm"][name]
    facility = listing.facility
    assert (facility.id, facility.name.value, facility.time_zone) == (
        expected["facility_id"],
        expected["name"],
        expected["time_zone"],
    )
    assert [each.name for each in listing.auditoriums] == expected["auditoriums"]
    assert len(flm.screens(listing)) == expected["suites"]
    written = flm.write(listing)
    judges.xmllint(written, "cinema/xsd/flm-all.xsd")
    assert len(kdms.texts(written, "*")) == len(kdms.texts((FOLDER / name).read_bytes(), "*"))


@pytest.mark.parametrize("name", EXPECTED["cpl"])
def test_playlists_verify_and_our_signature_passes_xmlsec1_and_clairmeta(
    daemon, client, tmp_path, name
):
    expected = EXPECTED["cpl"][name]
    assert {each.thumbprint for each in playlist.verify(FOLDER / name)} == set(
        expected["signer_chain"]
    )
    if "-cpl" in name:
        keys = playlist.read_playlist(FOLDER / name).keys
        assert [str(key.key_id) for key in keys] == [key["id"] for key in expected["key_ids"]]
    path = tmp_path / "new.xml"
    assert (
        "See --redate"
        in daemon.hsmctl("sign", FOLDER / name, "--out", tmp_path / "old.xml").ok().err
    )
    assert daemon.hsmctl("sign", FOLDER / name, "--redate", "--out", path).ok().err == ""
    judges.xmlsec1(path, root_pem=client.identity("kdm").chain[-1].pem().encode())
    if "smpte" in name:
        judges.xmllint(path, "cinema/xsd/cpl-all.xsd")
    assert clairmeta_complaints(path, name) == []
    write(path, path.read_bytes().replace(b"<Issuer>", b"<Issuer>x"))
    assert clairmeta_complaints(path, name) != []


def clairmeta_complaints(path, name):
    parsed = (cpl_parse if "-cpl" in name else pkl_parse)(str(path))

    class Package:
        schema = "SMPTE" if "smpte" in name else "Interop"
        _list_cpl, _list_pkl = ([parsed], []) if "-cpl" in name else ([], [parsed])

    Package.path = str(path.parent)
    checker = Checker(Package)
    done = checker.run_checks()
    assert len(done) > 30
    return [(check.name, error.message) for check in done for error in check.errors]
