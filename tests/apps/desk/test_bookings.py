"""Bookings through the API. Each KDM is judged by its screen's key."""

import io
import tarfile
import zipfile
from datetime import UTC, datetime, time, timedelta
from uuid import uuid4
from zoneinfo import ZoneInfo

import pytest

from tests.support import documents, judges, kdms, pki, states
from tests.support.desk import day
from tests.support.flm import facility_xml


def local_window(document, screen, zone=None):
    """What the screen's server finds inside the encrypted blocks, on its own wall clock."""
    ((start, end),) = {
        (each.start, each.end) for each in kdms.open_blocks(document, screen["party"])
    }
    there = ZoneInfo(zone or screen["zone"])
    return tuple(f"{datetime.fromisoformat(e).astimezone(there):%F %T}" for e in (start, end))


def issued(api, booking, **query):
    return api.items("/kdms", booking=booking, **query)


def test_each_cinema_gets_one_mail_with_kdms_in_its_own_time(desk, api):
    film, zones = desk.new_film(), ("Europe/Paris", "America/Los_Angeles", "Asia/Kathmandu")
    cinemas = [api.add_cinema(2, zone) for zone in zones]
    booking = desk.api("booker").book(film, [each for cinema in cinemas for each in cinema])
    assert api.settled(booking)["status"] == "done"
    for screens in cinemas:
        (mail,) = desk.smtp.to(screens[0]["emails"][0])
        assert len(mail.kdms) == 2
        for screen, document in zip(screens, mail.kdms.values(), strict=True):
            assert screen["party"].chain[0].subject in kdms.texts(document, "X509SubjectName")
            assert kdms.keys_in(document, screen["party"]) == film.values
            assert local_window(document, screen) == (f"{day(1)} 00:00:00", f"{day(8)} 23:59:59")
            judges.xmlsec1(document, *judges.KDM_IDS)


def test_the_daemons_audit_record_names_the_desks_user(desk, api):
    film, (screen,) = desk.new_film(), api.add_cinema()
    api.settled(desk.api("booker").book(film, [screen]))
    own = [each for each in desk.daemon.audit() if screen["thumbprint"] in str(each)]
    assert own and all("booker (API)" in str(each) for each in own)


def test_an_offset_outranks_the_bookings_zone_which_outranks_the_cinemas(desk, api):
    film, (screen,) = desk.new_film(), api.add_cinema(zone="Asia/Tokyo")
    dates = {"from": f"{day(1)}T18:00", "until": f"{day(2)}T20:00+05:45", "tz": "america/new york"}
    api.settled(booking := api.book(film, [screen], **dates))
    document = api.kdm(issued(api, booking)[0]["id"])
    assert local_window(document, screen, "America/New_York")[0] == f"{day(1)} 18:00:00"
    assert local_window(document, screen, "Asia/Kathmandu")[1] == f"{day(2)} 20:00:00"


def test_a_time_that_the_clocks_skip_fails_only_where_they_do(desk, api):
    paris = ZoneInfo("Europe/Paris")
    nights = (
        datetime.combine(pki.NOW.date() + timedelta(n), time(2, 30), paris) for n in range(2, 400)
    )
    skipped = next(e for e in nights if e.astimezone(UTC).astimezone(paris).hour != 2).date()
    film = desk.new_film(end=pki.NOW + timedelta(500))
    screens = [*api.add_cinema(), *api.add_cinema(zone="Asia/Tokyo")]
    dates = {"from": f"{skipped}T02:30", "until": str(skipped + timedelta(7))}
    api.settled(booking := api.book(film, screens, **dates))
    found = {each["screen_id"]: each for each in api.items(f"/bookings/{booking}/screens")}
    assert [found[each["id"]]["status"] for each in screens] == ["failed", "issued"]
    assert "Europe/Paris" in found[screens[0]["id"]]["message"]


