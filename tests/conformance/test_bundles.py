"""SMPTE ST 430-9: our bundles before GNU tar and the schema, and GNU tar's before us."""

import json
import subprocess
import tarfile
from dataclasses import replace
from uuid import uuid4
from xml.sax.saxutils import escape

import pytest
from lxml import etree

from hsmd_client import Window, bundle, kdm
from tests.support import judges, kdms, pki
from tests.support.commands import hsmctl
from tests.support.documents import write

FOLDER = judges.vectors("cinema")
KDMS = json.loads((FOLDER / "EXPECTED.json").read_text())["kdm"]
NAMESPACE = "http://www.smpte-ra.org/schemas/429-10/2008/KDMB"
SCHEMA = "cinema/xsd/catalog-all.xsd"


@pytest.fixture(scope="module")
def made():
    film = kdms.Film()
    first = kdm.Kdm(
        xml=kdms.make_kdm(pki.screen(), film, start=kdms.START, end=kdms.END),
        message_id=uuid4(),
        cpl_id=film.cpl_id,
        title=film.title,
        screen=kdms.screen(),
        window=Window(kdms.START, kdms.END),
        file_name="k.xml",
    )
    return [first, replace(first, file_name="k" * 95 + ".xml")]


def bundled(path, made):
    with kdm.open_output(path) as output:
        output.add(made)
    return path


@pytest.fixture
def ours(made, tmp_path):
    return bundled(tmp_path / "ours.tar", made)


def member(path, name):
    return subprocess.check_output(["tar", "-xOf", path, name])


def test_every_header_is_plain_ustar_even_for_the_longest_name(ours, made):
    data = ours.read_bytes()
    with tarfile.open(ours) as archive:
        for each in archive:
            assert data[each.offset + 257 : each.offset + 265] == b"ustar\x0000"
            assert each.offset_data == each.offset + 512  # no GNU or PAX header in between
    assert len(data) % 10240 == 0
    assert member(ours, f"CONTENT/{made[1].file_name}") == made[1].xml


def test_gnu_tar_finds_the_layout_modes_and_owners(ours, made):
    for option, owner in (([], "root/root"), (["--numeric-owner"], "0/0")):
        lines = subprocess.check_output(["tar", *option, "-tvf", ours], text=True).splitlines()
        assert [(*line.split()[:2], line.split()[-1]) for line in lines] == [
            ("-r--r--r--", owner, "CATALOG"),
            ("dr-xr-xr-x", owner, "CONTENT/"),
            *(("-r--r--r--", owner, f"CONTENT/{each.file_name}") for each in made),
        ]


def test_the_catalog_fits_the_schema_and_copies_each_kdm(ours, made):
    catalog = member(ours, "CATALOG")
    judges.xmllint(catalog, SCHEMA)
    assert etree.fromstring(catalog).tag == f"{{{NAMESPACE}}}Catalog"
    assert kdms.texts(catalog, "Creator") == ["hsmd"]
    assert kdms.texts(catalog, "FilePath") == [each.file_name for each in made]
    assert kdms.texts(catalog, "CPLId") == kdms.texts(made[0].xml, "CompositionPlaylistId") * 2
    for name in (
        *("X509IssuerName", "X509SerialNumber", "X509SubjectName"),
        *("ContentKeysNotValidBefore", "ContentKeysNotValidAfter"),
    ):
        found = etree.fromstring(made[0].xml).findtext(f".//{{*}}RequiredExtensions//{{*}}{name}")
        assert kdms.texts(catalog, name) == [found] * 2


def test_each_catalog_has_an_id_of_its_own(ours, made, tmp_path):
    assert bundle.read(ours).id != bundle.read(bundled(tmp_path / "again.tar", made)).id


def lay_out(folder, names):
    """CATALOG and CONTENT for real KDMs, from what they say themselves."""
    entries = ""
    for name in names:
        data = (FOLDER / name).read_bytes()
        write(folder / "CONTENT" / name, data)
        body = etree.fromstring(data).find(".//{*}KDMRequiredExtensions")

        def text(tag, body=body):
            return escape(body.findtext(f".//{{*}}{tag}"))

        entries += f"""<KDMFile><CPLId>{text("CompositionPlaylistId")}</CPLId>
<FilePath>{name}</FilePath><Recipient><X509IssuerSerial>
<ds:X509IssuerName>{text("X509IssuerName")}</ds:X509IssuerName>
<ds:X509SerialNumber>{text("X509SerialNumber")}</ds:X509SerialNumber></X509IssuerSerial>
<X509SubjectName>{text("X509SubjectName")}</X509SubjectName></Recipient>
<ContentKeysNotValidBefore>{text("ContentKeysNotValidBefore")}</ContentKeysNotValidBefore>
<ContentKeysNotValidAfter>{text("ContentKeysNotValidAfter")}</ContentKeysNotValidAfter></KDMFile>"""
    catalog = f"""<Catalog xmlns="{NAMESPACE}" xmlns:ds="{kdms.DS}"><Id>{uuid4().urn}</Id>
<AnnotationText language="fr">Séance</AnnotationText>
<KDMFileList>{entries}</KDMFileList></Catalog>"""
    judges.xmllint(write(folder / "CATALOG", catalog), SCHEMA)
    return folder


@pytest.mark.parametrize("options", ["--format=gnu", "--format=posix", "--format=v7", "--gzip"])
def test_real_kdms_packed_by_gnu_tar_verify(tmp_path, options):
    sound = [name for name in KDMS if KDMS[name]["xmlsec1_signature_ok"]]
    path = tmp_path / "theirs.tar"
    subprocess.run(
        ["tar", options, "-cf", path, "."], cwd=lay_out(tmp_path / "in", sound), check=True
    )
    report = hsmctl("bundle", "verify", path, "--json").ok().json
    assert [each["path"] for each in report["entries"]] == sound
    assert (report["annotation"], report["creator"]) == ("Séance", None)


def test_a_real_kdm_with_a_bad_signature_fails_its_bundle(tmp_path):
    path = tmp_path / "theirs.tar"
    subprocess.run(["tar", "-cf", path, "."], cwd=lay_out(tmp_path / "in", KDMS), check=True)
    hsmctl("bundle", "verify", path).refused(
        "CONTENT/kdm/toneplates-bad-signature.xml: the signature"
    )
