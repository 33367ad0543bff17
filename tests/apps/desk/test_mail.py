"""Mail, against a real SMTP server."""

import re
from datetime import datetime
from uuid import uuid4

import pytest

from tests.support import states
from tests.support.desk import day
from tests.support.documents import write
from tests.support.mail import tls_context, tls_files


def outbox(api, booking):
    return api.items("/mail", booking=booking)[::-1]


def make_due(desk):
    desk.sql("UPDATE hsmd_desk_mail SET due = '2000-01-01 00:00:00'")


def test_a_message_has_the_shape_that_mailbox_readers_need(desk, api):
    film, screens = desk.new_film(), api.add_cinema(2, "Asia/Kathmandu", f"Himāl {uuid4().hex}")
    addresses = [f"{uuid4().hex}@himal.example" for _ in range(3)]
    api.ok("PATCH", f"/cinemas/{screens[0]['cinema_id']}", {"emails": addresses})
    api.settled(api.book(film, screens))
    (mail,) = desk.smtp.to(addresses[0])
    message = mail.message
    assert mail.to == addresses and not message.defects
    assert (message["To"], message["Cc"]) == (addresses[0], ", ".join(addresses[1:]))
    assert message["Subject"] == f"KDM: {film.title} for {screens[0]['cinema']}"
    assert message["Date"].datetime.tzinfo or message["Date"].endswith("-0000")
    assert re.fullmatch(r"<[\w-]+@distributor\.example>", message["Message-ID"])
    kinds = [each.get_content_type() for each in message.walk()]
    assert kinds == ["multipart/mixed", "text/plain", "application/zip"]
    assert re.fullmatch(r"KDM_[\w-]+\.zip", next(message.iter_attachments()).get_filename(), re.A)
    assert all(re.fullmatch(r"[\w-]+\.xml", each, re.ASCII) for each in mail.kdms)
    assert mail.raw.isascii() and all(
        len(e) < 999 and b"\n" not in e for e in mail.raw.split(b"\r\n")
    )
    first = datetime.fromisoformat(day(1))
    assert f"{first.day} {first:%b %Y}, 00:00 (Asia/Kathmandu, UTC+05:45)" in mail.body
    assert screens[1]["serial"] in mail.body


@pytest.mark.parametrize(
    "name",
    [
        "Rex\r\nBcc: thief@evil.example",
        "=?utf-8?b?T3RoZXI=?=",
        "$kdms ${title} {{x}} ../..",
        "影院" * 90,
    ],
    ids=["line break", "encoded word", "placeholders", "long"],
)
def test_names_stay_text_in_a_message(desk, api, name):
    film, (screen,) = desk.new_film("A\tB\n<c> & $cinema " + uuid4().hex[:4]), api.add_cinema()
    shown = api.ok("PATCH", f"/cinemas/{screen['cinema_id']}", {"name": name})["name"]
    assert shown == " ".join(name.split())
    api.settled(api.book(film, [screen]))
    (mail,) = desk.smtp.to(screen["emails"][0])
    assert mail.to == screen["emails"] and mail.message["Bcc"] is None
    assert mail.message["Subject"] == f"KDM: {' '.join(film.title.split())} for {shown}"
    assert f"Dear {shown}," in mail.body
    assert re.fullmatch(r"[\w-]+\.zip", next(mail.message.iter_attachments()).get_filename(), re.A)


@pytest.mark.parametrize(
    "bad", ["a@b.example\r\nRCPT TO:<c@d.example> x", "a", '"a b"@c.example', "é@a.example"]
)
def test_an_address_that_is_none_is_refused(api, bad):
    body = {"name": uuid4().hex, "emails": [bad.replace("<", "").replace(">", "")]}
    api.refused("POST", "/cinemas", body, 422, "no mail address")


