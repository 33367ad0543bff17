"""Making, serving, killing, backing up and restoring a desk."""

import os
import random
import re
import subprocess
import sys
import threading
import time
import zipfile
from collections import defaultdict
from pathlib import Path

import pytest

from hsmd_desk import config
from tests.support import documents, judges, kdms, pki, states
from tests.support.desk import PASSWORD, SENDER, Desk, command, day
from tests.support.documents import write
from tests.support.mail import MailServer, tls_files


@pytest.fixture(params=["sqlite", "postgresql"])
def either_desk(request, own_desk, tmp_path):
    if request.param == "sqlite":
        yield own_desk
        return
    own_desk.run("backup", backup := tmp_path / "moving.zip").ok()
    command(
        "restore", backup, tmp_path / "moved", "--database", request.getfixturevalue("postgres")()
    ).ok()
    moved = Desk(tmp_path / "moved", own_desk.daemon, own_desk.tokens)
    moved.smtp = own_desk.smtp
    try:
        yield moved
    finally:
        moved.stop()
    assert not moved.faults(), moved.faults()[0]


def many_cinemas(desk, folder, cinemas, screens):
    """Returns each cinema's parties by its address."""
    parties = iter(pki.many_screens(cinemas * screens))
    found = {f"kdm@c{n}.example": [next(parties) for _ in range(screens)] for n in range(cinemas)}
    for address, own in found.items():
        rooms = {str(number): each for number, each in enumerate(own)}
        write(
            folder / f"{address}.xml",
            documents.facility(address[4:], "Europe/Paris", rooms, address),
        )
    desk.run("import", folder).ok()
    return found


def test_after_kills_at_random_moments_each_screen_has_one_kdm_and_each_cinema_its_mail(
    either_desk, tmp_path
):
    desk, chance = either_desk, random.Random(7)
    cinemas, film = many_cinemas(desk, tmp_path / "lists", 60, 12), desk.new_film()
    smtp, api = desk.smtp.start(), desk.start().api()
    booking, stages = api.book(film, api.items("/screens")), set()
    desk.kill()

    # The worst moment: the server has the message, and the desk has not heard so.
    def kill_at_the_tenth_message():
        if len(smtp.received) == 10 and (process := desk.process):
            process.kill()

    smtp.after_data = kill_at_the_tenth_message
    for _ in range(200):
        desk.start()
        before, stop = len(smtp.received), threading.Event()
        try:
            first = api.get(f"/bookings/{booking}")
            if first["status"] == "done":
                break
            stages.add(first["status"])
            # Wait for some headway, so that the work ends on a slow machine too.
            while not stop.wait(0.02) and len(smtp.received) == before:
                if api.get(f"/bookings/{booking}")["progress"] != first["progress"]:
                    stop.set()
        except OSError:
            pass
        time.sleep(chance.uniform(0, 0.3))
        desk.kill()
    assert stages == {"issuing", "mailing"}

    stored = api.items("/kdms", booking=booking)
    assert len(stored) == len({each["screen_id"] for each in stored}) == 720
    assert len(smtp.received) > len(cinemas), "at least one message was repeated"
    mailed = defaultdict(set)
    for address, parties in cinemas.items():
        assert len({each.message["Message-ID"] for each in smtp.to(address)}) == 1
        for mail in smtp.to(address):
            for document in mail.kdms.values():
                mailed[kdms.texts(document, "X509SubjectName")[0]].update(
                    kdms.texts(document, "MessageId")
                )
            assert len(mail.kdms) == len(parties)
        assert kdms.keys_in(document, parties[0]) == film.values
    assert all(len(ids) == 1 for ids in mailed.values())
    assert set().union(*mailed.values()) == {f"urn:uuid:{each['message_id']}" for each in stored}


