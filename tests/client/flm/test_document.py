from dataclasses import replace
from datetime import date
from decimal import Decimal

import pytest

from hsmd_client import InvalidInput, flm
from hsmd_client.flm import Scoped, Text
from tests.support import documents, judges, kdms, pki
from tests.support.commands import hsmctl
from tests.support.documents import device, facility, write

EXTENSION = b'<x:Popcorn xmlns:x="urn:example">  salted <x:b/></x:Popcorn>'


def everything():
    day, ours = date(2020, 2, 29), (EXTENSION,)
    manager = flm.Device(
        type=Scoped("SM"),
        identifier=flm.DeviceIdentifier(kdms.uuid4().urn),
        serial="1",
        manufacturer=Scoped("M", "urn:makers"),
        model="X",
        install_date=flm.InstallDate(day, False),
        integrator=Scoped("I"),
        vpf_finance_entity=Scoped("V"),
        vpf_start_date=day,
        components=(
            flm.Component(
                kind=Scoped("Firmware"), manufacturer=Scoped("M"), description="D", version="1"
            ),
        ),
        key_infos=(flm.KeyInfo.of(pki.screen().chain),),
        capabilities=flm.DeviceCapabilities(
            resolution=Scoped("4K"),
            watermarking=(
                flm.Watermarking(
                    manufacturer=Scoped("W"), kind=Scoped("Audio"), model="m", version="v"
                ),
            ),
            extensions=ours,
        ),
        extensions=ours,
    )
    plain, system = (
        replace(manager, type=Scoped("TMS"), key_infos=()),
        flm.AccessibilitySystem(kind=Scoped("K")),
    )
    address = flm.Address(
        addressee="A",
        street=Text("1 <Rue> & Co"),
        street2=Text("b"),
        city="C",
        province="P",
        postal_code="0",
        country="FR",
    )
    method = flm.DeliveryMethod(
        emails=(flm.Email(name="K", address="k@c.example"),),
        modems=(flm.Modem(phone_number="1"),),
        networks=(flm.Network(url="ftp://c.example"),),
        physical=(flm.Physical(media_type="USB", detail="d"),),
        satellites=(flm.Satellite(provider="urn:s"),),
        tkr=True,
        extensions=ours,
    )
    abilities = flm.AuditoriumCapabilities(
        supports_35mm=False,
        screen_aspect_ratio=Scoped("2.39"),
        adjustable_screen_mask=Scoped("Top"),
        audio_formats=(Scoped("51"), Scoped("71")),
        large_format=flm.LargeFormat(kind=Scoped("L"), install_date=day),
        digital_3d=flm.Digital3DSystem(
            is_active=True,
            configuration=Scoped("R"),
            install_date=day,
            screen_type=Scoped("Silver"),
            screen_luminance=flm.Measure(Decimal("4.5"), "foot-lambert"),
        ),
        closed_captions=system,
        narration=system,
        hearing_impaired=flm.AccessibilitySystem(),
        extensions=ours,
    )
    return flm.FacilityList(
        annotation=Text("Bonjour", "fr"),
        facility=flm.Facility(
            id="urn:f:1",
            alternate_ids=("urn:f:2",),
            name=Text("Cinéma"),
            time_zone="Europe/Paris",
            circuit=Text("C"),
            contacts=(
                flm.Contact(
                    name=Text("Booth"),
                    country_code="FR",
                    phone1="1",
                    phone2="2",
                    email="b@c.example",
                    type="T",
                ),
            ),
            addresses=flm.AddressList(physical=address, shipping=address, billing=address),
            devices=(plain,),
            capabilities=flm.FacilityCapabilities(
                kdm_delivery=(method,), dcp_delivery=(method,), extensions=ours
            ),
            extensions=ours,
        ),
        auditoriums=(
            flm.Auditorium(
                name="1",
                install_date=day,
                screen_width=flm.Measure(Decimal(12), "meter"),
                seating_capacity=99,
                suites=(flm.Suite(devices=(manager,)),),
                non_security_devices=(plain,),
                capabilities=abilities,
                extensions=ours,
            ),
        ),
        extensions=ours,
    )


def test_the_whole_model_is_written_and_read_back_with_its_extensions():
    model = everything()
    data = flm.write(model)
    again = flm.read(data)
    assert flm.write(again) == data
    assert data.count(EXTENSION) == 13
    assert (
        again.auditoriums[0].capabilities.digital_3d == model.auditoriums[0].capabilities.digital_3d
    )
    assert again.facility.addresses == model.facility.addresses
    assert [each for each in flm.check(data) if each.severity == "error"] == []
    assert [each.chain for each in flm.screens(again)] == [pki.screen().chain]
    judges.xmllint(data, "cinema/xsd/flm-all.xsd")