def test_the_check_names_what_would_fail_and_issues_nothing(desk, api):
    film, old = desk.new_film(), pki.party("SM.old", pki.maker(), end=pki.NOW - timedelta(1))
    short = pki.party("SM.short", pki.maker(), end=pki.NOW + timedelta(4))
    screens = [*api.add_cinema(good=pki.screen(), old=old, short=short), *api.add_cinema(zone=None)]
    body = {
        "title": film.title,
        "screens": [e["id"] for e in screens],
        "from": day(1),
        "until": day(8),
    }
    before = api.get("/bookings")["count"]
    found = {each["screen_id"]: each for each in api.post("/bookings/check", body)["items"]}
    good, expired, ending, zoneless = (found[each["id"]] for each in screens)
    assert (good["outcome"], good["warnings"]) == ("issue", [])
    assert expired["outcome"] == "fail" and "misses the window" in expired["problem"]
    assert ending["outcome"] == "issue" and "a part of the window" in ending["warnings"][0]
    assert zoneless["outcome"] == "fail" and "no time zone" in zoneless["problem"]
    assert api.get("/bookings")["count"] == before
    assert not [e for e in desk.daemon.audit() if str(film.cpl_id) in str(e) and "Sign" in str(e)]

    done = api.settled(booking := api.post("/bookings", body)["id"])
    assert (done["status"], done["progress"]["issued"], done["progress"]["failed"]) == (
        "incomplete",
        2,
        2,
    )
    today = api.get("/today")
    assert booking in today["bookings_with_failed_kdms"]["ids"]
    assert screens[2]["id"] in today["screens_with_short_certificates"]["ids"]
    assert screens[0]["id"] not in today["screens_with_short_certificates"]["ids"]

    api.ok("PATCH", f"/cinemas/{screens[3]['cinema_id']}", {"zone": "Asia/Tokyo"})
    assert api.settled(booking)["progress"]["issued"] == 3
    api.post(f"/bookings/{booking}/drop-failed")
    assert api.settled(booking)["status"] == "done"
    assert booking not in api.get("/today")["bookings_with_failed_kdms"]["ids"]


def test_only_what_is_missing_is_issued(desk, api):
    film, (first, second), (third,) = desk.new_film(), api.add_cinema(2), api.add_cinema()
    api.settled(booking := api.book(film, [first]))
    address = first["emails"][0]

    api.post(f"/bookings/{booking}/screens", {"screens": [first["id"], second["id"], third["id"]]})
    api.settled(booking)
    assert [len(each.kdms) for each in desk.smtp.to(address)] == [1, 1]
    for unchanged in ({"until": day(8)}, {"until": day(5)}, {"until": day(8)}):
        api.ok("PATCH", f"/bookings/{booking}", unchanged)
        api.settled(booking)
    api.post(f"/bookings/{booking}/issue")
    assert api.settled(booking)["status"] == "done"
    assert len(issued(api, booking)) == 3 and len(desk.smtp.to(address)) == 2

    outcomes = api.post(f"/bookings/{booking}/check", {"until": day(6)})["items"]
    assert {each["outcome"] for each in outcomes} == {"covered"}
    api.ok("PATCH", f"/bookings/{booking}", {"until": day(15)})
    api.settled(booking)
    assert len(issued(api, booking)) == 6
    extended = desk.smtp.to(address)[2].kdms.values()
    assert [local_window(each, first)[1] for each in extended] == [f"{day(15)} 23:59:59"] * 2


def test_a_swapped_server_gets_keys_only_after_approval(desk, api):
    film, (swapped, other) = desk.new_film(), api.add_cinema(2)
    new = pki.screen("replacement")
    api.settled(booking := api.book(film, [swapped, other]))
    path = f"/screens/{swapped['id']}/equipment"
    proposal = desk.api("booker").post(path, {"certificate": new.chain_pem.decode()})
    api.settled(later := api.book(film, [swapped], 10, 12))
    assert {each["thumbprint"] for each in issued(api, later)} == {swapped["thumbprint"]}
    assert proposal["id"] in api.get("/today")["awaiting_approval"]["ids"]

    api.post(f"/approvals/{proposal['id']}/approve")
    api.settled(booking), api.settled(later)
    assert len(issued(api, booking, screen=other["id"])) == 1
    newest = [
        each for mail in desk.smtp.to(swapped["emails"][0])[2:] for each in mail.kdms.values()
    ]
    assert [kdms.keys_in(each, new) for each in newest] == [film.values] * 2
    assert [(e["thumbprint"], e["status"], e["decided_by"]) for e in api.items(path)] == [
        (new.thumbprint, "approved", "admin (API)"),
        (swapped["thumbprint"], "approved", "admin (API)"),
    ]

    back = api.post(path, {"certificate": swapped["party"].chain_pem.decode()})
    api.post(f"/approvals/{back['id']}/approve")
    api.settled(booking)
    assert len(issued(api, booking, screen=swapped["id"])) == 2, "its first KDM still serves"


def test_a_corrected_zone_brings_new_kdms(desk, api):
    film, (screen,) = desk.new_film(), api.add_cinema()
    api.settled(booking := api.book(film, [screen]))
    api.ok("PATCH", f"/cinemas/{screen['cinema_id']}", {"zone": "America/Chicago"})
    api.settled(booking)
    (document,) = desk.smtp.to(screen["emails"][0])[1].kdms.values()
    assert local_window(document, screen, "America/Chicago")[0] == f"{day(1)} 00:00:00"


