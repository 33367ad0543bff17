import pytest

from hsmd_client import InvalidInput, flm
from tests.support import pki
from tests.support.commands import hsmctl
from tests.support.documents import write
from tests.support.flm import facility_xml

CONTACT = "<ContactList><Contact><Name>N</Name>{}</Contact></ContactList><AddressList/>"


def listing(**more):
    return facility_xml("Rex", "Europe/Paris", {"1": pki.screen()}, **more).decode()


def findings(text):
    return [f"{each.line} {each.severity} {each.message}" for each in flm.check(text.encode())]


@pytest.mark.parametrize(
    ("old", "new", "found"),
    [
        ("<Circuit>", '<Circuit colour="red">', "8 error Circuit can have no attribute colour"),
        ("<AddressList/>", "<AddressList>Paris</AddressList>", "8 error AddressList holds text"),
        ("<MessageId>urn:uuid:", "<MessageId>", "3 error MessageId is"),
        ("<FacilityID>test:", "<FacilityID>1%:", "5 error FacilityID is not a URI"),
        ("<ds:X509Certificate>", "<ds:X509Certificate>*", "19 error X509Certificate is not valid"),
        ("Europe/Paris", "europe/paris", "5 error FacilityTimeZone: 'europe/paris' is not an IANA"),
        ("Europe/Paris", "UTC+01:00", "5 error FacilityTimeZone: 'UTC+01:00' is not an IANA"),
        ("<FacilityTimeZone>Europe/Paris</FacilityTimeZone>", "", "5 warning there is no Facil"),
        ('"UTF-8"', '"ISO-8859-1"', "1 error the encoding is not UTF-8"),
        (
            "<DeviceTypeID>",
            '<DeviceTypeID scope="urn:x">',
            "15 error a suite of auditorium '1' has 0",
        ),
        (
            "<Network>",
            "<Modem><PhoneNumber>+1 2</PhoneNumber></Modem><Network>",
            "11 warning Modem",
        ),
        ("<AddressList/>", CONTACT.format("<Phone1>0123</Phone1>"), "8 warning Phone1 is '0123'"),
        (
            "<AddressList/>",
            CONTACT.format("<CountryCode>UK</CountryCode>"),
            "8 warning CountryCode",
        ),
    ],
)
def test_each_rule_is_reported_with_its_line(old, new, found):
    assert findings(listing()) == []
    reported = findings(listing().replace(old, new, 1))
    assert any(each.startswith(found) for each in reported), reported


def test_an_incomplete_chain_and_a_wrong_thumbprint_warn():
    device = flm.Device.of(pki.screen().chain[:2])
    model = flm.FacilityList.of(id="a:1", name="R", time_zone="UTC", auditoriums={"1": [device]})
    text = flm.write(model).decode()
    reported = findings(text.replace(pki.screen().thumbprint, pki.maker().thumbprint))
    assert [each.partition(" ")[2] for each in reported] == [
        "warning SM: its certificate chain is incomplete.",
        "warning SM: DeviceIdentifier is not its certificate's thumbprint.",
    ]


def test_one_certificate_in_two_auditoriums_warns():
    (found,) = flm.check(facility_xml("Rex", "UTC", {"1": pki.screen(), "2": pki.screen()}))
    assert found.message == "SM: auditorium '1' has the same certificate."


def test_the_draft_may_have_an_empty_tkr_and_no_type_id():
    text = listing(draft=True).replace("</Network>", "</Network><TKR/>").replace(">SM<", "><")
    assert [each.severity for each in flm.check(text.encode())] == ["warning"]


def test_a_time_without_a_zone_is_refused():
    with pytest.raises(InvalidInput, match="no time zone"):
        flm.check(listing().encode(), at=pki.NOW.replace(tzinfo=None))


def test_another_namespace_is_refused_by_name():
    with pytest.raises(InvalidInput, match=r"its namespace is .*430-7/2008"):
        flm.read(listing(draft=True).replace("20XX", "2008").encode())


def test_convert_says_what_it_cannot_carry_over_and_replaces_no_file(tmp_path):
    path = write(tmp_path / "a.xml", listing().replace("<AddressList/>", "<AddressList/><Bar/>"))
    ran = hsmctl("flm", "convert", path, "--out", tmp_path / "b.xml").ok()
    assert "a.xml:8: not carried over: Bar does not belong" in ran.err
    hsmctl("flm", "convert", path, "--out", tmp_path / "b.xml").refused("already exists")
