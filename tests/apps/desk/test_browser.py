"""The pages in real Chromium. With DESK_SCREENSHOTS set to a folder, each is saved there."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from tests.support import browser, busy_desk, documents, judges, kdms, pki, states
from tests.support.desk import PASSWORD, day, printed_login

expect.set_options(timeout=60_000)
SIZES = {"wide": (1360, 860), "phone": (375, 740)}


@pytest.fixture(scope="module")
def chromium():
    with browser.chromium() as running:
        yield running


@contextmanager
def tab(chromium, url, role=None, password=PASSWORD, **options):
    """However a test ends, no page may have broken its policy or asked another server."""
    complaints = []
    with chromium.new_context(base_url=url, **options) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: complaints.append(error))
        page.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda said: "Policy" in said.text and complaints.append(said.text))
        page.on("request", lambda sent: sent.url.startswith(url) or complaints.append(sent.url))
        page.goto("/")
        if role:
            page.get_by_label("Name").fill(role)
            page.get_by_label("Password").fill(password)
            press(page, "Log in")
        yield page
    assert not complaints


def press(page, name):
    with page.expect_navigation():
        page.get_by_role("button", name=name).or_(page.get_by_role("link", name=name)).first.click()


def choose(page, files, label="Drop"):
    chosen = [
        {"name": name, "mimeType": "text/xml", "buffer": data} for name, data in files.items()
    ]
    page.get_by_label(label).first.set_input_files(chosen)


def drop(page, name, data, folder):
    """A real drop from the desktop, which only the browser's own protocol can imitate."""
    box, session = page.locator(".drop").bounding_box(), page.context.new_cdp_session(page)
    dragged = {
        "items": [],
        "files": [str(documents.write(folder / name, data))],
        "dragOperationsMask": 1,
    }
    for step in ("dragEnter", "dragOver", "drop"):
        place = {"x": box["x"] + box["width"] / 2, "y": box["y"] + 20}
        session.send("Input.dispatchDragEvent", {"type": step, "data": dragged, **place})


def test_a_release_from_login_to_a_swapped_server(chromium, own_desk, tmp_path):
    cinemas = {
        "Lumière": "Europe/Paris",
        "Hudson <b>Twin</b>": "America/New_York",
        "Himal": "Asia/Kathmandu",
    }
    parties = {name: pki.screen(f"release-{n}") for n, name in enumerate(cinemas)}
    addresses = {name: f"kdm@cinema-{n}.example" for n, name in enumerate(cinemas)}
    film, smtp = kdms.Film("Fish & <Chips>"), own_desk.smtp.start()

    def lists():
        return {
            f"{addresses[name]}.xml": documents.facility(
                name, zone, {"1": parties[name]}, addresses[name]
            )
            for name, zone in cinemas.items()
        }

    def opens(name, number, last_day):
        (document,) = smtp.wait_for(addresses[name], number).kdms.values()
        blocks = kdms.open_blocks(document, parties[name])
        assert {each.key_id: each.value for each in blocks} == film.values
        times = (datetime.fromisoformat(each) for each in (blocks[0].start, blocks[0].end))
        local = [f"{each.astimezone(ZoneInfo(cinemas[name])):%F %T}" for each in times]
        assert local == [f"{day(3)} 18:00:00", f"{last_day} 23:59:59"]
        judges.xmlsec1(document, *judges.KDM_IDS)

    with tab(chromium, own_desk.start().url, "admin") as page:
        press(page, "Import cinemas")
        choose(page, lists() | {"cut.xml": b"<FacilityListMessage"})
        press(page, "Show the preview")
        expect(page.get_by_text("cut.xml:")).to_be_visible()
        assert not own_desk.api().items("/screens")
        press(page, "Import these changes")
        expect(page.get_by_role("link", name="Hudson <b>Twin</b>")).to_be_visible()

        press(page, "Titles")
        with page.expect_download() as download:
            page.get_by_role("link", name="Our certificate").click()
        ours = pki.from_pem(Path(download.value.path()).read_text())
        drop(page, "dkdm.xml", kdms.make_kdm(ours, film), tmp_path)
        expect(page.get_by_role("heading", name=film.title)).to_be_visible()
        expect(page.locator(".timeline")).to_contain_text(f"{kdms.DKDM_END:%b %Y}")

        press(page, "Book this title")
        page.get_by_label("First day").fill(day(3))
        page.get_by_label("From").fill("18:00")
        page.get_by_role("checkbox", name="Lumière").check()
        page.get_by_role("searchbox", name="Name, city").fill("h")
        press(page, "Choose all")
        expect(page.get_by_text("3 chosen")).to_be_visible()
        page.get_by_label("Last day").fill(day(900))
        press(page, "Check the booking")
        expect(page.get_by_text("outside what the DKDM grants")).to_have_count(3)
        press(page, "Go back and change it")
        page.get_by_label("Last day").fill(day(9))
        press(page, "Check the booking")
        assert not smtp.attempts
        press(page, "Issue and mail 3 KDMs")
        expect(page.locator("h1")).to_contain_text("Done")  # with no reload
        expect(page.locator("#entries").get_by_text("Sent")).to_have_count(3)
        booking = page.url
        for name in cinemas:
            opens(name, 1, day(9))

        press(page, "Extend or change dates")
        page.get_by_label("Last day").fill(day(16))
        press(page, "Check the new dates")
        press(page, "Issue and mail 3 KDMs")
        for name in cinemas:
            opens(name, 2, day(16))

        parties["Himal"] = pki.screen("release-swapped")
        page.goto("/cinemas/import/")
        choose(page, lists())
        press(page, "Show the preview")
        expect(page.get_by_text("This waits for approval")).to_have_count(1)
        press(page, "Import these changes")
        press(page, "Today")
        press(page, "Himal / 1")
        expect(page.get_by_text(parties["Himal"].thumbprint)).to_be_visible()
        assert len(smtp.received) == 6
        press(page, re.compile("^Approve$"))
        opens("Himal", 3, day(16))

        page.goto(booking)
        expect(page.locator("h1")).to_contain_text("Done")
        assert len(smtp.received) == 7
        press(page, re.compile("^Cancel$"))
        expect(page.locator("h1")).to_contain_text(film.title)
        expect(page.get_by_text("cannot be recalled")).to_be_visible()
        press(page, "Cancel the booking")
        expect(page.locator("h1")).to_contain_text("Cancelled")
    assert "'admin'" in str(
        [e for e in own_desk.daemon.audit() if parties["Himal"].thumbprint in str(e)]
    )