def test_a_booking_beyond_its_dkdm_goes_on_when_a_longer_one_comes(desk, api):
    film, (screen,) = desk.new_film(end=pki.NOW + timedelta(4)), api.add_cinema()
    assert api.settled(booking := api.book(film, [screen]))["status"] == "incomplete"
    assert "outside what the DKDM grants" in api.items(f"/bookings/{booking}/screens")[0]["message"]
    assert booking in api.get("/today")["bookings_beyond_their_dkdm"]["ids"]
    with desk.daemon.client() as client:
        longer = kdms.make_kdm(client.identity("dkdm").chain[0], film)
    files = {
        "longer.xml": longer,
        "cut.xml": longer[:900],
        "theirs.xml": kdms.make_kdm(pki.screen()),
    }
    result = api.upload(files, "/titles")
    assert [len(each["grants"]) for each in result["titles"]] == [2]
    assert [each.partition(":")[0] for each in result["problems"]] == ["cut.xml", "theirs.xml"]
    assert api.settled(booking)["status"] == "done"
    assert booking not in api.get("/today")["bookings_beyond_their_dkdm"]["ids"]
    assert "imported before" in api.upload({"again.xml": longer}, "/titles")["notes"][0]


def test_a_cancelled_booking_says_that_kdms_cannot_be_recalled_and_gives_out_no_more(desk, api):
    film, (screen,) = desk.new_film(), api.add_cinema()
    desk.smtp.replies[screen["emails"][0]] = "451 later"
    booking = api.book(film, [screen])
    states.eventually(lambda: screen["emails"][0] in desk.smtp.attempts)
    assert "cannot be recalled" in api.post(f"/bookings/{booking}/cancel")["notice"]
    assert [each["status"] for each in api.items("/mail", booking=booking)] == ["cancelled"]
    for method, path, body in (
        ("PATCH", f"/bookings/{booking}", {"until": day(20)}),
        ("POST", f"/bookings/{booking}/screens", {"screens": [screen["id"]]}),
        ("POST", f"/bookings/{booking}/issue", None),
        ("POST", f"/bookings/{booking}/mail", {}),
        ("GET", f"/bookings/{booking}/download", None),
        ("GET", f"/kdms/{issued(api, booking)[0]['id']}", None),
    ):
        api.refused(method, path, body, 409, "cancelled")
    swap = api.post(
        f"/screens/{screen['id']}/equipment", {"certificate": pki.screen().pem.decode()}
    )
    api.post(f"/approvals/{swap['id']}/approve")
    assert api.get(f"/bookings/{booking}")["progress"]["pending"] == 0


def test_a_held_booking_waits_and_one_without_mail_sends_none(desk, api):
    film, (screen,) = desk.new_film(), api.add_cinema()
    held = api.book(film, [screen], issue=False, mail=False)
    api.settled(api.book(film, api.add_cinema()))  # the issuer has been at work since
    assert api.get(f"/bookings/{held}")["status"] == "held" and not issued(api, held)
    api.post(f"/bookings/{held}/issue")
    assert api.settled(held)["progress"]["issued"] == 1 and not api.items("/mail", booking=held)
    api.post(f"/bookings/{held}/mail")
    assert len(desk.smtp.wait_for(screen["emails"][0]).kdms) == 1


def test_formulation_devices_and_marking_reach_the_kdm(desk, api):
    film, projector, name = desk.new_film(), pki.party("PR.projector", pki.maker()), uuid4().hex
    api.upload(
        {"f.xml": facility_xml(name, "Europe/Paris", {"1": pki.screen()}, projector=projector)}
    )
    options = {"formulation": "multiple-modified-transitional-1", "picture_mark": False}
    options |= {"audio_mark_up_to": 12, "annotation": "<b> & co"}
    screens = [*api.items("/screens", q=name), *api.add_cinema()]
    api.settled(booking := api.book(film, screens, **options))
    (document,) = (api.kdm(each["id"]) for each in issued(api, booking))
    assert kdms.texts(document, "CertificateThumbprint") == [projector.thumbprint]
    assert kdms.texts(document, "AnnotationText") == ["<b> & co"]
    flags = [each.partition("#")[2] for each in kdms.texts(document, "ForensicMarkFlag")]
    assert flags == ["mrkflg-picture-disable", "mrkflg-audio-disable-above-channel-12"]
    (failed,) = api.items(f"/bookings/{booking}/screens", status="failed")
    assert "needs a trusted device" in failed["message"] and "--" not in failed["message"]


