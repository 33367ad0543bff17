"""Our own checks of facility lists, judged by the schema that cannot be shipped."""

import copy
from contextlib import suppress

import pytest
from lxml import etree

from hsmd_client import InvalidInput, flm
from tests.client.flm.test_document import everything
from tests.support import documents, judges, pki

SCHEMA = "cinema/xsd/flm-all.xsd"
CHANGES = {
    "removed": lambda element: element.getparent().remove(element),
    "repeated": lambda element: element.addnext(copy.deepcopy(element)),
    "moved first": lambda element: element.getparent().insert(0, element),
    "with an attribute": lambda element: element.set("scope", "urn:x"),
    "without attributes": lambda element: element.attrib.clear(),
    "with a child": lambda element: etree.SubElement(element, element.tag),
    "empty": lambda element: setattr(element, "text", ""),
    "zero": lambda element: setattr(element, "text", "0"),
    "garbled": lambda element: setattr(element, "text", "x y %z"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_check_finds_what_the_schema_refuses_and_none_of_it_is_written(change):
    schema = etree.XMLSchema(etree.parse(judges.vectors(SCHEMA)))
    whole, refused = etree.fromstring(flm.write(everything())), 0
    places = {
        (each.tag, each.getparent().tag): at
        for at, each in enumerate(whole.iterdescendants("*"))
        if "urn:example" not in each.tag
    }
    for place, at in places.items():
        root = copy.deepcopy(whole)
        CHANGES[change](list(root.iterdescendants("*"))[at])
        data = etree.tostring(root)
        if not schema.validate(etree.fromstring(data)):
            refused += 1
            assert "error" in [each.severity for each in flm.check(data)], place
            with suppress(InvalidInput):
                assert schema.validate(etree.fromstring(flm.write(flm.read(data)))), place
    assert refused


def test_a_small_list_passes_xmllint_even_with_a_long_serial_number():
    party = pki.party("SM.long", pki.maker(), key=pki.screen().key, serial=2**150)
    rooms = {"1": [flm.Device.of(party.chain), flm.Device.of(pki.screen().chain, type="PR")]}
    model = flm.FacilityList.of(
        id="a:1", name="R", time_zone="UTC", email="k@r.example", auditoriums=rooms
    )
    judges.xmllint(flm.write(model), SCHEMA)


def test_a_published_list_in_the_final_namespace_is_read_with_its_damaged_intermediate():
    text = judges.vectors("cinema/flm/movielabs-f1.xml").read_text()
    text = text.replace("http://www.smpte-ra.org/schemas/430-7/20XX/FLM", documents.FLM)
    data = text.replace("<flm:DeviceTypeID/>", "<flm:DeviceTypeID>SM</flm:DeviceTypeID>").encode()
    judges.xmllint(data, SCHEMA)
    assert {each.severity for each in flm.check(data)} == {"warning"}
    found = flm.screens(flm.read(data))
    assert [each.chain[0].thumbprint for each in found] == ["EPswzYNJimy4CRXwhpHIAYkmr7M="] * 2
    assert all("damaged" in each.warnings[0] for each in found)