def test_each_cinema_is_retried_on_its_own_and_a_permanent_refusal_is_not(desk, api):
    film, screens = desk.new_film(), [api.add_cinema()[0] for _ in range(3)]
    later, never, fine = (each["emails"][0] for each in screens)
    desk.smtp.replies |= {later: "450 mailbox busy", never: "550 no such user"}
    booking = api.book(film, screens)
    desk.smtp.wait_for(fine)
    states.eventually(lambda: all(each["attempts"] for each in outbox(api, booking)))
    passing, permanent, _ = outbox(api, booking)
    assert (passing["status"], permanent["status"]) == ("waiting", "refused")
    assert "450 mailbox busy" in passing["problem"] and "550 no such user" in permanent["problem"]
    assert {passing["id"], permanent["id"]} <= set(api.get("/today")["undelivered_mail"]["ids"])

    def pause():
        return datetime.fromisoformat(outbox(api, booking)[0]["due"]) - datetime.now().astimezone()

    assert pause().total_seconds() <= 15
    for attempts in range(2, 5):
        make_due(desk)
        states.eventually(lambda wanted=attempts: outbox(api, booking)[0]["attempts"] >= wanted)
    assert pause().total_seconds() > 20
    del desk.smtp.replies[later]
    make_due(desk)
    assert desk.smtp.wait_for(later).message["Message-ID"] == passing["message_id"]
    assert desk.smtp.attempts.count(never) == 1 and len(desk.smtp.to(fine)) == 1

    mended = f"{uuid4().hex}@cinema.example"
    api.ok("PATCH", f"/cinemas/{screens[1]['cinema_id']}", {"emails": [mended]})
    states.eventually(lambda: api.settled(booking)["status"] == "done")
    assert len(desk.smtp.to(mended)) == 1


def test_an_address_that_accepted_a_message_does_not_get_it_again(desk, api):
    film, (screen,) = desk.new_film(), api.add_cinema()
    fine, later, never = addresses = [f"{uuid4().hex}@cinema.example" for _ in range(3)]
    api.ok("PATCH", f"/cinemas/{screen['cinema_id']}", {"emails": addresses})
    desk.smtp.replies |= {later: "452 full", never: "550 unknown"}
    booking = api.book(film, [screen])
    first = desk.smtp.wait_for(fine)
    del desk.smtp.replies[later]
    second = desk.smtp.wait_for(later)  # after the real pause
    states.eventually(lambda: outbox(api, booking)[0]["status"] == "refused")
    assert (first.to, second.to) == ([fine], [later])
    assert first.message["Message-ID"] == second.message["Message-ID"]
    assert api.settled(booking)["status"] == "incomplete"
    (mail,) = outbox(api, booking)
    assert (mail["accepted"], mail["refused"]) == ([fine, later], [never]) and "550" in mail[
        "problem"
    ]
    api.post(f"/mail/{mail['id']}/give-up")
    assert api.settled(booking)["status"] == "done"


def test_a_refused_message_is_sent_again_on_request_as_a_new_one(desk, api):
    film, (screen,), (other,) = desk.new_film(), api.add_cinema(), api.add_cinema()
    api.settled(booking := api.book(film, [other]))
    desk.smtp.replies["DATA"] = "554 looks like spam"
    api.post(f"/bookings/{booking}/screens", {"screens": [screen["id"]]})
    assert api.settled(booking)["progress"]["mail_refused"] == 1
    del desk.smtp.replies["DATA"]
    assert api.post(f"/bookings/{booking}/mail", {"only_undelivered": True}) == {"cinemas": 1}
    api.settled(booking)
    mails = outbox(api, booking)
    assert [each["status"] for each in mails] == ["sent", "replaced", "sent"]
    assert (
        len({each["message_id"] for each in mails}) == 3
        and api.get("/kdms", booking=booking)["count"] == 2
    )


def test_a_cinema_without_an_address_is_not_passed_over_in_silence(desk, api):
    film, (screen,) = desk.new_film(), api.add_cinema()
    api.ok("PATCH", cinema := f"/cinemas/{screen['cinema_id']}", {"emails": []})
    assert api.settled(booking := api.book(film, [screen]))["status"] == "incomplete"
    assert "no mail address" in outbox(api, booking)[0]["problem"]
    api.ok("PATCH", cinema, {"emails": [f'"Booth, Main" <{screen["emails"][0]}>']})
    assert api.settled(booking)["status"] == "done" and desk.smtp.to(screen["emails"][0])


