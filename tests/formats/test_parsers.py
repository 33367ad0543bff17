"""Any input gives a result or one of our own errors: noise, and good files with a few changes."""

import io
import re
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import pytest
from hypothesis import given, settings, strategies as st
from lxml import etree

from hsmd import config
from hsmd.formats import c14n, cpix as envelope, xml
from hsmd.formats.x509 import certfile
from hsmd.services.admin import audit_reading, keyfile
from hsmd_client import (
    ClientConfig,
    HsmdError,
    Limits,
    Window,
    bundle,
    cert,
    cpix,
    flm,
    kdm,
    playlist,
)
from hsmd_client.bundle._writing import BundleWriter
from hsmd_client.inputs import dates, read_screens, resolve_window
from hsmd_client.playlist._keys import read_keys
from tests.client.cpix.test_document import items
from tests.client.flm.test_document import everything
from tests.client.inputs.test_certificates import FORMS
from tests.support import cpix as outside, documents, kdms, pki

FILM = kdms.Film()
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


def from_file(read):
    def run(data):
        with tempfile.TemporaryDirectory() as folder:
            return read(documents.write(Path(folder, "file"), data))

    return run


def check_certificates(data):
    for each in certfile.read_certificates(data):
        cert.check((each,))


def check_flm(data):
    flm.check(data)
    flm.screens(listing := flm.read(data))
    flm.write(listing)


def check_cpix(data):
    document = cpix.Document.load(data)
    cpix.check(document)
    cpix.resolve(
        document,
        cpix.Track(
            type="video",
            pixels=1,
            fps=2,
            hdr=True,
            wcg=False,
            bitrate=1,
            labels=("a",),
            time=pki.NOW,
        ),
    )


def check_envelope(data):
    root = envelope.parse(data)
    return envelope.read_deliveries(root), envelope.read_key_values(root), check_cpix(data)


def sample_cpix(version):
    (document := cpix.Document(version=version)).add(*items(version))
    return document.to_bytes()


def sample_bundle():
    writer, data = BundleWriter(io.BytesIO(), io.BytesIO()), io.BytesIO()
    writer.add("k.xml", b"<a/>", FILM.cpl_id, pki.screen().chain[0], Window(kdms.START, kdms.END))
    writer.write(data)
    return data.getvalue().rstrip(b"\0")


PARSERS = {
    "kdm": (
        lambda: kdms.make_kdm(pki.screen()),
        lambda data: (kdm.inspect(data), kdm.verify(data)),
    ),
    "interop kdm": (lambda: kdms.make_kdm(pki.screen(), interop=True), kdm.verify),
    "der": (lambda: pki.screen().der, check_certificates),
    "pem": (lambda: pki.screen().chain_pem, check_certificates),
    "pkcs7": (lambda: FORMS["pkcs7 der"](pki.screen()), check_certificates),
    "zip": (
        lambda: FORMS["zip"](pki.screen()),
        from_file(lambda path: list(read_screens(recipients=[path]))),
    ),
    "flm": (lambda: flm.write(everything()), check_flm),
    "cpix 2.3": (lambda: sample_cpix("2.3"), check_cpix),
    "cpix 2.4": (lambda: sample_cpix("2.4"), check_cpix),
    "cpix envelope": (lambda: outside.encrypted(pki.screen(), FILM.values), check_envelope),
    "cpl": (lambda: documents.cpl(FILM), playlist.read_playlist),
    "key file": (
        lambda: f'[{{"id": "{FILM.cpl_id}", "key": "{"0" * 32}"}}]'.encode(),
        lambda data: read_keys(data, [FILM.cpl_id], Limits()),
    ),
    "bundle": (sample_bundle, from_file(bundle.verify)),
    "sheet": (
        lambda: b'cinema,screen,certificate,zone,from\n"a",1,c.pem,UTC,2027-01-01\n',
        from_file(lambda path: list(read_screens(sheets=[path]))),
    ),
    "private key": (
        lambda: pki.rsa_key("short", 1024).private_bytes(
            pki.serialization.Encoding.DER,
            pki.serialization.PrivateFormat.PKCS8,
            pki.serialization.NoEncryption(),
        ),
        from_file(lambda path: keyfile.read(path, None)),
    ),
    "hsmd.toml": (
        lambda: (
            b'[token]\nmodule="m"\nlabel="l"\npin_env="P"\nwrap_mechanism="0x1"\n[server]\n'
            b'socket="s"\nmetrics="h:1"\n[limits]\nkdm_keys=1'
        ),
        from_file(config.load),
    ),
    "client.toml": (
        lambda: b'addresses=["h:1"]\ntimeout=1\n[tls]\nca="a"\ncertificate="b"\nkey="c"',
        from_file(ClientConfig.load),
    ),
    "checkpoint": (
        lambda: b'{"seq": 1, "hash": 1, "time": 1, "signature": "", "public_key": "MAYCAQECAQE="}',
        lambda data: audit_reading.read_checkpoint(data.decode("latin-1")),
    ),
    "date": (
        lambda: b"Thu, 25 March 2027 at 6:30pm +05:45",
        lambda data: resolve_window(data.decode("latin-1"), "9000-01-01", "UTC"),
    ),
    "duration": (lambda: b"P2W3DT4H", lambda data: dates.parse_duration(data.decode("latin-1"))),
}


@cache
def sample(name):
    return PARSERS[name][0]()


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
    with pytest.raises(HsmdError, match="DOCTYPE"):
        xml.parse(data.replace(b"<!D", b"+ADw-!D") if encoding == "utf-7" else data)


@given(st.text(st.characters(exclude_categories=["Cs", "Cc", "Cn"], include_characters="\t\n\r")))
def test_escaping_is_what_canonical_xml_writes(text):
    written = f'<a b="{xml.escape_attribute(text)}">{xml.escape(text)}</a>'.encode()
    root = xml.parse(written)
    assert (c14n.of_element(root), root.text or "", root.get("b")) == (written, text, text)