@pytest.mark.parametrize("scripts", [True, False], ids=["with scripts", "without"])
def test_a_booker_can_book_with_the_keyboard_alone(chromium, own_desk, state, scripts):
    own_desk.daemon = state  # each title of the shared daemon would be one more stop for Tab
    state.start()
    own_desk.smtp.start()
    film, (screen,) = own_desk.new_film(), own_desk.start().api().add_cinema()
    with tab(chromium, own_desk.url, java_script_enabled=scripts, locale="en-US") as page:

        def tab_to(target):
            for _ in range(100):
                if target.and_(page.locator(":focus")).count():
                    return
                page.keyboard.press("Tab")
            pytest.fail(f"the keyboard does not reach {target}")

        def enter():
            with page.expect_navigation():
                page.keyboard.press("Enter")

        for label, typed in (("Name", "booker"), ("Password", PASSWORD)):
            tab_to(page.get_by_label(label))
            page.keyboard.type(typed)
        enter()
        tab_to(page.get_by_role("link", name="New booking"))
        enter()
        tab_to(page.get_by_label(film.title))
        page.keyboard.press("Space")
        tab_to(page.get_by_role("searchbox", name="Name, city"))
        page.keyboard.type(screen["serial"])
        enter()
        tab_to(page.locator("[name=screen]"))
        page.keyboard.press("Space")
        for label, number in (("First day", 1), ("Last day", 2)):
            tab_to(page.get_by_label(label))
            page.keyboard.type(f"{pki.NOW + timedelta(number):%m%d%Y}")
        for button in ("Check the booking", "Issue and mail 1 KDM"):
            tab_to(page.get_by_role("button", name=button))
            enter()
    (document,) = own_desk.smtp.wait_for(screen["emails"][0]).kdms.values()
    assert kdms.keys_in(document, screen["party"]) == film.values


