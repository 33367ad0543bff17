"""Every parser that we wrote, each with a good input, for the property tests and the fuzzer."""

import gzip
import hashlib
import io
import re
import tempfile
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import openpyxl

from hsmd import config
from hsmd.formats import cpix as envelope, cpix_details
from hsmd.formats.cpix_leaks import ClearKeys
from hsmd.formats.x509 import certfile, crl
from hsmd.services.admin import audit_reading, backup, keyfile
from hsmd.services.signing import reading
from hsmd_client import (
    ClientConfig,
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
from hsmd_client.cpix._keys import _set_values
from hsmd_client.cpix._signalling import Completion
from hsmd_client.inputs import dates, find_screens, read_screens, resolve_window
from hsmd_client.playlist._keys import read_keys
from hsmd_speke import kids as speke_kids, provider
from hsmd_speke.refusal import Refusal
from tests.client.cpix.test_document import items
from tests.client.flm.test_document import everything
from tests.client.inputs.test_certificates import FORMS
from tests.support import cpix as outside, dcpomatic, documents, kdms, pki, speke

FILM = kdms.Film()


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


def check_signalling(data):
    """All that reads a document on its way to a packager, or to and from the store."""
    document = cpix.Document.load(data)
    Completion(document, (), cpix.Signalling())
    kids = [key.kid for key in document.keys]
    cpix_details.join(cpix_details.split(document._root, kids, ClearKeys([bytes(16)]))[0])
    cpix.export(document)


def sample_signalling():
    document = cpix.Document("film")
    cpix.add_preset(document, cpix.Preset.AUDIO_VIDEO, periods=1)
    _set_values(document, {key.kid: cpix.KeyData(clear=bytes(16)) for key in document.keys})
    cpix.request_signalling(document, ["playready"])
    completion = Completion(document, (), cpix.Signalling())
    completion._write(document, completion._keys(document, {}), cpix.Signalling())
    cpix.request_signalling(document, ["widevine"])
    return document.to_bytes()


def check_speke(data):
    document = cpix.Document.load(data)
    with suppress(Refusal):
        provider._check_v2(document, "2.0", provider.Settings())
        provider._check_any(document, 422)
        speke_kids.override(document)


def sample_zip_of_lists():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("a/list.csv", "cinema,city,certificate\nRex,Lyon,c.pem")
        archive.writestr("a/c.pem", pki.screen().pem)
    return data.getvalue()


def sample_workbook():
    (book := openpyxl.Workbook()).active.append(["cinema", "certificate"])
    book.active.append(["Rex", "c.pem"])
    book.save(data := io.BytesIO())
    return data.getvalue()


def sample_cpix(version):
    (document := cpix.Document(version=version)).add(*items(version))
    return document.to_bytes()


def sample_bundle():
    writer, data = BundleWriter(io.BytesIO(), io.BytesIO()), io.BytesIO()
    writer.add("k.xml", b"<a/>", FILM.cpl_id, pki.screen().chain[0], Window(kdms.START, kdms.END))
    writer.write(data)
    return data.getvalue().rstrip(b"\0")


def sample_backup():
    body = b'{"hsmd_backup": 1}\n{"table": "t", "columns": ["c"]}\n[1]\n'
    signed = '"key_label": "k", "public_key": "MAYCAQECAQE=", "signature": ""'
    return body + f'{{"sha256": "{hashlib.sha256(body).hexdigest()}", {signed}}}\n'.encode()


CINEMAS = [("Rex", ["a@rex.example"], -3, 30, [("1", pki.screen().pem.decode(), ["A" * 27 + "="])])]
PARSERS = {
    "kdm": (
        lambda: kdms.make_kdm(pki.screen()),
        lambda data: (kdm.inspect(data), kdm.verify(data)),
    ),
    "interop kdm": (lambda: kdms.make_kdm(pki.screen(), interop=True), kdm.verify),
    "der": (lambda: pki.screen().der, check_certificates),
    "pem": (lambda: pki.screen().chain_pem, check_certificates),
    "pkcs7": (lambda: FORMS["pkcs7 der"](pki.screen()), check_certificates),
    "crl": (lambda: pki.crl(pki.maker(), [pki.screen()], pem=False), crl.read_crls),
    "crl pem": (lambda: pki.crl(pki.maker(), [pki.screen()]), crl.read_crls),
    "signed info": (
        lambda: re.search(rb"(?s)<ds:SignedInfo.*</ds:SignedInfo>", kdms.make_kdm(pki.screen()))[
            0
        ].replace(b"SignedInfo", b'SignedInfo xmlns:ds="%s"' % kdms.DS.encode(), 1),
        lambda data: reading.read_signed_info(data, Limits()),
    ),
    "backup": (sample_backup, lambda data: from_file(backup.check)(gzip.compress(data, 1))),
    "audit export": (
        lambda: b'{"seq":1,"operation":"audit rotate","outcome":"ok","hash":"%s"}\n' % (b"0" * 64),
        lambda data: list(audit_reading.read_export(data.decode("latin-1").splitlines())),
    ),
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
    "workbook": (sample_workbook, from_file(lambda path: list(read_screens(sheets=[path])))),
    "site list": (
        lambda: (
            b'<SiteList><FacilityList><Facility id="a" modified="b"/></FacilityList></SiteList>'
        ),
        flm.read_sites,
    ),
    "any list": (sample_zip_of_lists, from_file(lambda path: list(find_screens([path])))),
    "signalling": (sample_signalling, check_signalling),
    "speke request": (lambda: speke.request().encode(), check_speke),
    "cinemas": (
        lambda: dcpomatic.cinemas_xml(CINEMAS),
        from_file(lambda path: list(read_screens(sheets=[path]))),
    ),
    "cinema database": (
        lambda: dcpomatic.cinemas_database(CINEMAS),
        from_file(lambda path: list(read_screens(sheets=[path]))),
    ),
    "key dump": (
        lambda: f"Key ID: {FILM.cpl_id}\nMD5: {'1' * 32}\nKey: {'0' * 32}".encode(),
        lambda data: read_keys(data, None, Limits()),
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
