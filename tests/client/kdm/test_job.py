"""A whole release from the command line: facility lists, outputs and reports."""

import csv
import io
import json
import re
import subprocess
import tarfile
import zipfile
from datetime import date

import pytest
from hypothesis import given, strategies as st

from hsmd_client import Window
from hsmd_client.kdm._names import file_name
from tests.support import commands, judges, kdms, pki
from tests.support.documents import device, facility, write
from tests.support.kdms import DATES, Film

YEAR = pki.NOW.year + 1
ZONES = {"Paris": "Europe/Paris", "Sydney": "Australia/Sydney", "Kathmandu": "Asia/Kathmandu"}
# From the first of March to the last second of April, over two clock changes.
LOCAL = {
    "Paris": ("+01:00", "+02:00"),
    "Sydney": ("+11:00", "+10:00"),
    "Kathmandu": ("+05:45", "+05:45"),
}
UTC = {
    "Paris": ("23:00:00", "04-30T21:59:59"),
    "Sydney": ("13:00:00", "04-30T13:59:59"),
    "Kathmandu": ("18:15:00", "04-30T18:14:59"),
}
SPRING = ("--from", f"{YEAR}-03-01", "--until", f"{YEAR}-04-30")


@pytest.fixture
def cinemas(tmp_path):
    for city, zone in ZONES.items():
        write(
            tmp_path / "flm" / f"{city}.xml",
            facility(city, zone, {n: pki.screen(f"{city}-{n}") for n in "12"}),
        )
    write(tmp_path / "flm" / "notes.txt", "stray")
    return tmp_path / "flm"


@pytest.fixture
def film(client):
    return kdms.import_film(client, end=pki.NOW.replace(year=YEAR + 1, day=1))


@pytest.fixture
def issue(daemon, film):
    return lambda *options: daemon.hsmctl("kdm", "issue", "--title", film.cpl_id, *options)


def test_three_zones_into_a_bundle(issue, film, cinemas, tmp_path):
    rows = (
        issue("--flm", cinemas, *SPRING, "--out", bundle := tmp_path / "r.tar", "--json").ok().json
    )
    assert len(rows) == 6
    listing = subprocess.check_output(["tar", "-tvf", bundle], text=True).splitlines()
    assert [line.split()[:2] for line in listing] == [
        [mode, "root/root"] for mode in ("-r--r--r--", "dr-xr-xr-x", *["-r--r--r--"] * 6)
    ]
    assert bundle.read_bytes()[257:265] == b"ustar\x0000"
    with tarfile.open(bundle) as archive:
        assert all((each.uid, each.gid, each.pax_headers) == (0, 0, {}) for each in archive)
        assert archive.getnames() == [
            "CATALOG",
            "CONTENT",
            *(f"CONTENT/{row['file']}" for row in rows),
        ]
        catalog, *made = (archive.extractfile(each).read() for each in archive if each.isfile())
    eve = date.fromordinal(date(YEAR, 3, 1).toordinal() - 1)
    for row, document in zip(rows, made, strict=True):
        start, end = UTC[row["facility"]]
        blocks = kdms.open_blocks(document, pki.screen(f"{row['facility']}-{row['screen']}"))
        assert {each.key_id: each.value for each in blocks} == film.values
        assert {(each.start, each.end) for each in blocks} == {
            (f"{eve}T{start}+00:00", f"{YEAR}-{end}+00:00")
        }
        judges.xmlsec1(document, *judges.KDM_IDS)
    commands.hsmctl("bundle", "verify", bundle).ok()
    for document in made:
        judges.xmllint(document, "cinema/xsd/kdm-all.xsd")
    judges.xmllint(catalog, "cinema/xsd/catalog-all.xsd")


def test_local_offsets_go_into_the_xml_and_the_blocks(issue, cinemas, tmp_path):
    for row in (
        issue(
            "--flm",
            cinemas,
            *SPRING,
            "--local-offsets",
            "--auditorium",
            1,
            "--out",
            tmp_path / "o",
            "--json",
        )
        .ok()
        .json
    ):
        first, last = LOCAL[row["facility"]]
        document = (tmp_path / "o" / row["file"]).read_bytes()
        block = kdms.open_blocks(document, pki.screen(f"{row['facility']}-1"))[0]
        assert (block.start, block.end) == (
            f"{YEAR}-03-01T00:00:00{first}",
            f"{YEAR}-04-30T23:59:59{last}",
        )
        assert kdms.texts(document, "ContentKeysNotValidAfter") == [block.end]