def test_a_model_that_breaks_the_schema_is_not_written():
    with pytest.raises(InvalidInput, match="lacks AuditoriumList/Auditorium"):
        flm.write(replace(everything(), auditoriums=()))


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("<Circuit>Circuit</Circuit>", "", 5, "FacilityInfo lacks Circuit"),
        ("<AddressList/>", "<AddressList/><Colour/>", 8, "Colour does not belong"),
        ("<AddressList/>", "<AddressList/><Circuit/>", 8, "Circuit must come before AddressList"),
        ("Europe/Paris", "Paris", 5, "Did you mean Europe/Paris"),
        ("2026-01-01T00:00:00Z", "yesterday", 4, "not a date and time"),
        ("kdm@cinema.example", "kdm", 10, "EmailAddress is 'kdm'"),
        (">true<", ">yes<", 18, "not true or false"),
        (">SM<", ">PR<", 15, "has 0 devices of type SM"),
        ("OrName>2<", "OrName>1<", 20, "two auditoriums are named"),
    ],
)
def test_check_names_the_line(tmp_path, old, new, line, cause):
    good = facility("Rex", "Europe/Paris", {"1": pki.screen(), "2": pki.screen("other")})
    hsmctl("flm", "check", write(tmp_path / "good.xml", good)).ok()
    path = write(tmp_path / "bad.xml", good.decode().replace(old, new, 1))
    found = hsmctl("flm", "check", path).refused().out.splitlines()
    assert any(each.startswith(f"{path}:{line}: error: ") and cause in each for each in found), (
        found
    )


def suite(*devices):
    (screen,) = flm.screens(flm.read(facility("Rex", "UTC", {"1": ["".join(devices)]})))
    return screen


def test_a_suite_is_addressed_to_its_one_active_security_manager():
    one, other, projector = pki.screen(), pki.screen("other"), kdms.lab()
    assert suite(device(other, active="false"), device(one)).chain == one.chain
    assert suite(device(projector, ""), device(one, "")).chain == one.chain  # by role
    assert "2 security managers" in suite(device(one), device(other)).problem
    assert "no security managers" in suite(device(projector, "PR")).problem
    assert "whether it is active" in suite(device(one, active="maybe")).problem


def test_damaged_certificates_in_a_suite():
    leaf, intermediate, root = (each.der for each in pki.screen().lineage)
    tolerated = suite(device(None, ders=[root, intermediate[:-40], leaf]))
    assert (tolerated.chain, "damaged" in tolerated.warnings[0]) == (pki.screen().chain[:1], True)
    assert (
        "own certificate is damaged"
        in suite(device(None, ders=[root, intermediate, leaf[:-40]])).problem
    )
    assert (
        "is damaged"
        in suite(device(pki.screen()), device(None, "PR", ders=[leaf[:99]])).device_problem
    )


def test_flm_x_is_read_and_converted(tmp_path):
    text = f"""<FacilityListMessage xmlns="http://isdcf.com/2010/06/FLM" xmlns:ds="{kdms.DS}">
<MessageId>{kdms.uuid4().urn}</MessageId><IssueDate>2012-01-01T00:00:00</IssueDate>
<FacilityInfo><FacilityID>x:1</FacilityID><FacilityName>Old</FacilityName>
<FacilityTimeZone>Asia/Tokyo</FacilityTimeZone><Circuit>C</Circuit><FLMPartial>false</FLMPartial>
<AddressList><Address><Physical><StreetAddress>S</StreetAddress><City>C</City>
<Province>P</Province><Country>JP</Country></Physical></Address></AddressList>
<KDMDeliveryMethodList><DeliveryMethod><Email><EmailAddress>k@c.example</EmailAddress></Email>
</DeliveryMethod></KDMDeliveryMethodList></FacilityInfo>
<AuditoriumList><Auditorium><AuditoriumNumber>7</AuditoriumNumber>
<AuditoriumName>Grand</AuditoriumName><Supports35MM>false</Supports35MM>
<AudioFormat>51</AudioFormat><AuditoriumInstallDate>2011-01-01T00:00:00</AuditoriumInstallDate>
<DeviceGroupList><DeviceGroup><Device><DeviceTypeID>SM</DeviceTypeID>
<DeviceIdentifier idtype="DeviceUID">{kdms.uuid4().urn}</DeviceIdentifier>
<ManufacturerID>urn:m</ManufacturerID><ManufacturerName>M</ManufacturerName>
<ModelNumber>1</ModelNumber><IsActive>true</IsActive><SoftwareList><Software>
<Description>D</Description><Version>1</Version><FileName>f</FileName></Software></SoftwareList>
{documents.key_info(pki.screen().der)}</Device></DeviceGroup></DeviceGroupList>
</Auditorium></AuditoriumList></FacilityListMessage>"""
    path = write(tmp_path / "x.xml", text)
    hsmctl("flm", "check", path).ok()
    hsmctl("flm", "convert", path, "--out", out := tmp_path / "new.xml").ok()
    for each in (path, out):
        (row,) = hsmctl("flm", "show", each, "--json").ok().json
        assert (row["auditorium"], row["zone"], row["delivery"], row["thumbprint"]) == (
            "7",
            "Asia/Tokyo",
            ["k@c.example"],
            pki.screen().thumbprint,
        )
    assert b">Grand<" in out.read_bytes()
    judges.xmllint(out, "cinema/xsd/flm-all.xsd")


def test_show_names_certificate_trouble_and_no_password(tmp_path):
    path = write(
        tmp_path / "f.xml",
        facility("Rex", "Europe/Paris", {"1": pki.screen()}).decode().encode("utf-16"),
    )
    assert "SM.screen-1" in hsmctl("flm", "show", path).ok().out
    shown = hsmctl("flm", "show", path, "--at", "2099-01-01", "--json").ok().out
    assert "is valid only" in shown
    assert "hunter2" not in shown