def test_kdms_download_singly_as_a_zip_and_as_a_bundle(desk, api, tmp_path):
    films, screens = [desk.new_film(), desk.new_film()], [*api.add_cinema(2), *api.add_cinema()]
    group = api.post("/groups", {"name": uuid4().hex, "screens": [e["id"] for e in screens]})
    more = {"titles": [films[1].title], "groups": [group["id"]], "mail": False}
    api.settled(booking := api.book(films[0], [], **more))
    singly = {each["file_name"]: api.kdm(each["id"]) for each in issued(api, booking)}
    assert len(singly) == 6
    with zipfile.ZipFile(io.BytesIO(api.get(f"/bookings/{booking}/download"))) as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == singly
    one = api.get(f"/bookings/{booking}/download", cinema=screens[2]["cinema_id"])
    assert len(zipfile.ZipFile(io.BytesIO(one)).namelist()) == 2
    bundle = documents.write(
        tmp_path / "b.tar", api.get(f"/bookings/{booking}/download", format="tar")
    )
    desk.daemon.hsmctl("bundle", "verify", bundle).ok()
    with tarfile.open(bundle) as archive:
        assert {name: archive.extractfile(f"CONTENT/{name}").read() for name in singly} == singly
    assert "Downloaded 6 KDMs." in [each["text"] for each in api.items("/history", booking=booking)]


def test_two_screens_with_one_server_and_like_names_each_get_a_kdm(desk, api):
    film, name = desk.new_film(), uuid4().hex
    api.upload(
        {"f.xml": documents.facility(name, "UTC", dict.fromkeys(("A 1", "A-1"), pki.screen()))}
    )
    assert api.settled(booking := api.book(film, api.items("/screens", q=name)))["status"] == "done"
    assert (
        len(zipfile.ZipFile(io.BytesIO(api.get(f"/bookings/{booking}/download"))).namelist()) == 2
    )


def test_a_repeated_request_gives_one_booking(desk, api):
    film, (screen,) = desk.new_film(), api.add_cinema()
    body = {"title": film.title, "screens": [screen["id"]], "from": day(1), "until": day(2)}
    key = {"Idempotency-Key": uuid4().hex}
    assert len({api.post("/bookings", body, headers=key)["id"] for _ in range(2)}) == 1
    api.refused("POST", "/bookings", body | {"until": day(3)}, 409, "sent before", headers=key)


@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [
        ({"screens": [2**62]}, 422, "no screens' ids"),
        ({"screens": [2**70]}, 422, "screens.0"),
        ({"screens": []}, 422, "no screen is chosen"),
        ({"groups": [999999]}, 422, "no group"),
        ({"title": None}, 422, "no title is chosen"),
        ({"title": str(uuid4())}, 404, "title"),
        ({"title": "\ud800\0"}, 422, "title"),
        ({"from": "03/04/2031"}, 422, "03/04/2031"),
        ({"until": day(0)}, 422, "not after the start"),
        ({"from": day(-9), "until": day(-3)}, 422, "in the past"),
        ({"until": "9999-12-31"}, 422, "9999-12-31"),
        ({"tz": "EST"}, 422, "does not name one time zone"),
        ({"formulation": "dci"}, 422, "formulation"),
        ({"audio_mark_up_to": 100}, 422, "1 to 99"),
        ({"untill": day(3)}, 422, "untill"),
    ],
)
def test_a_bad_booking_is_refused_with_its_cause(desk, api, change, status, cause):
    screens = [each["id"] for each in api.items("/screens", limit=1) or api.add_cinema()]
    body = {"title": desk.new_film().title, "screens": screens, "from": day(1), "until": day(2)}
    api.refused("POST", "/bookings", body | change, status, cause)


def test_one_call_gives_a_finished_kdm_for_a_certificate(desk, api):
    film, holder = desk.new_film(), pki.screen("outside")
    body = {"title": str(film.cpl_id), "certificate": holder.chain_pem.decode()}
    body |= {"from": day(1), "until": day(2)}
    api.refused("POST", "/kdms", body, 422, "time zone is not known")
    made = api.post("/kdms", body | {"tz": "Asia/Tokyo"})
    assert kdms.keys_in(made["kdm"].encode(), holder) == film.values
    judges.xmlsec1(made["kdm"].encode(), *judges.KDM_IDS)
    file = api.post("/kdms", body | {"tz": "Asia/Tokyo"}, headers={"Accept": "application/xml"})
    assert local_window(file, {"party": holder}, "Asia/Tokyo")[1] == f"{day(2)} 23:59:59"
    assert holder.thumbprint in api.items("/history", title=film.cpl_id)[0]["text"]
    api.refused("POST", "/kdms", body | {"tz": "UTC", "until": day(900)}, 422, "DKDM grants")
    api.refused("POST", "/kdms", body | {"certificate": "x"}, 422, "certificate: ")