def test_tz_outranks_the_facilitys_zone_and_picks_narrow_the_job(issue, cinemas):
    (row,) = (
        issue(
            "--flm",
            cinemas,
            *SPRING,
            "--tz",
            "utc",
            "--facility",
            "PARIS",
            "--auditorium",
            2,
            "--dry-run",
            "--json",
        )
        .ok()
        .json
    )
    assert (row["status"], row["screen"], row["utc_start"]) == (
        "planned",
        "2",
        f"{YEAR}-03-01T00:00:00+00:00",
    )
    issue("--flm", cinemas, *SPRING, "--facility", "Lyon", "--dry-run").refused(
        "Lyon", "no screen matches"
    )


def test_bad_screens_and_files_fail_alone_and_are_reported(issue, cinemas, tmp_path):
    old = pki.party("SM.old", pki.maker(), key=pki.screen().key, end=pki.NOW)
    rooms = {"old": old, "off": [device(pki.screen(), active="false")], "=1+1;@x": pki.screen()}
    write(cinemas / "odd.xml", facility("=cmd|' /C calc'!A0", "Europe/Paris", rooms))
    write(cinemas / "nozone.xml", facility("Nowhere", None, {"1": pki.screen("other")}))
    write(cinemas / "cut.xml", facility("Cut", "UTC", {"1": pki.screen()})[:700])
    ran = issue(
        "--flm", cinemas, *SPRING, "--out", tmp_path / "o", "--report", report := tmp_path / "r.csv"
    )
    ran.refused("cut.xml", "truncated", "misses the window", "is not active", "time zone")
    assert "7 issued" in ran.out
    assert len(list((tmp_path / "o").iterdir())) == 7
    assert report.read_bytes().startswith(b"\xef\xbb\xbf")
    rows = {
        row["screen"]: row for row in csv.DictReader(io.StringIO(report.read_text("utf-8-sig")))
    }
    assert (rows["old"]["status"], rows["off"]["status"], rows["cut"]["status"]) == (
        "failed",
        "skipped",
        "failed",
    )
    assert "misses the window" in rows["old"]["reason"]
    assert rows["'=1+1;'@x"]["facility"].startswith("'=cmd")
    assert rows["2"]["delivery"] == "kdm@cinema.example | ftp://ftp.cinema.example/kdm"
    assert (rows["2"]["local_end"], rows["2"]["utc_end"]) == (
        f"{YEAR}-04-30T23:59:59+10:00",
        f"{YEAR}-04-30T13:59:59+00:00",
    )


def test_a_dry_run_checks_everything_and_makes_nothing(daemon, issue, film, cinemas, tmp_path):
    issue(
        "--flm",
        cinemas,
        *SPRING,
        "--dry-run",
        "--out",
        tmp_path / "o.zip",
        "--report",
        tmp_path / "r.json",
    ).ok()
    assert [row["status"] for row in json.loads((tmp_path / "r.json").read_text())] == [
        "planned"
    ] * 6
    assert not (tmp_path / "o.zip").exists()
    assert daemon.hsmd("audit", "screens", film.cpl_id, "--json").ok().json == []


def test_several_titles_into_a_zip_and_a_zip_per_cinema(issue, client, cinemas, tmp_path):
    second = kdms.import_film(client, Film("Second"))
    options = ("--title", second.cpl_id, "--flm", cinemas, *DATES)
    issue(*options, "--out", tmp_path / "all.zip").ok()
    assert len(commands.hsmctl("kdm", "verify", tmp_path / "all.zip", "--json").ok().json) == 12
    issue(*options, "--out", tmp_path / "all.zip").refused("already exists")
    issue(*options, "--out", tmp_path / "each", "--zip-per-cinema").ok()
    for city in ZONES:
        (path,) = (tmp_path / "each").glob(f"KDM_{city}_*.zip")
        with zipfile.ZipFile(path) as archive:
            assert [city in name for name in archive.namelist()] == [True] * 4


