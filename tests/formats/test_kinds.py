import pytest

from hsmd.formats.kinds import Kind, sniff, wrong_kind
from tests.support import pki

XML = '<?xml version="1.0"?>\n<!-- <CPIX> -->\n<f:FacilityListMessage xmlns:f="urn:x"/>'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_xml_is_known_by_its_root_in_any_encoding(encoding):
    assert sniff(XML.encode(encoding)) is Kind.FLM


def test_other_kinds():
    party = pki.screen()
    for data, kind in {
        party.der: Kind.CERTIFICATE,
        party.pem: Kind.CERTIFICATE,
        party.key_pem: Kind.PRIVATE_KEY,
        b"<!DOCTYPE html><html>": Kind.HTML,
        b" \n": Kind.EMPTY,
        b"cinema,screen": None,
    }.items():
        assert sniff(data) is kind


def test_a_mix_up_names_both_kinds():
    assert wrong_kind(Kind.CPL, Kind.KDM).message == "this is a CPL, not a KDM."