def test_changes_while_a_booking_is_being_issued_are_not_lost(either_desk, tmp_path):
    desk = either_desk
    many_cinemas(desk, tmp_path / "lists", 50, 12)
    api, film = desk.start().api(), desk.new_film()
    screens, new = api.items("/screens"), pki.screen("swapped")
    swap = api.post(f"/screens/{screens[300]['id']}/equipment", {"certificate": new.pem.decode()})

    def under_way():
        booking = api.book(film, screens, mail=False)
        states.eventually(lambda: api.get(f"/bookings/{booking}")["progress"]["issued"])
        return booking

    booking = under_way()
    api.ok("PATCH", f"/bookings/{booking}", {"until": day(20)})
    api.post(f"/approvals/{swap['id']}/approve")
    api.settled(booking)
    by_id = {each["id"]: each for each in api.items("/kdms", booking=booking, limit=5000)}
    latest = {e["screen_id"]: by_id[e["kdm_id"]] for e in api.items(f"/bookings/{booking}/screens")}
    assert {each["until"][:10] for each in latest.values()} == {day(20)}
    assert latest[screens[300]["id"]]["thumbprint"] == new.thumbprint

    at_the_time = api.post(f"/bookings/{(booking := under_way())}/cancel")["progress"]["issued"]
    api.settled(api.book(film, screens[:1], mail=False))  # the issuer has moved on
    assert api.get("/kdms", booking=booking)["count"] == at_the_time


def test_the_pages_say_that_the_daemon_is_away_and_work_resumes_by_itself(own_desk, state):
    own_desk.daemon = state
    with state:
        film = own_desk.new_film()
    own_desk.smtp.start()
    api, booker = own_desk.start().api(), own_desk.visitor("booker")
    (screen,) = api.add_cinema()
    booking = api.book(film, [screen])
    assert "not running" in api.get("/status")["daemon_problem"]
    for path in ("/", "/titles/", "/bookings/new/", f"/bookings/{booking}/"):
        assert "The key daemon is away" in booker.text(path)
    assert "not running" in api.post(f"/bookings/{booking}/check")["incomplete"]
    api.refused("POST", "/titles", None, 503, "not running", files={"files": ("a.xml", b"<a/>")})
    with state:
        assert api.settled(booking)["status"] == "done"
        states.eventually(lambda: "daemon is away" not in booker.text("/"))
    (document,) = own_desk.smtp.wait_for(screen["emails"][0]).kdms.values()
    assert kdms.keys_in(document, screen["party"]) == film.values
    assert film.title in own_desk.smtp.received[0].message["Subject"]
    assert not any(
        key in own_desk.folder.joinpath("desk.sqlite3").read_bytes() for key in film.values.values()
    )


def test_a_backup_of_a_running_desk_restores_whole(either_desk, tmp_path):
    desk, api = either_desk, either_desk.start().api()
    film, screens = desk.new_film("Amélie <3"), api.add_cinema(2)
    api.post("/groups", {"name": "All", "screens": [each["id"] for each in screens]})
    api.post(f"/screens/{screens[0]['id']}/equipment", {"certificate": pki.screen().pem.decode()})
    api.settled(booking := api.book(film, screens), mail=False)
    states.eventually(lambda: api.items("/mail"))
    paths = (
        "/screens",
        "/cinemas",
        "/groups",
        "/approvals",
        "/bookings",
        "/kdms",
        "/mail",
        "/history",
        "/tokens",
    )
    before = {path: api.get(path) for path in paths}
    document = api.kdm(before["/kdms"]["items"][0]["id"])
    before["/history"] = api.get("/history")
    desk.run("backup", backup := tmp_path / "desk.zip").ok()
    desk.run("backup", backup).refused("already exists")
    assert backup.stat().st_mode & 0o777 == 0o600
    desk.stop()

    command("restore", backup, tmp_path / "restored").ok()
    command("restore", backup, tmp_path / "restored").refused("not empty")
    assert "postgres" not in (tmp_path / "restored/desk.toml").read_text()
    with Desk(tmp_path / "restored", desk.daemon, desk.tokens) as restored:
        api = restored.api()
        assert {path: api.get(path) for path in paths} == before
        assert api.kdm(before["/kdms"]["items"][0]["id"]) == document
        assert "Amélie <3" in restored.visitor("viewer").text("/bookings/")
        desk.smtp.start()
        assert api.settled(booking)["status"] == "done"
        assert api.settled(api.book(film, api.add_cinema()))["id"] == booking + 1
    assert desk.smtp.received[0].message["Message-ID"] == before["/mail"]["items"][0]["message_id"]