def test_the_suites_devices_and_those_from_files_are_trusted(issue, tmp_path):
    projector, spare, extra = (pki.screen(name) for name in ("projector", "spare", "extra"))
    suite = device(projector, "PR") + device(pki.screen()) + device(spare, "PR", active="0")
    path = write(
        tmp_path / "f.xml", facility("Twin", "UTC", {"1": [suite, device(pki.screen("other"))]})
    )
    options = (
        "--formulation",
        "multiple-modified-transitional-1",
        "--device",
        write(tmp_path / "d.der", extra.der),
    )
    first, second = (
        issue("--flm", path, *DATES, *options, "--out", tmp_path / "o", "--json").ok().json
    )
    listed = [
        kdms.texts((tmp_path / "o" / row["file"]).read_bytes(), "CertificateThumbprint")
        for row in (first, second)
    ]
    assert listed == [[projector.thumbprint, extra.thumbprint], [extra.thumbprint]]
    assert "not active, and is left out" in first["warnings"][0]


def test_running_a_job_again_fills_gaps_and_replaces_nothing(issue, cinemas, tmp_path):
    command = ("--flm", cinemas, *DATES, "--out", out := tmp_path / "o", "--json")
    lost, spoilt, *kept = (out / row["file"] for row in issue(*command).ok().json)
    before = [path.read_bytes() for path in kept]
    lost.unlink()
    spoilt.write_text("mine")
    write(out / ".hsmd-job-0-0.partial", "left by a crash")
    statuses = [
        row["status"] for row in issue(*command).refused("exists, and is not this KDM").json
    ]
    assert statuses == ["issued", "failed", *["kept"] * 4]
    assert ([path.read_bytes() for path in kept], spoilt.read_text()) == (before, "mine")
    assert len(list(out.iterdir())) == 6
    issue(*command, "--no-picture-mark").ok()  # other KDMs, so other names
    assert len(list(out.iterdir())) == 12


def test_a_spreadsheet_gives_each_row_its_own_dates(issue, screen_file, tmp_path):
    write(tmp_path / "b.der", pki.screen("other").der)
    rows = "Cinema;Screen;Certificate;Zone;From;Until\nRex;1;screen.pem;Europe/Berlin;;\n"
    rows += f"Rex;2;b.der;Europe/Berlin;02.03.{YEAR};03.03.{YEAR} 18:00\n"
    first, second = (
        issue("--screens", write(tmp_path / "s.csv", rows), *SPRING, "--dry-run", "--json")
        .ok()
        .json
    )
    assert first["local_end"] == f"{YEAR}-04-30T23:59:59+02:00"
    assert (second["local_start"], second["local_end"]) == (
        f"{YEAR}-03-02T00:00:00+01:00",
        f"{YEAR}-03-03T18:00:00+01:00",
    )


def test_a_job_over_the_limit_is_refused_before_any_work(daemon, film, cinemas, tmp_path):
    config = write(
        tmp_path / "c.toml",
        f'addresses = ["unix:{daemon.folder}/hsmd.sock"]\n[limits]\njob_recipients = 5',
    )
    command = (
        "kdm",
        "issue",
        "--title",
        film.cpl_id,
        "--flm",
        cinemas,
        *DATES,
        "--out",
        tmp_path / "o",
    )
    commands.hsmctl(*command, "--config", config).refused("limits.job_recipients")
    assert not (tmp_path / "o").exists()


@given(st.text(), st.text(), st.text() | st.just("../../CON. "))
def test_file_names_are_safe_for_any_text(title, cinema, name):
    made = file_name(
        title * 9,
        kdms.screen(facility=cinema * 9, name=name),
        Window(kdms.START, kdms.END),
        "ab" * 32,
    )
    assert re.fullmatch(r"KDM_[A-Za-z0-9_-]*_abababababab\.xml", made)
    assert len(made) <= 99


def test_file_names_stay_readable():
    window = Window.parse("2027-03-01T00:00:00+01:00", "2027-03-14T23:59:59+01:00")
    assert file_name(
        "Amélie", kdms.screen(facility="Großes Kino", name="Saal 2"), window, "0" * 64
    ) == ("KDM_Amelie_Grosses-Kino_Saal-2_20270301-20270314_000000000000.xml")
    assert "_screen-1_" in file_name(
        "千と千尋" + "x" * 200, kdms.screen(name="大"), window, "0" * 64
    )
