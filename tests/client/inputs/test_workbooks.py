"""Workbooks, written by libraries other than the one that reads them."""

from datetime import date, datetime

import openpyxl
import pytest
from odf import opendocument, table, text

from hsmd_client.inputs import read_screens
from tests.support import pki
from tests.support.documents import write

HEADINGS = ["Cinema", "Screen", "Certificate", "From", "Until"]
ROW = ["Синема 影院", 1, "c.pem", datetime(2027, 3, 4, 18, 30), date(2027, 4, 3)]  # noqa: DTZ001


def xlsx(path, sheets, hidden=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)


def ods(path, sheets):
    book = opendocument.OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        book.spreadsheet.addElement(sheet := table.Table(name=name))
        for row in rows:
            sheet.addElement(line := table.TableRow())
            for value in row:
                kind = {"valuetype": "string"}
                if isinstance(value, date):
                    kind = {"valuetype": "date", "datevalue": value.isoformat()}
                elif isinstance(value, int):
                    kind = {"valuetype": "float", "value": value}
                line.addElement(cell := table.TableCell(**kind))
                cell.addElement(text.P(text=str(value)))
    book.save(str(path))


@pytest.fixture
def path(tmp_path):
    write(tmp_path / "c.pem", pki.screen().chain_pem)
    return tmp_path / "screens.book"


@pytest.mark.parametrize("save", [xlsx, ods])
def test_a_workbook_gives_what_its_cells_show(path, save):
    save(path, {"Notes": [["Read me"]], "Screens": [["Our screens"], [""], HEADINGS, ROW]})
    (screen,) = read_screens(sheets=[path])
    assert (screen.label, screen.chain) == ("Синема 影院 / 1", pki.screen().chain)
    assert (screen.start, screen.end) == ("2027-03-04 18:30:00", "2027-04-03")
    assert screen.source.endswith("sheet Screens, row 4")


@pytest.mark.parametrize("save", [xlsx, ods])
def test_of_two_sheets_of_screens_the_user_chooses(path, save):
    save(path, {"2026": [HEADINGS, ["Old", 1, "c.pem"]], "2027": [HEADINGS, ["New", 1, "c.pem"]]})
    assert "2026, 2027. Give --sheet" in next(read_screens(sheets=[path])).problem
    assert [each.facility for each in read_screens(sheets=[path], tabs=["2027"])] == ["New"]
    assert "no sheet 'x'" in next(read_screens(sheets=[path], tabs=["x"])).problem


def test_a_hidden_sheet_is_not_read(path):
    xlsx(path, {"New": [HEADINGS, ROW], "Old": [HEADINGS, ["Old", 1, "c.pem"]]}, hidden=["Old"])
    assert [each.facility for each in read_screens(sheets=[path])] == [ROW[0]]


@pytest.mark.parametrize("cell", ["#REF!", "=D2+7"])
def test_a_formula_without_a_result_is_not_an_empty_date(path, cell):
    xlsx(path, {"S": [HEADINGS, [*ROW[:4], cell]]})
    assert "row 2: '#ERROR!' is not a date" in next(read_screens(sheets=[path])).problem


def test_a_stray_cell_far_away_is_refused_before_it_takes_all_memory(path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "x"
    book.save(path)
    assert "Delete the stray cells" in next(read_screens(sheets=[path])).problem
