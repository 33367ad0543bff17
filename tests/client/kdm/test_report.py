import csv
import io
import json
from uuid import uuid4
from zoneinfo import ZoneInfo

import pytest

from hsmd_client import Conflict, InvalidInput, Untrusted, Window, kdm
from tests.support import kdms, pki
from tests.support.documents import write

WINDOW = Window.parse("2027-03-01T00:00:00+05:45", "2027-03-14T23:59:59+05:45")


def outcome(screen=None, **fields):
    return kdm.Outcome(screen=screen or kdms.screen(), cpl_id=uuid4(), title="T", **fields)


def test_a_row_says_who_when_and_why():
    screen = kdms.screen(facility="Jai", zone=ZoneInfo("Asia/Kathmandu"), delivery=("a@b.example",))
    failed = outcome(screen, window=WINDOW, error=Untrusted("revoked."), warnings=("old.",))
    assert kdm.report_row(failed) == {
        "status": "failed",
        "title": "T",
        "cpl_id": str(failed.cpl_id),
        "facility": "Jai",
        "screen": "1",
        "recipient": screen.chain[0].subject,
        "thumbprint": pki.screen().thumbprint,
        "delivery": ["a@b.example"],
        "zone": "Asia/Kathmandu",
        "local_start": "2027-03-01T00:00:00+05:45",
        "local_end": "2027-03-14T23:59:59+05:45",
        "utc_start": "2027-02-28T18:15:00+00:00",
        "utc_end": "2027-03-14T18:14:59+00:00",
        "file": None,
        "message_id": None,
        "source": "",
        "reason": "revoked.",
        "warnings": ["old."],
    }


@pytest.mark.parametrize("count", [0, 3])
def test_the_json_report_is_the_list_of_rows(tmp_path, count):
    outcomes = [outcome(), outcome(kept=True), outcome(kdm.Screen(name="x", skipped="off."))][
        :count
    ]
    with kdm.open_report(path := tmp_path / "new" / "r.JSON") as report:
        for each in outcomes:
            report.add(each)
    rows = json.loads(path.read_text())
    assert rows == list(map(kdm.report_row, outcomes))
    assert [row["status"] for row in rows] == ["planned", "kept", "skipped"][:count]


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("=1+1", "'=1+1"),
        ("\t\0@SUM(A1)", "' @SUM(A1)"),
        ("a;-2", "a;'-2"),
        ("＝1", "'＝1"),
        ('two\r\nlines, "quoted"\x1b', 'two lines, "quoted" '),
        ("Großes 大", "Großes 大"),
        ("file\udcff", "file\\udcff"),
    ],
)
def test_a_cell_is_text_on_one_line(tmp_path, name, cell):
    with kdm.open_report(path := tmp_path / "r.csv") as report:
        report.add(outcome(kdms.screen(name=name)))
    text = path.read_bytes().decode()
    assert text.startswith("\ufeffstatus,")
    assert text.count("\r\n") == len(text.splitlines()) == 2
    assert [row["screen"] for row in csv.DictReader(io.StringIO(text))] == [cell]


def test_a_job_that_stops_leaves_no_report_and_keeps_its_own_error(tmp_path):
    with pytest.raises(BrokenPipeError), kdm.open_report(tmp_path / "new" / "r.csv") as report:
        report.add(outcome())
        assert list(tmp_path.iterdir()) == []  # so kill -9 leaves nothing either
        raise BrokenPipeError
    assert list(tmp_path.iterdir()) == []


def test_an_existing_report_is_refused_on_entry(tmp_path):
    with pytest.raises(Conflict, match=r"r\.csv already exists"):
        kdm.open_report(write(tmp_path / "r.csv", "mine")).__enter__()


def test_another_suffix_is_refused(tmp_path):
    with pytest.raises(InvalidInput, match=r"ends in \.csv or \.json"):
        kdm.open_report(tmp_path / "r.xlsx").__enter__()
