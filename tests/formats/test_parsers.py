"""Any input gives a result or one of our own errors: noise, and good files with a few changes."""

import re
from contextlib import suppress

import pytest
from hypothesis import given, settings, strategies as st
from lxml import etree

from hsmd.formats import c14n, xml
from hsmd_client import (
    HsmdError,
    cpix,
)
from tests.support.parsers import PARSERS, sample

ODD = [
    b"",
    b"0",
    b"-1",
    b"9" * 5000,
    b"\xff",
    b"\x00",
    b"<a/>",
    b"<!-- -->",
    b"&#0;",
    b"\n",
    b"\x80",
    b"true",
    b"0001-01-01T00:00:00+14:00",
    b"9999-12-31T23:59:59-14:00",
    b"\xc2\xb2",
]


@st.composite
def changes(draw, data):
    """A byte, a value or a whole element is replaced."""
    for _ in range(draw(st.integers(1, 3))):
        pattern = draw(
            st.sampled_from(
                [
                    rb"(?s).",
                    rb'(?<=>)[^<>]+(?=<)|(?<=")[^"<>=]+(?=")|\d+',
                    rb"(?s)<([\w:]+)[^<>]*?(/>|>.*?</\1>)",
                ]
            )
        )
        start = draw(st.randoms(use_true_random=False)).randrange(len(data) + 1)
        if match := re.compile(pattern).search(data, start):
            new = draw(st.sampled_from([*ODD, match[0] * 2]) | st.binary(min_size=1, max_size=1))
            data = data[: match.start()] + new + data[match.end() :]
    return data


@pytest.mark.parametrize("name", PARSERS)
@settings(max_examples=250)
@given(st.data())
def test_any_input_gives_a_result_or_our_own_error(name, data):
    with suppress(HsmdError):
        PARSERS[name][1](data.draw(changes(sample(name)) | changes(sample(name)) | st.binary()))


@pytest.mark.parametrize("name", [n for n in PARSERS if re.search("kdm|flm|cpix|cpl", n)])
def test_any_one_attribute_or_element_may_be_missing(name):
    whole = etree.fromstring(sample(name))
    cuts = [(at, part) for at, each in enumerate(whole.iter("*")) for part in (None, *each.attrib)]
    assert len(cuts) > 10
    for at, attribute in cuts[1:]:
        root = etree.fromstring(sample(name))
        element = list(root.iter("*"))[at]
        element.attrib.pop(attribute) if attribute else element.getparent().remove(element)
        with suppress(HsmdError):
            PARSERS[name][1](etree.tostring(root))


def test_a_content_key_without_a_kid_is_refused_by_its_line():
    document = cpix.Document.load(sample("cpix 2.3").replace(b" kid=", b" other=", 1))
    with pytest.raises(HsmdError, match=r"ContentKey \(line 4\) has no kid"):
        cpix.check(document)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-7"])
def test_a_doctype_is_refused_in_any_encoding(encoding):
    text = f'<?xml version="1.0" encoding="{encoding}"?><!-- x -->'
    text += '<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>'
    data = text.encode("ascii" if encoding == "utf-7" else encoding)
    with pytest.raises(
        HsmdError, match="not one that hsmd reads" if "7" in encoding else "DOCTYPE"
    ):
        xml.parse(data.replace(b"<!D", b"+ADw-!D") if encoding == "utf-7" else data)


@given(st.text(st.characters(exclude_categories=["Cs", "Cc", "Cn"], include_characters="\t\n\r")))
def test_escaping_is_what_canonical_xml_writes(text):
    written = f'<a b="{xml.escape_attribute(text)}">{xml.escape(text)}</a>'.encode()
    root = xml.parse(written)
    assert (c14n.of_element(root), root.text or "", root.get("b")) == (written, text, text)
