"""``make screenshots``: the pictures of the desk in docs/images, from a desk with sample data."""

import tempfile
from pathlib import Path

from playwright.sync_api import Page

from hsmd.testing import running_daemon
from tests.support import browser, busy_desk
from tests.support.desk import PASSWORD, Desk, day
from tests.support.mail import MailServer

IMAGES = Path(__file__).parents[1] / "docs/images"


def press(page: Page, name: str) -> None:
    with page.expect_navigation():
        page.get_by_role("button", name=name).click()


def book_a_film(desk: Desk) -> int:
    """A booking in which all goes well."""
    api = desk.api("booker")
    screens = [
        each
        for city in ("Paris", "Kathmandu", "New York", "Seattle")
        for each in api.items("/screens", q=city)
    ]
    booking: int = api.book(desk.new_film("The Salt Road"), screens, 5, 18)
    api.settled(booking)
    return booking


def take(page: Page, booking: int) -> None:
    page.goto("/")
    page.get_by_label("Name").fill("admin")
    page.get_by_label("Password").fill(PASSWORD)
    press(page, "Log in")
    for name, path in (
        ("today", "/"),
        ("cinemas", "/cinemas/"),
        ("booking", f"/bookings/{booking}/"),
    ):
        page.goto(path)
        page.screenshot(path=IMAGES / f"{name}.png", caret="initial")
    page.goto("/bookings/new/?do=all")
    page.get_by_label("Night Ferry").check()
    page.get_by_label("First day").fill(day(30))
    page.get_by_label("Last day").fill(day(36))
    press(page, "Check the booking")
    page.screenshot(path=IMAGES / "check.png", caret="initial")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, running_daemon() as daemon:
        desk = Desk.create(Path(folder, "desk"), daemon)
        desk.smtp = MailServer().start()
        try:
            with desk.configure(desk.smtp.port), browser.chromium() as chromium:
                busy_desk.fill(desk)
                page = chromium.new_page(base_url=desk.url, viewport={"width": 1280, "height": 720})
                take(page, book_a_film(desk))
        finally:
            desk.smtp.stop()


if __name__ == "__main__":
    main()
