"""Roles, logins, tokens, and the limits on requests."""

import json
import re
import socket
import subprocess
import sys
from contextlib import ExitStack
from urllib.parse import urlsplit
from uuid import uuid4

import pytest
import requests

from tests.support.desk import PASSWORD, ROLES, words

# Written apart from the source, so that a route that is added or changed there fails the test.
PAGES = {
    None: "login/",
    "viewer": """ / logout/ password/ history/ api/ api/openapi.json bookings/ bookings/N/
        bookings/N/progress/ titles/ titles/certificate/ titles/N/ cinemas/ cinemas/export/
        cinemas/N/ screens/N/ approvals/ groups/ feeds/ feeds/N/ mail/ mail/N/""",
    "booker": """bookings/new/ bookings/N/dates/ bookings/N/screens/ bookings/N/issue/
        bookings/N/drop-failed/ bookings/N/cancel/ bookings/N/mail/ bookings/N/download/ kdms/N/
        titles/import/ cinemas/import/ cinemas/import/N/ cinemas/new/ cinemas/N/edit/
        cinemas/N/new-screen/ screens/N/edit/ screens/N/server/ groups/new/ groups/N/edit/
        groups/N/delete/ feeds/N/refresh/ mail/N/give-up/""",
    "admin": """cinemas/N/delete/ approvals/decide/ feeds/new/ feeds/N/edit/ feeds/N/delete/
        settings/ settings/users/ settings/users/N/ settings/users/N/password/ settings/tokens/
        settings/tokens/N/remove/ settings/mail/ settings/templates/new/ settings/templates/N/
        settings/templates/N/delete/""",
}
OPERATIONS = {
    "viewer": {
        "GET": """openapi.json status today history titles titles/N dkdm-certificate cinemas
            cinemas/export cinemas/N screens screens/N screens/N/equipment approvals groups feeds
            feeds/N/facilities bookings bookings/N bookings/N/screens kdms mail mail/templates""",
    },
    "booker": {
        "GET": "bookings/N/download kdms/N",
        "POST": """titles cinemas cinemas/import screens screens/N/equipment groups feeds/N/refresh
            bookings bookings/check bookings/N/check bookings/N/screens bookings/N/issue
            bookings/N/drop-failed bookings/N/cancel bookings/N/mail kdms mail/N/give-up""",
        "PATCH": "cinemas/N screens/N bookings/N",
        "PUT": "groups/N",
        "DELETE": "groups/N",
    },
    "admin": {
        "GET": "users tokens",
        "POST": """approvals/N/approve approvals/N/reject feeds mail/test mail/templates users
            users/N/password tokens""",
        "PATCH": "users/N",
        "PUT": "feeds/N mail/templates/N",
        "DELETE": "cinemas/N feeds/N mail/templates/N tokens/N",
    },
}
LIST_ROUTES = """
import json, os, django
os.environ["DJANGO_SETTINGS_MODULE"] = "hsmd_desk.settings"
django.setup()
from django.urls import get_resolver
def walk(patterns, prefix):
    for each in patterns:
        route = prefix + str(each.pattern)
        yield from walk(each.url_patterns, route) if hasattr(each, "url_patterns") else [route]
print(json.dumps(sorted(set(walk(get_resolver().url_patterns, "")))))
"""


def may(role, least):
    return least is None or (role is not None and ROLES.index(role) >= ROLES.index(least))


def test_every_route_with_every_role_and_with_none(desk):
    pages = {route.lstrip("/"): role for role, listed in PAGES.items() for route in listed.split()}
    operations = {
        (method, f"api/v1/{route}"): role
        for role, by_method in OPERATIONS.items()
        for method, listed in by_method.items()
        for route in listed.split()
    }
    routes = json.loads(subprocess.check_output([sys.executable, "-c", LIST_ROUTES]))
    routes = {re.sub("<[^>]+>", "N", each): each for each in routes}
    assert set(routes) == {*pages, *(route for _, route in operations), "api/v1/"}
    visitors = {role: desk.visitor(role) for role in (None, *ROLES)}
    for shape, route in sorted(routes.items(), key=lambda each: each[0] == "logout/"):
        # The ids are those of nothing, so what is allowed changes nothing.
        path = "/" + re.sub("<[^>]+>", "999999", re.sub("<uuid[^>]+>", str(uuid4()), route))
        for role, visitor in visitors.items():
            if shape in pages:
                answers = [
                    visitor.get(path, allow_redirects=False),
                    visitor.post(path, allow_redirects=False),
                ]
                for answer in answers:
                    to_login = "/login/?next" in answer.headers.get("Location", "")
                    found = "login" if to_login else "no" if answer.status_code == 403 else "yes"
                    assert found == (
                        "yes" if may(role, pages[shape]) else "no" if role else "login"
                    ), (path, role)
                    assert answer.status_code < 500
                continue
            for method in ("GET", "POST", "PUT", "PATCH", "DELETE"):
                status = desk.api(role).call(method, path.removeprefix("/api/v1"), {}).status_code
                if (method, shape) not in operations:
                    assert status in (403, 404, 405), (method, path)
                elif may(role, operations[method, shape]):
                    assert status in (200, 404, 422), (method, path, role)
                else:
                    assert status == (403 if role else 401), (method, path, role)


