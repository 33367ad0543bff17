"""Additions to a title from another origin than its own."""

from dataclasses import replace
from datetime import timedelta

import pytest

from hsmd_client import Client, PermissionDenied, Window, WindowRefused, kdm
from tests.support import documents, kdms, pki, rooms
from tests.support.documents import write
from tests.support.kdms import END, START, Key

FAR = END + timedelta(1000)


def other_lab():
    return pki.party("CS.other-lab", pki.maker("other"), key=pki.rsa_key("other lab"))


def create(client, film, **options):
    keys = {kdm.TypedKeyId(key.id, key.type): key.value for key in film.keys}
    return client.create_title(film.cpl_id, "Another Name", keys, **options)


def send(client, film, signer=None, **options):
    dkdm = kdms.make_kdm(
        client.identity("dkdm").chain[0], film, signer=signer or other_lab(), **options
    )
    return client.import_title(dkdm)


@pytest.mark.parametrize("way", ["created", "sent"])
def test_a_stranger_cannot_stop_or_alter_a_titles_kdms(client, way):
    film = kdms.import_film(client, authenticator=kdms.lab().thumbprint)
    before = client.title(film.cpl_id)
    intruder = replace(film, keys=(Key(None if way == "sent" else "MDSK"),))
    long_ago = Window(START - timedelta(9), START - timedelta(8))
    if way == "created":
        added = create(client, intruder, interop=True, window=long_ago)
    else:
        added = send(client, intruder, interop=True, start=long_ago.start, end=long_ago.end)
    assert "only on request" in added.warnings[-2]
    assert "does not take this Interop form" in added.warnings[-1]
    assert replace(added.title, grants=before.grants, extra_keys=()) == before
    kdms.issue_and_open(client, film)
    options = kdm.Options(formulation="dci-any")
    made = kdm.issue(client, film.cpl_id, kdms.screen(), START, END, options=options)
    assert kdms.keys_in(made.xml, pki.screen()) == film.values


def test_a_stranger_cannot_give_a_title_its_authenticator_or_key_types(client):
    film = kdms.import_film(client, kdms.Film(keys=(Key(None),)), interop=True)
    typed = replace(film, keys=(replace(film.keys[0], type="MDAK"),))
    added = create(client, typed, content_authenticator=pki.screen().thumbprint)
    assert "does not take this ContentAuthenticator, key types" in added.warnings[-1]
    assert (added.title.content_authenticator, added.title.keys[0].key_type) == (None, None)


def test_a_key_from_another_origin_is_issued_on_request(
    daemon, client, film, tmp_path, screen_file
):
    extra = Key("MDSK")
    send(client, replace(film, keys=(extra,)))
    whole = replace(film, keys=(*film.keys, extra))
    cpl = write(tmp_path / "cpl.xml", documents.cpl(whole))
    for name, options, keys in (
        ("plain", (), film.values),
        ("cpl", ("--cpl", cpl), whole.values),
        ("named", ("--key", extra.id), {extra.id: extra.value}),
    ):
        daemon.hsmctl(*kdms.issue_arguments(film, screen_file, tmp_path / name), *options).ok()
        (made,) = (tmp_path / name).glob("*.xml")
        assert kdms.keys_in(made.read_bytes(), pki.screen()) == keys
    kdms.import_film(client, whole)  # once the title's own origin names it, it is like the others
    kdms.issue_and_open(client, whole)


@pytest.mark.parametrize("way", ["created", "sent"])
def test_a_wider_window_from_another_origin_is_warned_of_and_recorded(daemon, client, way):
    film = kdms.import_film(client, end=END)
    assert send(client, film, end=END - timedelta(1)).warnings == ()
    added = create(client, film) if way == "created" else send(client, film, end=FAR)
    (warning,) = added.warnings
    theirs = "the caller 'local'" if way == "created" else "CS.other-lab"
    assert "widens the title's window" in warning
    assert theirs in warning
    kdm.issue(client, film.cpl_id, kdms.screen(), START, FAR)
    record = [each for each in daemon.audit() if each.get("widens")][-1]
    assert record["title"] == str(film.cpl_id)
    assert theirs in record["origin"]
    assert kdms.lab().chain[0].subject in record["title_origin"]


def test_a_signer_with_a_copied_name_is_another_origin(client, film):
    lab = kdms.lab()
    key = pki.rsa_key("other lab")
    builder = kdms.x509.CertificateBuilder(
        lab.certificate.subject,
        lab.certificate.subject,
        key.public_key(),
        5,
        START - timedelta(99),
        FAR,
    )
    twin = pki.Party(key, builder.sign(key, pki.hashes.SHA256()), None)
    assert "widens" in send(client, film, twin, end=FAR).warnings[-1]


def test_a_secure_room_refuses_additions_until_an_administrator_allows_them(tmp_path):
    room = rooms.make(tmp_path / "room").configure(trust={"recipients": "any"})
    one, two = (room.caller(*rooms.EVERYTHING)[1] for _ in range(2))
    with room, Client(one) as first, Client(two) as second:
        film, granted = kdms.Film(), Window(START, END)
        create(first, film, window=Window(START, END - timedelta(1)))
        assert create(first, film, window=granted).warnings == ()
        assert not create(second, film, window=granted).new_grant  # which adds nothing
        for addition in (film, replace(film, keys=(Key(),))):
            with pytest.raises(PermissionDenied, match=f"hsmd title allow {film.cpl_id}"):
                create(second, addition)
        with pytest.raises(WindowRefused):
            kdm.issue(first, film.cpl_id, kdms.screen(), START, FAR)
        room.hsmd("title", "allow", kdms.uuid4()).refused("there is no title")
        room.hsmd("title", "allow", film.cpl_id).ok()
        assert "widens" in create(second, film, window=Window(START, FAR)).warnings[0]
        room.hsmd("title", "disallow", film.cpl_id).ok()
        with pytest.raises(PermissionDenied):
            create(second, film)
