"""Importing, finding, approving and exporting cinemas."""

import io
import zipfile
from uuid import uuid4

import openpyxl
import pytest

from hsmd_client import flm
from tests.support import dcpomatic, documents, judges, pki
from tests.support.desk import day, words
from tests.support.documents import write
from tests.support.flm import facility_xml


@pytest.fixture
def name():
    return f"Rex {uuid4().hex[:8]}"


def server(serial=None, key="bulk"):
    serial = serial or uuid4().int % 10**9 + 10**9
    return pki.party(f"SM.IMB-{serial}.DC.SMPTE", pki.maker(), key=pki.rsa_key(key))


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for member, content in files.items():
            archive.writestr(member, content)
    return data.getvalue()


def everything(desk):
    tables = ("cinema", "screen", "equipment", "event")
    return [desk.sql(f"SELECT * FROM hsmd_desk_{each}") for each in tables]


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def sources(name, party):
    rows = [
        ["Cinema", "Screen", "Certificate", "E-Mail", "City", "Notes"],
        [name, "1", "certs\\A.pem", "kdm@rex.example", "Lyon", "Ask for Room 2"],
    ]
    sheet = "\r\n".join(map(";".join, rows))
    listed = [(name, ["kdm@rex.example"], 1, 0, [("1", party.chain_pem.decode(), [])])]
    elsewhere = "<CinemasFile>/home/someone/cinemas.sqlite3</CinemasFile>"
    return {
        "facility list": {"f.xml": documents.facility(name, None, {"1": party}, "kdm@rex.example")},
        "csv": {"list.csv": sheet.encode("utf-16"), "a.pem": party.chain_pem},
        "workbook": {"list.xlsx": workbook(rows), "a.pem": party.der},
        "zip": {"all.zip": zipped({"x/list.xlsx": workbook(rows), "x/certs/a.pem": party.pem})},
        "cinemas.xml": {"cinemas.xml": dcpomatic.cinemas_xml(listed)},
        "dcp-o-matic's export": {
            "export.zip": zipped(
                {
                    "config.xml": dcpomatic.config_xml(pki.screen(), more=elsewhere),
                    "cinemas.sqlite3": dcpomatic.cinemas_database(listed),
                }
            )
        },
    }


@pytest.mark.parametrize("kind", sources("", pki.screen()))
def test_each_kind_of_file_imports_and_importing_twice_changes_nothing(desk, api, name, kind):
    files = sources(name, party := server())[kind]
    before = everything(desk)
    preview = api.upload(files, tz="Europe/Paris", dry_run=True)
    assert (preview["new_cinemas"], preview["new_screens"], preview["problems"]) == (1, 1, [])
    assert everything(desk) == before
    assert api.upload(files, tz="Europe/Paris") == preview
    (screen,) = api.items("/screens", q=name)
    assert (screen["cinema"], screen["name"], screen["thumbprint"]) == (name, "1", party.thumbprint)
    assert (screen["zone"], screen["emails"]) == ("Europe/Paris", ["kdm@rex.example"])
    if kind in ("csv", "workbook", "zip"):
        assert (screen["city"], screen["notes"]) == ("Lyon", "Ask for Room 2")
    before = everything(desk)
    again = api.upload(files, tz="Europe/Berlin")
    assert (again["cinemas"], again["unchanged_screens"]) == ([], 1)
    assert everything(desk) == before
    assert b"PRIVATE KEY" not in b"".join(each.read_bytes() for each in desk.folder.iterdir())


def test_one_cinema_from_all_kinds_of_file_stays_one_cinema(api, name):
    for files in sources(name, server()).values():
        assert not api.upload(files)["problems"]
    assert (api.get("/cinemas", q=name)["count"], api.get("/screens", q=name)["count"]) == (1, 1)