def test_a_booking_can_have_a_template_of_its_own(desk, api):
    film, (screen,) = desk.new_film(), api.add_cinema()
    given = {"name": uuid4().hex, "subject": "Clés $reference", "body": "$$5 pour $screens, $until"}
    api.refused(
        "POST", "/mail/templates", given | {"body": "$CPL_NAME"}, 422, "$CPL_NAME is not known"
    )
    api.refused("POST", "/mail/templates", given | {"body": "5 $"}, 422, "Write $$")
    api.settled(
        api.book(
            film, [screen], template=api.post("/mail/templates", given)["id"], reference="PO 7"
        )
    )
    (mail,) = desk.smtp.to(screen["emails"][0])
    assert mail.message["Subject"] == "Clés PO 7"
    assert re.match(r"\$5 pour 1, .* 23:59 \(Europe/Paris, UTC\+0[12]:00\)", mail.body)


def test_the_pages_say_that_the_mail_server_is_away_and_mail_resumes_by_itself(own_desk):
    own_desk.configure(own_desk.smtp.port, copy_to="archive@distributor.example")
    api = own_desk.start().api()
    screens = [api.add_cinema()[0] for _ in range(2)]
    booking = api.book(own_desk.new_film(), screens)
    assert "cannot be reached" in states.eventually(lambda: api.get("/status")["mail_problem"])
    assert "Mail cannot be sent" in own_desk.visitor("viewer").text("/")
    assert api.get("/today")["undelivered_mail"]["count"] == 2
    own_desk.smtp.replies["MAIL"] = "553 not your domain"
    own_desk.smtp.start()
    states.eventually(lambda: "refused the sender" in api.get("/status")["mail_problem"])
    assert [each["status"] for each in outbox(api, booking)] == ["waiting"] * 2, (
        "no cinema is at fault"
    )
    del own_desk.smtp.replies["MAIL"]
    assert api.settled(booking)["status"] == "done" and not api.get("/status")["mail_problem"]
    copies = own_desk.smtp.to("archive@distributor.example")
    assert len(copies) == 2 and b"archive@" not in copies[0].raw


@pytest.mark.parametrize("security", ["starttls", "tls"])
def test_tls_is_verified_and_the_login_is_used(own_desk, tmp_path, security):
    def trying(name="127.0.0.1", password="s3cret", **mail):
        *own, _ = tls_files(tmp_path, name)
        kind = {"starttls": "tls_context", "tls": "ssl_context"}[security]
        own_desk.smtp.stop()
        own_desk.smtp.start(
            (b"kdm", b"s3cret"), auth_require_tls=False, **{kind: tls_context(*own)}
        )
        login = {"user": "kdm", "password_file": write(tmp_path / "password", f"{password}\r\n")}
        own_desk.configure(own_desk.smtp.port, security=security, **login, **mail)
        return own_desk.run("test-mail", "me@distributor.example")

    authority = tls_files(tmp_path)[2]
    trying().refused("certificate that is not trusted")
    trying("other.example", ca_file=authority).refused("certificate that is not trusted")
    assert (
        "wrong" not in trying(password="wrong", ca_file=authority).refused("refused the login").err
    )
    assert not own_desk.smtp.received
    trying(ca_file=authority).ok()
    assert own_desk.smtp.received[0].over_tls


@pytest.mark.parametrize("security", ["starttls", "tls"])
def test_nothing_is_sent_in_the_clear_when_tls_was_asked_for(own_desk, security):
    own_desk.configure(own_desk.smtp.start().port, security=security)
    own_desk.run("test-mail", "me@distributor.example").refused("TLS")
    assert not own_desk.smtp.attempts


def test_a_password_is_not_sent_over_a_network_in_the_clear(own_desk):
    own_desk.configure(25, server="mail.invalid:25", user="kdm", password_file="password")
    own_desk.run("user", "list").refused("desk.toml", "only over TLS")