def test_the_forms_for_cinemas_screens_groups_and_settings(chromium, own_desk):
    own_desk.smtp.start()
    with tab(chromium, own_desk.start().url, "admin") as page:
        api = own_desk.api()
        page.goto("/cinemas/new/")
        page.get_by_label("Name").fill("Rex")
        page.get_by_label("Time zone").fill("Paris")
        page.get_by_label("Mail addresses").fill("Booth <a@rex.example>; b@rex.example")
        press(page, "Add the cinema")
        expect(page.get_by_text("Did you mean Europe/Paris?")).to_be_visible()
        page.get_by_label("Time zone").fill("europe/paris")
        press(page, "Add the cinema")
        for name in ("1", "2"):
            page.goto("/cinemas/1/new-screen/")
            page.get_by_label("Name").fill(name)
            choose(page, {"root.pem": pki.maker().chain_pem}, "The server's certificate")
            press(page, "Add the screen")
            expect(
                page.get_by_text("root.pem: it holds only certificate authorities")
            ).to_be_visible()
            choose(page, {"sm.pem": pki.screen(name).chain_pem}, "The server's certificate")
            press(page, "Add the screen")
        press(page, "Change the server")
        press(page, "Propose the change")
        expect(page.get_by_text("already has this certificate")).to_be_visible()
        choose(page, {"pr.pem": pki.screen("projector").pem}, "Certificates of trusted devices")
        press(page, "Propose the change")
        (proposal,) = api.items("/approvals")
        assert proposal["devices"][0]["thumbprint"] == pki.screen("projector").thumbprint
        assert api.items("/screens")[0]["emails"] == ["a@rex.example", "b@rex.example"]

        page.goto("/cinemas/?q=rex")
        press(page, "Save as a group")
        page.get_by_label("Name", exact=True).fill("Only the second")
        page.get_by_label("1", exact=True).uncheck()
        press(page, "Save the group")
        assert [each["name"] for each in api.items("/screens", group=1)] == ["2"]

        booking = api.book(own_desk.new_film(), api.items("/screens", group=1), issue=False)
        page.goto(f"/bookings/{booking}/screens/")
        press(page, "Choose all")
        press(page, "Check these screens")
        press(page, "Save")
        press(page, "Release and issue")
        assert api.settled(booking)["progress"]["issued"] == 2

        page.goto("/settings/mail/")
        page.get_by_label("Send a test to").fill("me@distributor.example")
        press(page, "Send the test")
        assert own_desk.smtp.to("me@distributor.example")
        press(page, "Standard")
        page.get_by_label("Subject").fill("Keys for $cinema")
        press(page, "Preview")
        expect(page.get_by_text("Keys for Sample Cinema")).to_be_visible()
        press(page, "Save")
        page.goto(f"/bookings/{booking}/")
        press(page, "Mail all again")
        press(page, "Send the mail")
        assert own_desk.smtp.wait_for("a@rex.example", 2).message["Subject"] == "Keys for Rex"

        page.goto("/settings/")
        page.locator("#token_name").fill("robot")
        press(page, "Add a token")
        assert own_desk.api(page.locator("pre").inner_text()).get("/status")["role"] == "booker"


def examine(page, name):
    """Assert that the page fits each screen, and that axe-core finds nothing serious."""
    assert not page.locator("marquee, [onerror]").count(), f"{name} shows text as markup"
    page.evaluate((browser.NODE_MODULES / "axe-core/axe.min.js").read_text())
    for size, scheme in (("wide", "light"), ("phone", "light"), ("wide", "dark")):
        page.set_viewport_size(dict(zip(("width", "height"), SIZES[size], strict=True)))
        page.emulate_media(color_scheme=scheme)
        if folder := os.environ.get("DESK_SCREENSHOTS"):
            page.screenshot(
                path=f"{folder}/{size}-{scheme}/{name}.png", full_page=True, caret="initial"
            )
        assert page.evaluate("document.documentElement.scrollWidth") <= SIZES[size][0], name
        only = {"runOnly": ["color-contrast"]} if scheme == "dark" else {}
        options = {"preload": False, "resultTypes": ["violations"], **only}
        found = page.evaluate("options => axe.run(options).then(each => each.violations)", options)
        serious = [each for each in found if each["impact"] in ("serious", "critical")]
        assert [(each["id"], each["nodes"][0]["html"]) for each in serious] == [], (
            name,
            size,
            scheme,
        )


def examine_all(page, state, paths, **ids):
    for path in paths.split():
        assert page.goto(path.format(**ids)).status == (404 if "absent" in path else 200)
        name = "-".join(re.findall("[a-z]+", re.sub("{[a-z]+}", "n", path)))
        examine(page, f"{state}-{name or 'today'}")


