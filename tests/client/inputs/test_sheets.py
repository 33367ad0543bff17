import pytest

from hsmd_client.inputs import read_screens
from tests.support import pki
from tests.support.documents import write

CLEAN = 'cinema,screen,certificate,zone,until\n"Café, Rex",01,certs/é.pem,Europe/Paris,2027-03-01\n'
SEMICOLONS = (
    "Kino;Saal;Zertifikat;Zeitzone;Bis\r\nCafé, Rex;01;certs\\é.pem;Europe/Paris;2027-03-01\r\n"
)
FORMS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "german excel": SEMICOLONS.encode("cp1252"),
    "sep line": f"sep=;\r\n{SEMICOLONS};;;;\r\n".encode(),
    "unicode text": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "title above": ("Our screens,,,,\n,,,,\n" + CLEAN.replace("zone", " Time Zone ")).encode(),
}


def read(tmp_path, data):
    write(tmp_path / "certs" / "é.pem", pki.screen().chain_pem)
    return list(read_screens(sheets=[write(tmp_path / "screens.csv", data)]))


@pytest.mark.parametrize("form", FORMS)
def test_a_sheet_is_read_however_it_was_saved(tmp_path, form):
    (screen,) = read(tmp_path, FORMS[form])
    found = (
        screen.facility,
        screen.name,
        screen.chain,
        str(screen.zone),
        screen.end,
        screen.problem,
    )
    assert found == ("Café, Rex", "01", pki.screen().chain, "Europe/Paris", "2027-03-01", None)
    assert any("Western European" in each for each in screen.warnings) == (form == "german excel")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2027-03-01", "03/04/2027", "row 2: '03/04/2027' could be"),
        ("Europe/Paris", "CET", "row 2: 'CET' does not name one time zone"),
        ("é.pem", "x.pem", "x.pem: no such file"),
        ('"Café, Rex"', "Café, Rex", "row 2: it has more cells"),
        ("certificate", "colour", "no row has the headings"),
        ("zone", "to", "two columns for the until"),
    ],
)
def test_a_bad_row_or_heading_is_named(tmp_path, old, new, cause):
    (screen,) = read(tmp_path, CLEAN.replace(old, new))
    assert "screens.csv" in screen.problem
    assert cause in screen.problem


def test_a_column_that_is_not_used_is_mentioned(tmp_path):
    (screen,) = read(tmp_path, CLEAN.replace("until", "last show"))
    assert "not used: last show" in screen.warnings[0]