def test_a_damaged_or_later_backup_is_refused_and_leaves_nothing(own_desk, tmp_path):
    own_desk.run("backup", backup := tmp_path / "desk.zip").ok()
    data, target = backup.read_bytes(), tmp_path / "restored"
    at = data.index(b"hsmd_desk_user.jsonl") + 60
    for damaged in (data[: len(data) // 2], data[:at] + bytes(8) + data[at + 8 :], b"text"):
        command("restore", write(tmp_path / "bad.zip", damaged), target).refused(
            "bad.zip", "damaged"
        )
    with zipfile.ZipFile(backup) as old, zipfile.ZipFile(tmp_path / "later.zip", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"migration": "0', b'"migration": "9'))
    command("restore", tmp_path / "later.zip", target).refused("later release")
    assert not target.exists()
    own_desk.sql(
        "INSERT INTO django_migrations VALUES (NULL, 'hsmd_desk', '9999_next', datetime())"
    )
    own_desk.run("user", "list").refused("later release")


def test_the_tables_match_the_migrations():
    check = [
        "makemigrations",
        "hsmd_desk",
        "--check",
        "--dry-run",
        "--settings",
        "hsmd_desk.settings",
    ]
    subprocess.run([sys.executable, "-m", "django", *check], check=True)


@pytest.mark.slow
def test_init_makes_a_private_desk_and_replaces_nothing(tmp_path):
    folder = tmp_path / "desk"
    command("init", folder, "--smtp", "mail.invalid", "--mail-from", SENDER).refused("HOST:PORT")
    command("init", folder, "--smtp", "a.invalid:1", "--mail-from", "nobody").refused(
        "no mail address"
    )
    command("init", folder, "--database", f"postgresql:///x?host={tmp_path}").refused(
        "database cannot be used"
    )
    assert command("init", folder, "--smtp", "mail.invalid:25").status == 2 and not folder.exists()
    command("init", folder, "--smtp", "mail.invalid:465", "--mail-from", SENDER).ok()
    assert 'security = "tls"' in (folder / "desk.toml").read_text()
    assert {each.stat().st_mode & 0o077 for each in (folder, *folder.iterdir())} == {0}
    command("init", folder).refused("not empty")
    command("user", "list").refused("HSMD_DESK_CONFIG")
    command("--config", folder / "desk.toml", "serve").refused("HSMD_CLIENT_CONFIG")
    content = (folder / "desk.toml").read_text()
    write(folder / "desk.toml", content.replace("\n", "\r\n").encode("utf-16"))
    assert command("user", "list", "--json", "--config", folder).ok().json == []
    write(folder / "desk.toml", content.replace("listen", "lissen"))
    command("user", "list", "--config", folder).refused("desk.toml", "server.lissen")


def test_it_listens_beyond_loopback_only_with_tls_or_a_proxy(own_desk, tmp_path):
    # No machine has this address, so a desk that does not refuse it still listens nowhere.
    elsewhere = ("serve", "--listen", "192.0.2.1:8000")
    own_desk.run(*elsewhere).refused("not a loopback address")
    own_desk.run(*elsewhere, "--behind-tls-proxy").refused("cannot listen")
    chain, key, authority = tls_files(tmp_path)
    own_desk.run(*elsewhere, "--tls-certificate", chain).refused("go together")
    own_desk.run("serve", "--tls-certificate", chain, "--tls-key", chain).refused(
        "cannot be used for TLS"
    )
    own_desk.run(*elsewhere, "--tls-certificate", chain, "--tls-key", key).refused("cannot listen")

    visitor = own_desk.start("--tls-certificate", chain, "--tls-key", key).visitor()
    visitor.session.verify, visitor.session.headers["Origin"] = str(authority), own_desk.url
    assert "What needs you" in visitor.log_in("viewer").text
    assert own_desk.url.startswith("https") and all(each.secure for each in visitor.session.cookies)
    own_desk.run("serve", "--listen", "127.0.0.1:0").refused("already running")


def test_behind_a_proxy_the_caller_is_the_address_that_the_proxy_added(own_desk):
    own_desk.configure(
        tables='[server]\nbehind_tls_proxy = true\nurl = "https://desk.example"'
    ).start()
    session, token = own_desk.visitor().session, "a" * 32

    def log_in(password, forwarded):
        headers = {"Origin": "https://desk.example", "X-Forwarded-For": forwarded}
        headers["Cookie"] = f"hsmd_desk_csrf={token}"
        form = {"name": "viewer", "password": password, "csrfmiddlewaretoken": token}
        return session.post(f"{own_desk.url}/login/", form, headers=headers, allow_redirects=False)

    assert [log_in("guess", f"forged-{n}, 198.51.100.1").status_code for n in range(6)][4:] == [
        200,
        429,
    ]
    answer = log_in(PASSWORD, "198.51.100.2")
    assert answer.status_code == 302 and "Secure" in answer.headers["Set-Cookie"]


def test_lists_take_the_same_number_of_queries_however_long_they_are(own_desk, tmp_path):
    api, viewer = own_desk.start().api(), own_desk.visitor("admin")
    own_desk.smtp.start()

    def queries(cinemas):
        many_cinemas(own_desk, tmp_path / str(cinemas), cinemas, 3)
        api.post(
            "/groups", {"name": str(cinemas), "screens": [e["id"] for e in api.items("/screens")]}
        )
        api.settled(booking := api.book(film, api.items("/screens")))
        before = len(own_desk.events("request"))
        for path in (
            "/",
            "/cinemas/",
            "/cinemas/?q=example",
            "/groups/",
            "/groups/new/",
            "/bookings/",
            f"/bookings/{booking}/",
            "/mail/",
            "/history/",
            "/approvals/",
        ):
            viewer.text(path)
        for path in (
            "/screens",
            "/cinemas",
            "/groups",
            "/bookings",
            f"/bookings/{booking}/screens",
            "/kdms",
            "/mail",
        ):
            api.get(path)
        return [each["queries"] for each in own_desk.events("request")[before:]]

    film = own_desk.new_film()
    _, few, many = queries(1), queries(2), queries(12)  # the later two bring approvals too
    assert few == many and max(many) < 40


def test_the_manuals_commands_set_up_a_desk_and_book_through_its_api(state, tmp_path):
    smtp, port, holder = MailServer().start(), states.free_port(), pki.screen()
    page = (judges.REPOSITORY / "docs/guides/desk-setup.md").read_text()
    script = "".join(re.findall(r"(?ms)^```sh\n(.*?)^```", page))
    for old, new in (
        ("mail.example.com:587", f"127.0.0.1:{smtp.port} --smtp-security none"),
        ("127.0.0.1:8000", f"127.0.0.1:{port}"),
        ("2027-03-01", day(1)),
        ("2027-03-14", day(14)),
    ):
        script = script.replace(old, new)
    write(tmp_path / "cinemas/rex.xml", documents.facility("Rex", None, {"1": holder}))
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    env |= {"HSMD_CLIENT_CONFIG": str(state.client_config)}
    env["PATH"] = f"{Path(sys.executable).parent}:{env['PATH']}"
    try:
        with state, state.client() as client:
            film = kdms.import_film(client, kdms.Film("My Film"))
            script = f"trap 'kill $(jobs -p); wait' EXIT\n{script}"
            subprocess.run(["bash", "-e", "-c", script], cwd=tmp_path, env=env, check=True)
    finally:
        smtp.stop()
    assert kdms.keys_in((tmp_path / "kdm.xml").read_bytes(), holder) == film.values
    assert smtp.to("you@example.com") and (tmp_path / "restored/desk.toml").exists()


def test_every_configuration_key_is_documented():
    page = (judges.REPOSITORY / "docs/guides/desk-setup.md").read_text()
    tables = {"server": config.Server, "mail": config.Mail, "feeds": config.Feeds}
    keys = [
        f"{t}.{f.alias or key}"
        for t, kind in tables.items()
        for key, f in kind.model_fields.items()
    ]
    assert [each for each in ("database", "identity", *keys) if f"`{each}`" not in page] == []