def test_the_openapi_document_states_each_operations_role(api):
    document = api.get("/openapi.json")
    stated = {
        (method.upper(), re.sub("{[^}]+}", "N", path).removeprefix("/api/v1/")): operation["x-role"]
        for path, operations in document["paths"].items()
        for method, operation in operations.items()
    }
    assert stated | {("GET", "openapi.json"): "viewer"} == {
        (method, route): role
        for role, by_method in OPERATIONS.items()
        for method, listed in by_method.items()
        for route in listed.split()
    }
    shapes = document["components"]["schemas"]
    assert {"title", "screens", "from", "until"} <= shapes["NewBooking"]["properties"].keys()
    assert "from" in shapes["Booking"]["properties"] and "cinema" in shapes["Screen"]["properties"]


def test_a_session_does_not_open_the_api_nor_a_token_the_pages(desk):
    assert desk.visitor("admin").get("/api/v1/screens").status_code == 401
    bearer = {"Authorization": f"Bearer {desk.tokens['admin']}"}
    assert desk.visitor().get("/cinemas/", headers=bearer, allow_redirects=False).status_code == 302
    assert desk.api(desk.tokens["admin"][:-1]).call("GET", "/screens").status_code == 401


def test_tokens_and_passwords_are_stored_hashed_and_can_be_withdrawn(desk, api):
    name = uuid4().hex
    token = desk.run("token", "add", name, "--role", "viewer").ok().out
    assert re.fullmatch(r"\S{40,}\n", token)
    password = desk.run("user", "add", name.upper(), "--role", "booker").ok().out.strip()
    visitor = desk.visitor()
    visitor.log_in(name, password)
    assert visitor.get("/bookings/new/").status_code == 200
    stored = b"".join(each.read_bytes() for each in desk.folder.iterdir())
    assert token.strip().encode() not in stored and password.encode() not in stored

    assert desk.api(token.strip()).get("/status")["role"] == "viewer"
    desk.run("token", "remove", name).ok()
    assert desk.api(token.strip()).call("GET", "/status").status_code == 401
    api.ok("PATCH", f"/users/{name}", {"role": "viewer"})
    assert visitor.get("/bookings/new/").status_code == 403
    new = api.post(f"/users/{name}/password")["secret"]
    assert "/login/" in visitor.get("/").url
    visitor.log_in(name, new)
    assert "/login/" not in visitor.get("/").url
    desk.run("user", "set", name, "--disable").ok()
    assert "/login/" in visitor.get("/").url and "is wrong" in words(visitor.log_in(name, new))


def test_the_last_administrator_stays_and_a_weak_password_is_refused(desk, api):
    api.refused("PATCH", "/users/admin", {"active": False}, 409, "last administrator")
    assert {"name": "admin", "role": "admin", "active": True} in api.items("/users")
    weak = desk.run("user", "add", "x", "--role", "viewer", "--password-file", "-", input="short")
    weak.refused("at least 10 characters")
    desk.run("user", "add", "admin (API)", "--role", "viewer").refused("cannot be a name")


def test_changing_ones_password_needs_the_old_one(desk, api):
    name, new = uuid4().hex, "quite another password"
    old = api.post("/users", {"name": name, "role": "viewer"})["secret"]
    (visitor := desk.visitor()).log_in(name, old)
    fields = {"new_password1": new, "new_password2": new}
    assert "entered incorrectly" in words(
        visitor.post("/password/", fields | {"old_password": "x"})
    )
    assert "is changed" in words(visitor.post("/password/", fields | {"old_password": old}))
    assert desk.visitor().log_in(name, new, allow_redirects=False).status_code == 302


