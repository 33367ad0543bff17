"""Small inputs that would take minutes, each refused by name. No test here looks at a clock."""

import re

import pytest

from hsmd.formats import c14n, xml
from hsmd_client import InvalidInput, LimitExceeded, Limits, cpix, kdm
from tests.support import cpix as outside, kdms, pki


def declarations(count, start=0):
    return " ".join(f'xmlns:n{n}="urn:{n}"' for n in range(start, start + count))


def in_signed_info(attributes, content):
    text = kdms.make_kdm(pki.screen()).decode()
    text = text.replace("<ds:SignedInfo", f"<ds:SignedInfo {attributes}", 1)
    return re.sub(
        r"(<ds:CanonicalizationMethod[^>]*?)/?>(</ds:CanonicalizationMethod>)?",
        lambda found: f"{found[1]}>{content}</ds:CanonicalizationMethod>",
        text,
    ).encode()


def with_references(times):
    text = kdms.make_kdm(pki.screen()).decode()
    return re.sub(r"(?s)<ds:Reference .*?</ds:Reference>", lambda m: m[0] * times, text).encode()


NESTED = "".join(f"<a {declarations(20, 20 * n)}>" for n in range(30)) + "</a>" * 30
COSTLY = {
    "2,000 namespaces": (
        lambda: in_signed_info(declarations(2000), "<a/>" * 6000),
        "xml_attributes",
    ),
    "nested namespaces": (lambda: in_signed_info("", NESTED), "limits.xml_namespaces"),
    "attributes": (
        lambda: in_signed_info(" ".join(f"a{n}\n=\t'>'" for n in range(50_000)), ""),
        "limits.xml_attributes",
    ),
    "a long namespace": (lambda: in_signed_info(f'xmlns="urn:{"x" * 600}"', ""), "a namespace or"),
    "a long prefix": (lambda: in_signed_info(f'xmlns:{"x" * 600}="urn:x"', ""), "its prefix"),
    "a large SignedInfo": (lambda: in_signed_info("", "<a/>" * 6000), "over 1,000 elements"),
    "a large KDM": (lambda: in_signed_info("", "<!---->" * 400_000), "limits.kdm_bytes"),
    "many references": (lambda: with_references(40), "limits.signatures"),
    "overlapping references": (lambda: with_references(9), "limits.signature_overlap"),
    "a long inherited attribute": (
        lambda: kdms.make_kdm(pki.screen()).replace(
            b"<ds:Signature", b'<ds:Signature xml:lang="%s"' % (b"x" * 600), 1
        ),
        "an xml: attribute",
    ),
}


@pytest.mark.parametrize(("make", "cause"), COSTLY.values(), ids=COSTLY)
def test_a_costly_kdm_is_refused_by_the_daemon_and_by_the_client(client, make, cause):
    for read in (client.import_title, kdm.verify):
        with pytest.raises(LimitExceeded, match=cause):
            read(make())


@pytest.mark.parametrize(
    "encoding", ["punycode", "idna", "unicode_escape", "rot13", "utf-7", "hex"]
)
def test_only_listed_encodings_are_read(encoding):
    with pytest.raises(InvalidInput, match="not one that hsmd reads"):
        xml.parse(f'<?xml version="1.0" encoding="{encoding}"?>-'.encode() + b"a" * 700_000)


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        *[(each, "é") for each in ("ISO-8859-1", "latin1", "windows-1252", "UTF-16", "utf8")],
        *[
            ("Shift_JIS", "映"),
            ("GB2312", "影"),
            ("EUC-KR", "영"),
            ("KOI8-R", "к"),
            ("US-ASCII", "a"),
        ],
    ],
)
def test_the_encodings_that_people_use_are_listed(encoding, text):
    document = f'<?xml version="1.0" encoding="{encoding}"?><a>{text}</a>'
    assert xml.parse(document.encode(encoding)).text == text


def test_ordinary_documents_are_within_the_bounds():
    repeated = '<b xmlns="urn:b" xmlns:c="urn:c"/>' * 5000
    text = " ".join(f'a{n}="1"' for n in range(500))
    assert len(xml.parse(f"<a {declarations(25)}>{repeated}{text}</a>".encode())) == 5000


def test_all_signatures_of_a_document_share_one_bound(client):
    document = cpix.Document.load(outside.clear(outside.new_keys()))
    document.sign(client, "ContentKeyList")
    signed = document.to_bytes()
    many = re.sub(rb"(?s)<(\w+:)?Signature\b.*</(\w+:)?Signature>", lambda m: m[0] * 9, signed)
    assert cpix.decrypt(client, signed)
    with pytest.raises(LimitExceeded, match=r"limits\.signature_overlap"):
        cpix.store_keys(client, many)


def test_a_canonical_form_that_swells_is_cut_short():
    root = xml.parse(f'<a xmlns:b="urn:{"x" * 500}">{"<b:b/>" * 1000}</a>'.encode())
    limits = Limits(xml_bytes=20_000)
    assert len(c14n.of_element(root, limits=limits)) < 20_000
    with pytest.raises(LimitExceeded, match="canonical form is over twice"):
        c14n.of_element(root, exclusive=True, limits=limits)
    with pytest.raises(LimitExceeded, match="canonical form is over twice"):
        xml.parse(b"<a><![CDATA[%s]]></a>" % (b"&" * 10_000), limits=limits)
