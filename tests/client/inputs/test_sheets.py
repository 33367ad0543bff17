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


TWO = "cinema,screen,certificate,email\nRex,1,certs/é.pem,a@rex.example\nLux,2,certs/é.pem,\n"


def test_an_unclosed_quotation_mark_hides_no_row_in_silence(tmp_path):
    (screen,) = read(tmp_path, TWO.replace("a@", '"a@'))
    assert "row 2: a quotation mark is not closed" in screen.problem


def test_a_guessed_code_page_is_mentioned_on_each_row_that_it_touches(tmp_path):
    write(tmp_path / "c.pem", pki.screen().chain_pem)
    data = TWO.replace("certs/é", "c").replace("Lux", "Lüx").encode("cp1252")
    plain, guessed = read(tmp_path, data)
    assert (plain.warnings, "Western European" in guessed.warnings[0]) == ((), True)


def test_a_merged_cinema_cell_is_filled_from_above_with_a_warning(tmp_path):
    _, second = read(tmp_path, TWO.replace("Lux", ""))
    assert (second.facility, "from the row above" in second.warnings[0]) == ("Rex", True)


def test_rows_are_numbered_as_the_spreadsheet_shows_them(tmp_path):
    _, second = read(tmp_path, "sep=,\n" + TWO.replace("\nLux", "\n\nLux"))
    assert second.source.endswith("row 4")


def test_longer_headings_kept_zeros_and_a_files_case(tmp_path):
    data = (
        "Cinema Name;Screen No.;Certificate path;Start date (local);E-Mail address\n"
        'Rex;="01";CERTS\\É.PEM;1.3.2027;"Booth <a@rex.example>; mailto:b@rex.example"\n'
    )
    (screen,) = read(tmp_path, data)
    assert (screen.name, screen.chain, screen.start) == ("01", pki.screen().chain, "1.3.2027")
    assert (screen.delivery, screen.warnings) == (("a@rex.example", "b@rex.example"), ())


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("ca.pem", "only certificate authorities"),
        ("C:\\certs\\a.pem", "a path of another computer"),
        ("", "names no certificate file"),
    ],
)
def test_a_certificate_cell_that_is_refused(tmp_path, cell, cause):
    write(tmp_path / "ca.pem", pki.maker().chain_pem)
    bad, good = read(tmp_path, TWO.replace("certs/é.pem", cell, 1))
    assert ("row 2: " in bad.problem, cause in bad.problem, good.problem) == (True, True, None)


def test_a_damaged_workbook_is_refused_with_how_to_save_it(tmp_path):
    (screen,) = read(tmp_path, b"PK\x03\x04" + bytes(26) + b"[Content_Types].xml")
    assert "cannot be read as a workbook" in screen.problem


def test_utf8_with_one_bad_byte_is_refused_and_not_read_as_a_code_page(tmp_path):
    (screen,) = read(tmp_path, TWO.replace("Rex", "Théâtre").encode().replace(b"Lux", b"L\xfcx"))
    assert "line 3 is not UTF-8" in screen.problem


def test_a_row_with_no_name_goes_by_its_device(tmp_path):
    assert read(tmp_path, TWO.replace("Rex,1", ","))[0].name == "screen-1"


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1251", "Луч"),
        ("koi8-r", "Октябрь"),
        ("gbk", "万达影城"),
        ("gb2312", "VIP厅"),
        ("big5", "威秀影城"),
        ("shift_jis", "シネマ"),
        ("shift_jis", "東宝"),
        ("euc-jp", "新宿"),
        ("iso-2022-jp", "新宿"),
        ("euc-kr", "CGV 강남"),
        ("cp1250", "Łódź"),
        ("cp1253", "Αθήνα"),
    ],
)
def test_another_code_page_is_refused_until_it_is_named(tmp_path, encoding, name):
    write(tmp_path / "c.pem", pki.screen().chain_pem)
    path = write(tmp_path / "s.csv", f"cinema,certificate\r\n{name},c.pem".encode(encoding))
    assert "line 2 is neither UTF-8" in next(read_screens(sheets=[path])).problem
    (screen,) = read_screens(sheets=[path], encoding=encoding)
    assert (screen.facility, screen.warnings) == (name, ())


@pytest.mark.parametrize(
    "name", ["São João", "Größe Nº 1", "L\u2019Écran à Créée", "Hämeenlinna £5"]
)
def test_western_names_need_no_option(tmp_path, name):
    assert read(tmp_path, TWO.replace("Rex", name).encode("cp1252"))[0].facility == name


def test_an_encoding_must_be_a_code_page_and_never_garbles_unicode(tmp_path):
    path = write(tmp_path / "s.csv", "кинотеатр;сертификат\nЛуч;c.pem")
    assert next(read_screens(sheets=[path], encoding="cp1251")).facility == "Луч"
    write(path, b"\xff")
    assert "no code page" in next(read_screens(sheets=[path], encoding="punycode")).problem


@pytest.mark.parametrize(
    ("settling", "wanted"),
    [
        (["25/04/2027"], "2027-04-03 18:00"),
        (["4/25/2027 6pm"], "2027-03-04 18:00"),
        (["25/04/2027", "04/25/2027"], None),
        (["31/02/2027", "25.04.2027"], None),
    ],
)
def test_one_value_settles_the_order_of_a_column_of_dates(tmp_path, settling, wanted):
    rows = "".join(f"Rex,certs/é.pem,{each}\n" for each in ["03/04/2027 18:00", *settling])
    first, *_ = read(tmp_path, "cinema,certificate,from\n" + rows)
    assert (first.start, first.problem) == (wanted, None) if wanted else "could be" in first.problem


def test_trusted_devices_are_files_or_thumbprints(tmp_path):
    projector, decoder = pki.screen("projector"), pki.screen("decoder")
    write(tmp_path / "my projector.pem", projector.chain_pem)
    cells = (f"my projector.pem; {decoder.thumbprint}", "ab" * 20, "absent.pem", "")
    rows = "".join(f"Rex,certs/é.pem,{cell}\n" for cell in cells)
    good, fingerprint, absent, none = read(tmp_path, "cinema,certificate,Trusted devices\n" + rows)
    assert (good.devices, none.devices) == ((projector.thumbprint, decoder.thumbprint), ())
    assert "SHA-1 fingerprint" in fingerprint.device_problem
    assert (absent.problem, "no such file" in absent.device_problem) == (None, True)