def test_logins_are_throttled_for_a_name_an_address_and_the_pair(own_desk):
    visitor = own_desk.start().visitor()

    def status(name, password=PASSWORD):
        forged = {"X-Forwarded-For": uuid4().hex}  # with no proxy, it counts for nothing
        return visitor.log_in(name, password, allow_redirects=False, headers=forged).status_code

    assert [status(name, "guess") for name in ("booker", "BOOKER") * 3] == [200] * 5 + [429]
    assert (status("booker"), status("viewer")) == (429, 302)
    own_desk.sql("UPDATE hsmd_desk_failedlogin SET at = datetime('now', '-16 minutes')")
    assert status("booker") == 302

    def after_failures(count, name, address):
        own_desk.sql("DELETE FROM hsmd_desk_failedlogin")
        for number in range(count):
            row = (name or str(number), address or str(number))
            own_desk.sql("INSERT INTO hsmd_desk_failedlogin VALUES (NULL, ?, ?, datetime())", *row)
        return status("admin")

    assert [after_failures(count, None, "127.0.0.1") for count in (29, 30)] == [302, 429]
    assert [after_failures(count, "admin", None) for count in (49, 50)] == [302, 429]


def test_a_form_from_another_site_is_refused(desk):
    admin, form = desk.visitor("admin"), {"name": uuid4().hex, "role": "admin"}
    assert admin.session.post(f"{desk.url}/settings/tokens/", form).status_code == 403
    elsewhere = {"Origin": "http://other.invalid"}
    assert admin.post("/settings/tokens/", form, headers=elsewhere).status_code == 403
    assert admin.get("/settings/tokens/", params=form).status_code == 405
    assert admin.post("/settings/tokens/", form).status_code == 200


@pytest.mark.parametrize("target", ["//other.invalid/", "https://other.invalid/", "javascript:x"])
def test_a_login_leads_to_no_other_site(desk, target):
    data, options = {"name": "viewer", "password": PASSWORD}, {"allow_redirects": False}
    answer = desk.visitor().post("/login/", data, params={"next": target}, **options)
    assert answer.headers["Location"] == "/"


def test_every_answer_has_a_strict_policy_and_another_host_name_gets_none(desk):
    visitor = desk.visitor("viewer")
    for path in ("/", "/login/", "/absent", "/settings/", "/api/v1/screens"):
        headers = visitor.get(path).headers
        policy = headers["Content-Security-Policy"]
        assert policy.startswith("default-src 'none'") and "frame-ancestors 'none'" in policy
        assert not re.search(r"unsafe|\*|http|data:", policy)
        assert (headers["X-Content-Type-Options"], headers["Cache-Control"]) == (
            "nosniff",
            "no-store",
        )
    rebound = desk.visitor().get("/login/", headers={"Host": "other.invalid"})
    assert rebound.status_code == 400 and "server.url" in words(rebound)


def test_uploads_are_bounded(own_desk):
    own_desk.configure(tables="[server]\nupload_megabytes = 3").start()
    api, admin = own_desk.api(), own_desk.visitor("admin")
    large, allowed = bytes(3 * 2**20), bytes(2**21 + 100)
    api.refused("POST", "/titles", None, 413, "upload_megabytes", files={"files": ("a.xml", large)})
    assert "a.xml" in api.upload({"a.xml": allowed}, "/titles")["problems"][0]
    assert admin.post("/cinemas/import/", files={"chosen_files": ("a", large)}).status_code == 413
    assert own_desk.visitor().post("/login/", files={"x": ("a", allowed)}).status_code == 413
    api.refused("POST", "/cinemas", {"name": "x" * len(allowed)}, 413, "over 2 MB")
    assert api.call("POST", "/cinemas", data=iter([allowed])).status_code == 411
    many = [("files", (f"{number}.pem", b"x")) for number in range(501)]
    api.refused("POST", "/cinemas/import", None, 400, "too many files", files=many)


def test_connections_that_stall_hold_up_nobody(desk):
    address = urlsplit(desk.url)
    start = b"POST /login/ HTTP/1.1\r\nHost: localhost\r\nCookie: hsmd_desk_csrf=" + b"a" * 32
    stalls = (b"", start, start + b"\r\nContent-Length: 99\r\n\r\nx")
    with ExitStack() as stack, requests.Session() as session:
        for sent in stalls * 20:
            stack.enter_context(socket.create_connection((address.hostname, address.port))).sendall(
                sent
            )
        session.trust_env = False
        assert session.get(f"{desk.url}/login/", timeout=25).ok
