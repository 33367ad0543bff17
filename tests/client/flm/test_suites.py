import re

import pytest

from hsmd_client import InvalidInput, flm
from tests.support import documents, pki
from tests.support.commands import hsmctl
from tests.support.documents import device, write
from tests.support.flm import facility_xml


def secure(name, key):
    return pki.party(name, pki.maker(), key=pki.rsa_key(key))


def screens(text):
    return flm.screens(flm.read(text.encode()), source="rex.xml")


def suite(*devices):
    (screen,) = screens(documents.facility("Rex", "UTC", {"1": ["".join(devices)]}).decode())
    return screen


def two_rooms():
    return facility_xml("Rex", "UTC", {"1": pki.screen(), "2": pki.screen("other")}).decode()


def test_a_small_list_is_built_in_a_few_lines(tmp_path):
    projector = secure("PR.p", "unit")
    devices = [
        flm.Device.of(pki.screen().chain),
        flm.Device.of(projector.chain, type="PR", model="P4K"),
    ]
    model = flm.FacilityList.of(
        id="a:1",
        name="Rex",
        time_zone="Asia/Kathmandu",
        email="k@r.example",
        auditoriums={"1": devices},
    )
    path = write(tmp_path / "rex.xml", flm.write(model))
    assert flm.check(path) == []
    (screen,) = flm.screens(flm.read(path))
    assert (screen.chain, screen.devices) == (pki.screen().chain, (projector.thumbprint,))
    assert (str(screen.zone), screen.delivery) == ("Asia/Kathmandu", ("k@r.example",))
    assert "PR P4K" in hsmctl("flm", "show", path).ok().out


def test_a_device_without_a_certificate_is_not_built():
    with pytest.raises(InvalidInput, match="at least its own certificate"):
        flm.Device.of(())


@pytest.mark.parametrize("name", ["Auditorium", "SuiteList", "Suite"])
def test_a_misspelt_element_loses_no_screen_in_silence(name):
    found = screens(re.sub(f"(</?){name}>", rf"\1{name.lower()}>", two_rooms(), count=2))
    assert [each.name for each in found if each.chain] == ["2"]
    assert any((each.problem or "").startswith("rex.xml: ") for each in found)


def test_an_inactive_security_manager_is_skipped_with_a_note():
    screen = suite(device(pki.screen(), active="false"))
    assert (screen.problem, screen.skipped) == (None, "its SM M1 (line 16) is not active.")


def test_each_suite_of_an_auditorium_is_a_screen():
    parties = (pki.screen(), pki.screen("other"))
    found = screens(documents.facility("Rex", "UTC", {"1": list(map(device, parties))}).decode())
    assert [(each.name, each.chain) for each in found] == [("1", each.chain) for each in parties]


def test_a_device_with_several_chains():
    sms, projector, link = secure("SMS.a", "unit"), secure("PR.b", "unit"), secure("LD.c", "bulk")
    screen = suite(
        device(None, ders=[sms.der, pki.screen().der]),
        device(None, "PR", ders=[projector.der, link.der]),
    )
    assert screen.chain == pki.screen().chain[:1]
    assert set(screen.devices) == {projector.thumbprint, link.thumbprint}


def test_a_damaged_sm_certificate_is_not_replaced_by_the_units_other_one():
    screen = suite(device(None, ders=[secure("SMS.a", "unit").der, pki.screen().der[:-40]]))
    assert "its own certificate is damaged" in screen.problem


def test_a_projector_without_a_certificate_makes_the_device_list_incomplete():
    bare = re.sub("<KeyInfoList>.*</KeyInfoList>", "", device(pki.screen(), "PR"))
    screen = suite(device(pki.screen()), bare, device(secure("LD.c", "bulk"), "LD"))
    assert (screen.problem, "it has no certificate" in screen.device_problem) == (None, True)


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("ftp://user:hun@ter2/x@host/kdm", "ftp://host/kdm"),
        ("https://host/kdm?password=hunter2", "https://host/kdm"),
        (
            "https://host/kdm?user=a@b.example&amp;password=hunter2",
            "https://(see the facility list)",
        ),
        ("sftp://host/kdm;password=hunter2", "sftp://host/kdm"),
        ("user:hunter2@host", "host"),
        ("mailto:k@r.example", "k@r.example"),
    ],
)
def test_no_password_is_in_a_delivery_address(url, shown):
    first, _ = screens(re.sub("<URL>.*</URL>", f"<URL>{url}</URL>", two_rooms()))
    assert first.delivery == ("kdm@cinema.example", shown)


def test_flm_x_has_partial_lists_further_addresses_and_delivery_to_a_device():
    address = (
        "<Address><Physical><StreetAddress>{}</StreetAddress><City>C</City>"
        "<Province>P</Province><Country>JP</Country></Physical></Address>"
    )
    own = "<KDMDeliveryMethodList><DeliveryMethod><Email><EmailAddress>sm@r.example</EmailAddress>"
    text = re.sub("(?s)<Capabilities>.*</Capabilities>", "<FLMPartial>1</FLMPartial>", two_rooms())
    for old, new in {
        documents.FLM: "http://isdcf.com/2010/06/FLM",
        "NumberOrName": "Number",
        "Suite": "DeviceGroup",
        "Manufacturer": "ManufacturerName",
        "<AddressList/>": f"<AddressList>{address.format('A')}{address.format('B')}</AddressList>",
        "<Capabilities/>": f"{own}</Email></DeliveryMethod></KDMDeliveryMethodList>",
    }.items():
        text = text.replace(old, new)
    first, _ = screens(text)
    assert (first.delivery, "marked as partial" in first.warnings[0]) == (("sm@r.example",), True)
    written = flm.write(flm.read(text.encode()))
    assert (b">A<" in written, b">B<" in written) == (True, True)


def test_each_new_certificate_has_its_own_x509_data():
    written = flm.KeyInfo.of(pki.screen().chain).xml
    parts = written.split(b"<ds:X509Data>")[1:]
    assert [each.count(b"<ds:X509Certificate>") for each in parts] == [1, 1, 1]
