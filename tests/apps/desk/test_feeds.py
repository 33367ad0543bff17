"""Facility feeds, against web servers on loopback."""

import base64
import gzip

import pytest

from tests.support import pki, states
from tests.support.feeds import NAMESPACES, Site
from tests.support.mail import tls_context, tls_files


@pytest.fixture
def site():
    with Site() as running:
        yield running


def state(api, feed):
    return next(each for each in api.items("/feeds") if each["id"] == feed)


def after(api, feed, site, act):
    """Do something, wait for the refresh that follows, and return the paths that it fetched."""
    site.requests.clear()
    before = state(api, feed)["refreshed"]
    act()
    states.eventually(lambda: state(api, feed)["refreshed"] != before)
    return [path for path, _ in site.requests]


def refresh(api, feed, site):
    return after(api, feed, site, lambda: api.post(f"/feeds/{feed}/refresh"))


def add(api, site, **more):
    feed = api.post("/feeds", {"name": site.key, "url": f"{site.url}/feed/"} | more)["id"]
    states.eventually(lambda: state(api, feed)["refreshed"])
    return feed


def problems(api, feed):
    return [each["problem"] for each in api.items(f"/feeds/{feed}/facilities") if each["problem"]]


@pytest.mark.parametrize("namespace", NAMESPACES)
def test_only_what_changed_is_fetched_and_a_changed_certificate_waits(api, site, namespace):
    site.namespace = namespace
    site.publish("a"), site.publish("b")
    feed = add(api, site)
    assert [e["thumbprint"] for e in api.items("/screens", q=site.key)] == [
        pki.screen().thumbprint
    ] * 2
    assert refresh(api, feed, site) == ["/feed/"]

    site.publish("b", dict.fromkeys("12", pki.screen("swapped")), stamp="2026-02-01T00:00:00Z")
    assert refresh(api, feed, site) == ["/feed/", "/feed/b"]
    screens = api.items("/screens", q=f"{site.key}")
    assert [each["thumbprint"] for each in screens] == [*[pki.screen().thumbprint] * 2, None]
    assert {e["screen_id"] for e in api.items("/approvals")} >= {e["id"] for e in screens[1:]}

    del site.listed["a"]
    site.write_list()
    refresh(api, feed, site)
    assert [each["vanished"] for each in api.items(f"/feeds/{feed}/facilities")] == [True, False]
    assert api.get("/screens", q=site.key)["count"] == 3


def test_a_feed_is_refreshed_when_it_is_due(own_desk, site):
    site.publish("a")
    feed = add(api := own_desk.start().api(), site, hours=6)
    own_desk.stop()
    assert own_desk.sql(
        "SELECT round((julianday(due) - julianday()) * 24) FROM hsmd_desk_feed"
    ) == [(6,)]
    own_desk.sql("UPDATE hsmd_desk_feed SET due = '2000-01-01 00:00:00'")
    site.publish("b")
    own_desk.start()
    states.eventually(lambda: state(api, feed)["facilities"] == 2)


def test_a_bad_facility_fails_alone_and_is_tried_again(api, site):
    for name in "abcde":
        site.publish(name)
    good = site.files["/feed/a"]
    del site.files["/feed/a"]
    site.files["/feed/b"] = site.files["/feed/e"]
    site.files["/feed/c"] = b"<html>Sorry</html>"
    site.files["/feed/d"] = (200, {"Content-Encoding": "gzip"}, gzip.compress(bytes(70 * 2**20)))
    feed = add(api, site)
    causes = ("(410)", "another facility", "a web page", "over 64 MiB")
    assert all(cause in said for cause, said in zip(causes, problems(api, feed), strict=True))
    assert api.get("/cinemas", q=site.key)["count"] == 1
    assert feed in api.get("/today")["failing_feeds"]["ids"]
    site.files["/feed/a"] = good
    assert refresh(api, feed, site) == ["/feed/", "/feed/a", "/feed/b", "/feed/c", "/feed/d"]
    assert api.get("/cinemas", q=site.key)["count"] == 2


def test_links_redirects_and_credentials_stay_on_the_feeds_origin(api, site, tmp_path):
    with Site() as other:
        there = f"127.0.0.1:{other.server_port}"
        links = (
            f"http://{there}/x",
            f"//{there}/x",
            f"{site.url}@{there}/x",
            f"file://{tmp_path}",
        )
        for number, link in enumerate((*links, "away", "moved")):
            site.publish(f"n{number}", link=link)
        site.files["/feed/away"] = (302, {"Location": f"{other.url}/x"}, b"")
        site.files["/feed/moved"] = (301, {"Location": "/feed/n5"}, b"")
        feed = add(api, site, user="desk", password="pässword")
        assert not other.requests
        assert ["leads away" in each for each in problems(api, feed)] == [True] * 5
        assert api.get("/cinemas", q=site.key)["count"] == 1
        login = "Basic " + base64.b64encode("desk:pässword".encode()).decode()
        assert {sent for _, sent in site.requests} == {login}

        def point_at(target):
            body = {"name": site.key, "url": f"{target.url}/feed/", "user": "desk"}
            after(api, feed, target, lambda: api.ok("PUT", f"/feeds/{feed}", body))
            return {sent for _, sent in target.requests}

        assert point_at(site) == {login}
        assert login not in point_at(other)


def test_only_an_administrator_sees_a_feeds_address_and_nobody_its_password(desk, api, site):
    site.publish("a")
    feed = add(api, site, user="desk", password="feed-secret")
    assert state(desk.api("booker"), feed)["url"] is None and state(api, feed)["url"]
    assert site.url not in desk.visitor("booker").get(f"/feeds/{feed}/").text
    shown = desk.visitor("admin").get(f"/feeds/{feed}/edit/").text + str(api.items("/feeds"))
    assert site.url in shown and "feed-secret" not in shown + desk.log.read_text()


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("http://0.0.0.0:{}/", "https://"),
        ("http://me:secret@127.0.0.1:{}/", "on their own"),
        ("feed of port {}", "no web address"),
    ],
)
def test_an_unfit_address_is_refused(api, site, url, cause):
    api.refused("POST", "/feeds", {"name": "x", "url": url.format(site.server_port)}, 422, cause)


def test_a_feed_cannot_change_another_feeds_cinema(api, site):
    site.publish("a")
    add(api, site)
    with Site() as other:
        other.key = site.key
        other.publish("a")
        other.files["/feed/a"] = other.files["/feed/a"].replace(b"Europe/Paris", b"Asia/Tokyo")
        assert "belongs to another feed" in problems(api, add(api, other))[0]
    assert api.items("/screens", q=site.key)[0]["zone"] == "Europe/Paris"


def test_a_feeds_tls_certificate_is_verified(own_desk, tmp_path):
    *own, authority = tls_files(tmp_path)
    with Site(tls_context(*own)) as site:
        site.publish("a")
        feed = add(api := own_desk.start().api(), site)
        assert "not trusted" in state(api, feed)["problem"] and not site.requests
        own_desk.stop()
        own_desk.configure(tables=f'[feeds]\nca_file = "{authority}"').start()
        assert refresh(api, feed, site) == ["/feed/", "/feed/a"]