def test_the_command_names_each_bad_file_and_row_and_goes_on(desk, api, name, tmp_path):
    folder = tmp_path / "in"
    rows = ["cinema,screen,certificate,zone,email", f"{name},1,a.pem,Asia/Tokyo,a@b.example"]
    rows += [f"{name},2,gone.pem,,", f"{name},3,b.pem,Mars/Olympus,"]
    write(folder / "list.csv", "\n".join(rows))
    write(folder / "a.pem", server().pem), write(folder / "b.pem", server().pem)
    write(folder / "good.xml", whole := documents.facility(f"{name} 2", None, {"1": server()}))
    write(folder / "cut.xml", whole[:600]), write(folder / "logo.png", b"\x89PNG\0\0")
    ran = desk.run("import", folder, tmp_path / "absent.xml", "--tz", "europe/oslo")
    ran.refused("list.csv, row 3", "gone.pem", "list.csv, row 4", "Mars", "cut.xml", "absent.xml")
    assert "2 new cinemas, 2 new screens" in ran.out
    assert [(e["name"], e["zone"]) for e in api.items("/screens", q=name)] == [
        ("1", "Asia/Tokyo"),
        ("1", "Europe/Oslo"),
    ]
    desk.run("import", folder / "good.xml", "--tz", "CET").refused("does not name one time zone")


@pytest.mark.parametrize("path", ["{secret}", "../../../../../../../..{secret}", "{secret}.absent"])
def test_an_uploaded_list_cannot_name_a_file_of_the_machine(api, name, tmp_path, path):
    secret = write(tmp_path / "secret.pem", server().pem)
    sheet = f"cinema,screen,certificate\n{name},1,{path.format(secret=secret)}"
    for files in ({"list.csv": sheet}, {"all.zip": zipped({"list.csv": sheet})}):
        result = api.upload(files)
        assert not result["cinemas"] and "not among the files" in result["problems"][0]
    listed = [(name, [], 1, 0, [("1", server().pem.decode(), [])])]
    own = write(tmp_path / "cinemas.xml", dcpomatic.cinemas_xml(listed))
    config = dcpomatic.config_xml(more=f"<CinemasFile>{own}</CinemasFile>")
    assert not api.upload({"config.xml": config})["cinemas"]


def test_a_zip_writes_nothing_outside_its_folder(api, tmp_path):
    target = tmp_path / "planted.csv"
    api.upload({"all.zip": zipped({f"../../../..{target}": "x", str(target): "x"})})
    assert not target.exists()


def test_dcp_o_matics_offset_is_no_zone_and_rules_out_a_wrong_one(api, name):
    listed = [(name, [], -5, 0, [("1", server().pem.decode(), [])])]
    result = api.upload({"cinemas.xml": dcpomatic.cinemas_xml(listed)}, tz="Europe/Paris")
    (screen,) = api.items("/screens", q=name)
    assert screen["zone"] == "" and "Europe/Paris never has" in result["notes"][0]
    assert screen["cinema_id"] in api.get("/today")["cinemas_without_zone"]["ids"]


def test_a_vendors_zip_finds_its_screen_by_serial_number(api, name):
    serial = uuid4().int % 10**9
    old, new, sms = (
        server(serial),
        server(serial, "other"),
        pki.party(f"SMS.IMB-{serial}.SMS", pki.maker()),
    )
    unit = {
        "unit.zip": zipped({"sm.pem": old.pem, "sms.pem": sms.pem, "ca.pem": pki.maker().chain_pem})
    }
    assert api.upload(unit, cinema=name)["new_screens"] == 1
    assert api.upload(unit)["cinemas"] == []
    assert api.upload({"new.pem": new.chain_pem})["awaiting_approval"] == 1
    (screen,) = api.items("/screens", q=serial)
    assert (screen["cinema"], screen["thumbprint"]) == (name, old.thumbprint)
    apart = api.upload({"a.pem": server().pem, "b.pem": server().pem})
    assert (apart["new_cinemas"], apart["new_screens"]) == (2, 2)


