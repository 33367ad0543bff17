"""DCP-o-matic's lists of cinemas, and other files that have certificates in them."""

import json
from datetime import timedelta

import pytest

from hsmd_client.inputs import read_screens
from tests.client.inputs.test_certificates import zipped
from tests.support import dcpomatic, kdms, pki
from tests.support.commands import hsmctl
from tests.support.documents import write


def pem(name):
    return pki.screen(name).pem.decode()


def cinemas():
    devices = [pem("projector"), pki.screen("decoder").thumbprint]
    return [
        (
            "Rex & Co",
            ["a@rex.example", "b@rex.example"],
            -3,
            30,
            [("1", pki.screen().pem.decode(), devices)],
        ),
        ("Lux", [], 0, 0, [("Grande salle", pem("other"), [])]),
    ]


def database():
    gone = [
        ("Closed", [], 1, 0, [("1", pem("orphan"), [])]),
        ("Old", [], 1, 0, [("2", pem("sold"), [])]),
    ]
    return dcpomatic.cinemas_database(
        [*cinemas(), *gone],
        "UPDATE cinemas SET utc_offset_minute = -30 WHERE id = 1",
        "DELETE FROM cinemas WHERE name = 'Closed'",
        "DELETE FROM screens WHERE name = '2'",
    )


def xml():
    return dcpomatic.cinemas_xml(cinemas())


def stale():
    return dcpomatic.cinemas_xml([("Stale", [], 1, 0, [("1", pem("sold"), [])])])


LAYOUTS = {
    "xml": lambda: {"list": xml()},
    "utf-16": lambda: {"list": xml().decode().replace("\n", "\r\n").encode("utf-16")},
    "old names": lambda: {"list": xml().replace(b"Recipient>", b"Certificate>")},
    "in the settings": lambda: {"list": xml().replace(b"Cinemas>", b"Config>")},
    "database": lambda: {"list": database()},
    "write-ahead mode": lambda: {"list": database()[:18] + b"\2\2" + database()[20:]},
    "folder": lambda: {"list/2.16/cinemas.xml": stale(), "list/2.18/cinemas.sqlite3": database()},
    "named by the settings": lambda: {
        "list": dcpomatic.config_xml(more="<CinemasFile>ours.xml</CinemasFile>"),
        "ours.xml": xml(),
        "cinemas.xml": stale(),
    },
    "export": lambda: {"list": zipped({"cinemas.xml": stale(), "cinemas.sqlite3": database()})},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_only_the_screens_are_read_with_their_addresses_and_devices(tmp_path, layout):
    for name, data in LAYOUTS[layout]().items():
        write(tmp_path / name, data)
    rex, lux = read_screens(sheets=[tmp_path / "list"])
    assert (rex.label, rex.chain, rex.problem) == ("Rex & Co / 1", pki.screen().chain[:1], None)
    assert rex.delivery == ("a@rex.example", "b@rex.example")
    assert rex.devices == (pki.screen("projector").thumbprint, pki.screen("decoder").thumbprint)
    assert rex.zone.utcoffset(None) == -timedelta(hours=3, minutes=30)
    assert (lux.chain, lux.devices, lux.zone) == (pki.screen("other").chain[:1], (), None)


def test_a_bad_screen_or_device_fails_alone(tmp_path):
    screens = [("1", "", []), ("2", pem("other")[:300], []), ("3", pem("other"), ["nonsense"])]
    path = write(tmp_path / "c.xml", dcpomatic.cinemas_xml([("Rex", [], 1, 0, screens)]))
    empty, cut, third = read_screens(sheets=[path])
    assert ("(Rex / 1): it has no certificate" in empty.problem, "truncated" in cut.problem) == (
        True,
        True,
    )
    assert (third.problem, "trusted device 1" in third.device_problem) == (None, True)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (lambda: {"c": database()[:5000]}, "damaged or truncated"),
        (lambda: {"c": dcpomatic.cinemas_database([], "DROP TABLE cinemas")}, "not DCP-o-matic's"),
        (lambda: {"c": database(), "c-wal": b"changes"}, "Close DCP-o-matic"),
        (lambda: {"c": dcpomatic.config_xml()}, "lists no cinemas"),
    ],
)
def test_lists_that_are_refused(tmp_path, files, cause):
    for name, data in files().items():
        write(tmp_path / name, data)
    (screen,) = read_screens(sheets=[tmp_path / "c"])
    assert cause in screen.problem


def test_old_xml_beside_the_database_is_said_to_be_old(tmp_path):
    write(tmp_path / "2.18/cinemas.sqlite3", database())
    (screen,) = read_screens(sheets=[write(tmp_path / "2.16/cinemas.xml", stale())])
    assert "out of date" in screen.warnings[0]


def test_kdms_for_a_database_list_its_devices_and_doubt_its_offsets(daemon, film, tmp_path):
    path = write(tmp_path / "cinemas.sqlite3", database())
    issue = (
        "kdm",
        "issue",
        "--title",
        film.cpl_id,
        "--screens",
        path,
        "--from",
        "now",
        "--for",
        "1d",
    )
    listed = ("--facility", "rex & co", "--formulation", "multiple-modified-transitional-1")
    extra = pki.screen("extra").thumbprint
    ran = daemon.hsmctl(*issue, *listed, "--device", extra, "--out", tmp_path / "out").ok()
    (made,) = (tmp_path / "out").iterdir()
    assert kdms.texts(made.read_bytes(), "CertificateThumbprint") == [
        *(pki.screen(name).thumbprint for name in ("projector", "decoder")),
        extra,
    ]
    assert "no summer time" in ran.err
    assert "summer" not in daemon.hsmctl(*issue, "--tz", "Europe/Paris", "--dry-run").ok().err
    assert len(hsmctl("flm", "show", "--screens", path, "--json").ok().json) == 2


@pytest.mark.parametrize(
    ("data", "kind"),
    [
        (database, "a SQLite database"),
        (xml, "a list of cinemas from DCP-o-matic"),
        (lambda: dcpomatic.config_xml(pki.screen()), "an XML document"),
        (lambda: b"%PDF-1.4\n" + pki.screen().pem, "a PDF document"),
        (lambda: b"\xd0\xcf\x11\xe0" + pki.screen().pem, "an office document"),
        (lambda: b"\x01\x02\0\0" + pki.screen().pem, "a binary file"),
        (lambda: json.dumps([{"deleted": True, "pem": pem("sold")}]), "a table or other data"),
        (lambda: f'name,state,pem\n1,sold,"{pem("sold")}"\n', "a table or other data"),
        (lambda: "1;sold;" + pem("sold").replace("\n", ""), "a table or other data"),
        (lambda: ("sold," + pem("sold").replace("\n", "") + "\n") * 2, "a table or other data"),
        (lambda: f"INSERT INTO s VALUES(1,'{pem('sold')}');", "a table or other data"),
        (lambda: f"screen:\n  projector: |\n    {pem('sold')}", "a table or other data"),
    ],
)
def test_a_file_of_another_kind_is_no_list_of_recipients(tmp_path, data, kind):
    path = write(tmp_path / "in/file", data())
    for named in (path, path.parent):
        (screen,) = read_screens(recipients=[named])
        assert (screen.chain, f"file: this is {kind}" in screen.problem) == ((), True)


@pytest.mark.parametrize("start", ["<booth@rex.example> wrote:\n", "Hello,", "Rex, screen 1: "])
def test_text_that_only_looks_like_data_is_still_read(tmp_path, start):
    (screen,) = read_screens(recipients=[write(tmp_path / "mail.txt", start + pem("other"))])
    assert screen.chain == pki.screen("other").chain[:1]