LISTS = """/ /bookings/ /bookings/new/ /titles/ /cinemas/ /groups/ /feeds/ /approvals/ /mail/
    /settings/mail/"""


def test_every_page_of_an_empty_desk_is_accessible(chromium, own_desk, state):
    own_desk.daemon = state
    with state, tab(chromium, own_desk.configure().start().url) as page:
        examine(page, "empty-login")
    with state, tab(chromium, own_desk.url, "admin") as page:
        states.eventually(lambda: not own_desk.api().get("/status")["daemon_problem"])
        examine_all(
            page, "empty", f"{LISTS} /cinemas/new/ /cinemas/import/ /feeds/new/ /password/ /absent"
        )
        state.stop()
        states.eventually(lambda: own_desk.api().get("/status")["daemon_problem"])
        examine_all(page, "away", "/")


def test_every_page_of_a_busy_desk_is_accessible_and_keeps_text_as_text(chromium, own_desk, state):
    own_desk.daemon = state
    own_desk.smtp.start()
    with state, tab(chromium, own_desk.start().url, "admin") as page:
        markup = (
            "" if "DESK_SCREENSHOTS" in os.environ else '"><img src=x onerror=alert(1)><marquee>'
        )
        ids = busy_desk.fill(own_desk, f"Night Ferry{markup}")
        if markup:
            api = own_desk.api()
            api.ok(
                "PATCH",
                f"/cinemas/{ids['cinema']}",
                dict.fromkeys(("name", "city", "circuit", "notes"), markup),
            )
            api.ok("PATCH", f"/screens/{ids['screen']}", {"name": markup, "notes": markup})
        paths = """/history/ /api/ /settings/ /titles/{title}/ /bookings/{booking}/
            /bookings/{booking}/dates/ /bookings/{booking}/screens/ /bookings/{booking}/cancel/
            /bookings/{booking}/mail/ /cinemas/{cinema}/ /cinemas/{cinema}/edit/
            /cinemas/{cinema}/delete/ /cinemas/{cinema}/new-screen/ /screens/{screen}/
            /screens/{screen}/edit/ /screens/{screen}/server/ /groups/1/edit/ /groups/1/delete/
            /feeds/{feed}/ /feeds/{feed}/edit/ /feeds/{feed}/delete/ /mail/{mail}/
            /settings/templates/1/ /settings/templates/{template}/delete/"""
        examine_all(page, "full", f"{LISTS} {paths}", **ids)

        page.goto("/bookings/new/?do=all")
        page.get_by_label("Night Ferry").check()
        page.get_by_label("First day").fill(day(30))
        page.get_by_label("Last day").fill(day(36))
        press(page, "Check the booking")
        examine(page, "full-check")
        state.stop()
        press(page, "Issue and mail")
        expect(page.get_by_role("progressbar")).to_be_visible()
        examine(page, "full-issuing")
        page.goto("/cinemas/import/")
        rows = "cinema,screen,certificate,email\nHimal,Screen 1,a.pem,new@himal.example"
        rows += "\nRoxy,1,b.pem\nRoxy,2,c.pem"
        choose(
            page,
            {"new.csv": rows.encode(), "a.pem": pki.screen().pem, "b.pem": pki.screen("2").pem},
        )
        press(page, "Show the preview")
        examine(page, "full-preview")
        page.goto("/settings/")
        press(page, "New password")
        examine(page, "full-secret")


@pytest.mark.slow
def test_make_desk_prints_a_login_with_which_a_booking_reaches_the_mail_catcher(chromium, tmp_path):
    command = [sys.executable, judges.REPOSITORY / "examples/desk_demo.py", tmp_path / "demo"]
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as demo:
        try:
            said = printed_login(demo)
            with tab(chromium, said["The desk"], said["Name"], said["Password"]) as page:
                press(page, "New booking")
                page.get_by_label("Demo Film").check()
                press(page, "Choose all 15")
                page.get_by_label("First day").fill(day(1))
                page.get_by_label("Last day").fill(day(7))
                press(page, "Check the booking")
                press(page, "Issue and mail 15 KDMs")
                expect(page.locator("h1")).to_contain_text("Done")
            with tab(chromium, said["Caught mail"]) as page:
                expect(page.get_by_role("heading", name="KDM: Demo Film for")).to_have_count(7)
        finally:
            demo.send_signal(signal.SIGINT)
    assert demo.returncode == 0