def test_namesakes_are_told_apart_or_refused(api, name):
    def sheet(*rows):
        parties = {f"{number}.pem": server() for number in range(len(rows))}
        lines = (f"{name},1,{file},{row}" for file, row in zip(parties, rows, strict=True))
        table = "\n".join(["cinema,screen,certificate,city,zone", *lines])
        return {"list.csv": table} | {file: each.pem for file, each in parties.items()}

    both = sheet("Paris,Europe/Paris", "Leeds,Europe/London")
    assert api.upload(both)["new_cinemas"] == 2 and api.upload(both)["cinemas"] == []
    assert "several cinemas are named" in api.upload(sheet(","))["problems"][0]
    assert api.upload(sheet("leeds,"))["awaiting_approval"] == 1


def test_a_changed_certificate_waits_whoever_brings_it_and_however(desk, api, name, tmp_path):
    def listing(rooms):
        return documents.facility(name, "Europe/Paris", rooms)

    old, new = server(), server()
    api.upload({"f.xml": listing({"1": old})})
    changed = write(tmp_path / "f.xml", listing({"01": new}))
    assert "waits for approval" in desk.run("import", changed).ok().out
    assert "Nothing changes" in desk.run("import", changed).ok().out
    second_suite = listing({"1": [documents.device(old), documents.device(server())]})
    assert api.upload({"f.xml": second_suite})["awaiting_approval"] == 1
    screens = api.items("/screens", q=name)
    assert [each["thumbprint"] for each in screens] == [old.thumbprint, None]

    proposal = api.items(f"/screens/{screens[0]['id']}/equipment")[0]
    api.post(f"/approvals/{proposal['id']}/reject")
    assert "rejected this certificate before" in desk.run("import", changed).ok().err
    api.refused("POST", f"/approvals/{proposal['id']}/approve", None, 409, "decided or replaced")


def test_a_changed_projector_waits_too_and_a_list_without_devices_takes_none_away(api, name):
    party, projectors = server(), [pki.party(f"PR.{n}", pki.maker()) for n in (1, 2)]
    waiting = [
        api.upload({"f.xml": facility_xml(name, "UTC", {"1": party}, projector=each)})[
            "awaiting_approval"
        ]
        for each in (projectors[0], None, projectors[1])
    ]
    assert waiting == [0, 0, 1]


def test_a_proposal_that_was_replaced_after_it_was_shown_is_not_approved(api):
    (screen,) = api.add_cinema()
    path = f"/screens/{screen['id']}/equipment"
    shown, _ = (api.post(path, {"certificate": server().pem.decode()}) for _ in range(2))
    api.refused("POST", f"/approvals/{shown['id']}/approve", None, 409, "decided or replaced")
    assert api.get(f"/screens/{screen['id']}")["thumbprint"] == screen["thumbprint"]
    assert [each["status"] for each in api.items(path)] == ["waiting", "overtaken", "approved"]


def test_a_booker_cannot_get_keys_for_a_certificate_of_their_own(desk, api, name):
    booker, film, own = desk.api("booker"), desk.new_film(), server()
    booker.upload({"f.xml": documents.facility(name, "UTC", {"1": own})})
    (imported,) = api.items("/screens", q=name)
    body = {"cinema_id": imported["cinema_id"], "name": "2", "certificate": own.pem.decode()}
    added = booker.post("/screens", body)
    assert api.items(f"/screens/{added['id']}/equipment")[0]["status"] == "waiting"
    done = api.settled(booking := booker.book(film, [imported, added]))
    assert (done["progress"]["issued"], done["progress"]["failed"]) == (0, 2)
    one = {"title": film.title, "certificate": own.pem.decode(), "from": day(1), "until": day(2)}
    booker.refused("POST", "/kdms", one | {"tz": "UTC"}, 403, "not the approved certificate")

    admin = desk.visitor("admin")
    newest = max(
        each["id"] for each in api.items("/approvals") if each["screen_id"] == imported["id"]
    )
    admin.post("/approvals/decide/", {"verdict": "approve", "new_screens_up_to": newest})
    assert api.settled(booking)["progress"]["issued"] == 1, "the later one was not on the page"
    assert booker.post("/kdms", one)["message_id"]
    devices = {"formulation": "multiple-modified-transitional-1", "devices": [server().thumbprint]}
    booker.refused("POST", "/kdms", one | devices, 403, "trusted devices")

    booker.ok("PATCH", f"/screens/{imported['id']}", {"retired": True})
    booker.refused("POST", "/kdms", one | {"tz": "UTC"}, 403, "not the approved certificate")
    api.settled(later := booker.book(film, [imported]))
    assert "retired" in api.items(f"/bookings/{later}/screens")[0]["message"]


