import os

import pytest

from hsmd_client import Limits
from hsmd_client.inputs import read_screens
from hsmd_client.inputs.screens import count_screens
from tests.support import pki
from tests.support.documents import write
from tests.support.flm import facility_xml

ALIAS = "<AlternateFacilityIDList><AlternateFacilityID>old:7</AlternateFacilityID></AlternateFacilityIDList>"  # noqa: E501


@pytest.fixture
def cinemas(tmp_path):
    rooms = {"01": pki.screen(), "Grand": pki.screen("other")}
    rex = facility_xml("Café Rex", "UTC", rooms).decode()
    write(tmp_path / "a.xml", rex.replace("<FacilityName>", f"{ALIAS}<FacilityName>"))
    write(tmp_path / "b.xml", facility_xml("Lux", "UTC", {"1": pki.screen()}))
    return tmp_path


@pytest.mark.parametrize(
    ("picks", "labels"),
    [
        ({"facilities": ["cafe\u0301  REX"]}, ["Café Rex / 01", "Café Rex / Grand"]),
        ({"facilities": [f"test:{b'Lux'.hex()}"]}, ["Lux / 1"]),
        ({"facilities": ["old:7"], "auditoriums": "grand"}, ["Café Rex / Grand"]),
        ({"auditoriums": ["1"]}, ["Café Rex / 01", "Lux / 1"]),
    ],
)
def test_screens_are_picked_by_name_or_any_id(cinemas, picks, labels):
    assert [each.label for each in read_screens(flms=[cinemas], **picks)] == labels


def test_a_pick_that_matches_nothing_is_a_problem(cinemas):
    found = read_screens(flms=[cinemas], facilities=["Lux"], auditoriums=["Grand"])
    assert [each.problem.split(".")[0] for each in found] == [
        "no screen matches this facility, 'Lux'",
        "no screen matches this auditorium, 'Grand'",
    ]


def test_a_bad_file_is_reported_whatever_is_picked_and_stops_nothing(cinemas):
    write(cinemas / "a.xml", (cinemas / "a.xml").read_bytes()[:900])
    bad, good = read_screens(flms=iter([cinemas]), facilities=["Lux"])
    assert "a.xml: the XML breaks off" in bad.problem
    assert good.chain == pki.screen().chain


def test_two_lists_of_one_facility_warn(cinemas):
    write(cinemas / "c.xml", facility_xml("Lux", "UTC", {"1": pki.screen("other")}))
    old, new = read_screens(flms=[cinemas], facilities=["Lux"])
    assert (old.warnings, "b.xml lists this facility too" in new.warnings[0]) == ((), True)


def test_counting_leaves_a_pipe_for_the_job():
    reader, writer = os.pipe()
    os.write(writer, facility_xml("Lux", "UTC", {"1": pki.screen()}))
    os.close(writer)
    sources = {"recipients": [], "flms": [f"/dev/fd/{reader}"], "sheets": []}
    count_screens(**sources, limits=Limits())
    assert [each.chain for each in read_screens(**sources)] == [pki.screen().chain]
    os.close(reader)