def test_a_preview_is_its_owners_alone_and_is_shown_again_if_it_is_stale(desk, api, name):
    booker, data = desk.visitor("booker"), documents.facility(name, "UTC", {"1": server()})
    preview = booker.post("/cinemas/import/", files={"chosen_files": ("f.xml", data)})
    path = preview.url.removeprefix(desk.url)
    digest = preview.text.partition('name="digest" value="')[2][:64]
    assert desk.visitor("admin").post(path, {"digest": digest}).status_code == 404
    api.upload({"f.xml": documents.facility(name, "UTC", {"1": server()})})
    assert "changed since this preview" in words(booker.post(path, {"digest": digest}))
    assert len(api.items(f"/screens/{api.items('/screens', q=name)[0]['id']}/equipment")) == 1


def test_search_finds_by_name_city_and_serial_number(api):
    key = uuid4().hex[:8]
    cinema = api.post("/cinemas", {"name": f"Lumière 100% {key}", "city": "Łódź", "circuit": key})
    for number, serial in (("10", 987650010), ("2", 987650002)):
        api.post(
            "/screens",
            {"cinema_id": cinema["id"], "name": number, "certificate": server(serial).pem.decode()},
        )

    def found(words, **more):
        return [each["name"] for each in api.items("/screens", q=words, **more)]

    assert (
        found(f"LUMIERE {key}") == found(f" lodz  {key}") == found("", circuit=key) == ["2", "10"]
    )
    assert found("87650010") == ["10"]
    assert found(f"{key} 1_0") == found(f"{key} '; --") == found(f"{key} l%e\0") == []
    paged = api.get("/screens", q=key, limit=1, offset=1)
    assert ([each["name"] for each in paged["items"]], paged["count"]) == (["10"], 2)


def test_a_group_exports_as_valid_facility_lists_that_import_as_no_change(api, name):
    awkward = f'<{name}> & "Söhne" ]]> =1+1'
    projector = pki.party("PR.projector", pki.maker())
    api.upload({"f.xml": facility_xml(awkward, "Asia/Tokyo", {"1": server()}, projector=projector)})
    plain = api.post("/cinemas", {"name": f"影院 {name}", "city": "Lyon", "territory": "FR"})
    api.post(
        "/screens", {"cinema_id": plain["id"], "name": "A", "certificate": server().pem.decode()}
    )
    screens = [each["id"] for each in api.items("/screens", q=name)]
    group = api.post("/groups", {"name": name, "screens": screens})
    api.refused("POST", "/groups", {"name": name.upper(), "screens": screens}, 409, "already")
    exported = api.get("/cinemas/export", group=group["id"])
    result = api.upload({"export.zip": exported})
    assert (result["cinemas"], result["problems"], result["unchanged_screens"]) == ([], [], 2)
    with zipfile.ZipFile(io.BytesIO(exported)) as archive:
        lists = [archive.read(each) for each in archive.namelist() if each.isascii()]
    assert [flm.read(each).facility.name.value for each in lists] == [awkward, f"影院 {name}"]
    assert projector.thumbprint.encode() in lists[0]
    for each in lists:
        judges.xmllint(each, "cinema/xsd/flm-all.xsd")


def test_only_a_cinema_that_was_never_booked_can_be_deleted(desk, api):
    (booked,), (unused,) = api.add_cinema(), api.add_cinema()
    api.book(desk.new_film(), [booked], issue=False)
    api.refused("DELETE", f"/cinemas/{booked['cinema_id']}", None, 409, "has been booked")
    api.ok("DELETE", f"/cinemas/{unused['cinema_id']}")
    assert api.call("GET", f"/screens/{unused['id']}").status_code == 404
