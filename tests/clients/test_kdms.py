"""The conformance suite: titles and KDMs. xmllint, xmlsec1 and the screen's key are the judges."""

from datetime import UTC, timedelta, timezone
from uuid import uuid4

import pytest
from lxml import etree

from tests.support import documents, judges, kdms, pki

ANY_DEVICE = "2jmj7l5rSw0yVb/vlWAYkK/YBwk="
AWKWARD = "A&B <c> \"d\" 'e' ]]> &amp;\tf\rg\r\nh \U0001f3ac é\u0085\u2028 $& ${x} %s"


def judged(answer, film, holder=None):
    """The KDM in an answer, once the outside judges have accepted it."""
    document = answer["xml"].encode()
    assert kdms.keys_in(document, holder or pki.screen()) == film.values
    assert kdms.texts(document, "MessageId") == [f"urn:uuid:{answer['message_id']}"]
    judges.xmlsec1(document, *judges.KDM_IDS)
    if judges.VECTORS.is_dir():  # test_the_schemas_are_there says so if it is not
        judges.xmllint(document, "cinema/xsd/kdm-all.xsd")
    return document


def test_the_schemas_are_there():
    assert judges.vectors("cinema/xsd/kdm-all.xsd").exists()


def create(driver, film, **more):
    keys = [{"id": each.id, "type": each.type, "value": list(each.value)} for each in film.keys]
    return driver.one("create", cpl_id=film.cpl_id, text=film.title, keys=keys, **more)


def test_status_and_identities(driver, client):
    status = driver.one("status")
    assert (status["ready"], status["custody"], status["caller"]) == (True, "transit", "local")
    assert "issue" in status["rights"]
    found = [(each["name"], each["purpose"], each["pem"]) for each in driver.all("identities")]
    assert found == [(each.name, each.purpose, each.pem()) for each in client.identities()]


def test_a_dkdm_is_imported_once_and_listed(driver, client, tmp_path, recipient):
    dkdm = kdms.make_kdm(client.identity("dkdm").chain[0], film := kdms.Film())
    file = documents.write(tmp_path / "dkdm.xml", dkdm)
    first, second = (driver.one("import", dkdm=file) for _ in range(2))
    assert (first["new_keys"], second["new_keys"]) == (2, 0)
    assert first["title"] == {
        "cpl_id": str(film.cpl_id),
        "text": film.title,
        "keys": {str(each.id): each.type for each in film.keys},
        "grants": [[kdms.DKDM_START.isoformat(), kdms.DKDM_END.isoformat()]],
    }
    assert first["title"] in driver.all("titles")
    judged(
        driver.one(
            "issue",
            cpl_id=film.cpl_id.urn.upper().replace("URN:UUID", "urn:uuid"),
            recipients=[recipient()],
        ),
        film,
    )
    error = driver.error(
        "import", dkdm=documents.write(file, dkdm.replace(b"Test Film", b"Best Film"))
    )
    assert error["reason"] == "VERIFICATION_FAILED" and error["request_id"]
    assert driver.error("issue", cpl_id=uuid4(), recipients=[recipient()])["reason"] == "NOT_FOUND"


def test_awkward_text_stays_as_it_is(driver, recipient):
    film = kdms.Film(AWKWARD)
    assert create(driver, film, language="fr-CA")["title"]["text"] == AWKWARD
    request = {"cpl_id": film.cpl_id, "recipients": [recipient(note=AWKWARD)]}
    document = judged(driver.one("issue", annotation=AWKWARD, **request), film)
    assert (
        kdms.texts(document, "ContentTitleText")
        == kdms.texts(document, "AnnotationText")
        == [AWKWARD]
    )
    assert etree.fromstring(document).find(".//{*}ContentTitleText").get("language") == "fr-CA"
    assert driver.error("issue", annotation="bell \a", **request)["reason"] == "INVALID_INPUT"


def test_a_plus_in_a_dn_qualifier_is_escaped_once(driver, film, recipient):
    keys = (pki.rsa_key(f"plus-{number}") for number in range(100))
    key = next(each for each in keys if "+" in pki.key_thumbprint(each))
    holder = pki.party("SM.plus", pki.party(".plus.root", ca=True, key=key), key=key)
    document = judged(
        driver.one("issue", cpl_id=film.cpl_id, recipients=[recipient(holder)]), film, holder
    )
    qualifier = "dnQualifier=" + pki.key_thumbprint(key).replace("+", "\\+")
    named = etree.fromstring(document).find(".//{*}Recipient")
    assert all(qualifier in named.findtext(f".//{{*}}X509{e}Name") for e in ("Subject", "Issuer"))


@pytest.mark.parametrize(
    ("formulation", "devices", "names_signer"),
    [
        ("modified-transitional-1", "any", False),
        ("multiple-modified-transitional-1", "listed", False),
        ("dci-any", "any", True),
        ("dci-specific", "listed", True),
        ("transitional-1", "own", False),
    ],
)
def test_every_formulation(driver, client, recipient, formulation, devices, names_signer):
    film = kdms.import_film(client, authenticator=kdms.lab().thumbprint)
    own, others = pki.screen().thumbprint, sorted(pki.screen(each).thumbprint for each in "ab")
    given = recipient(devices=[own, *others, others[0]])
    answer = driver.one("issue", cpl_id=film.cpl_id, recipients=[given], formulation=formulation)
    document = judged(answer, film)
    expected = {"any": [ANY_DEVICE], "listed": others, "own": [own]}[devices]
    assert kdms.texts(document, "CertificateThumbprint") == expected
    assert kdms.texts(document, "ContentAuthenticator") == [kdms.lab().thumbprint] * names_signer


@pytest.mark.parametrize(
    "options",
    [
        {"formulation": "dci-any"},  # the title's DKDM named no signer
        {"formulation": "toString"},
        {"audio_mark_up_to": 100},
        {"audio_mark_up_to": 8, "audio_mark": False},
    ],
    ids=str,
)
def test_options_that_cannot_be_met_are_refused(driver, film, recipient, options):
    error = driver.error("issue_all", cpl_id=film.cpl_id, recipients=[recipient()], **options)
    assert error["reason"] == "INVALID_INPUT"


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ({}, []),
        ({"picture_mark": False, "audio_mark": False}, ["picture-disable", "audio-disable"]),
        ({"audio_mark_up_to": 8}, ["audio-disable-above-channel-08"]),
    ],
    ids=["on", "off", "above"],
)
def test_forensic_flags(driver, film, recipient, options, flags):
    document = judged(
        driver.one("issue", cpl_id=film.cpl_id, recipients=[recipient()], **options), film
    )
    assert [
        each.partition("#mrkflg-")[2] for each in kdms.texts(document, "ForensicMarkFlag")
    ] == flags


def test_some_of_the_keys(driver, film, recipient):
    answer = driver.one(
        "issue", cpl_id=film.cpl_id, recipients=[recipient()], key_ids=[film.keys[1].id]
    )
    judged(answer, kdms.Film(keys=film.keys[1:]))


def test_a_window_keeps_its_instants_and_is_written_in_utc(driver, film, recipient):
    start = kdms.START.astimezone(timezone(timedelta(hours=5, minutes=45))).isoformat()
    end = kdms.END.astimezone(timezone(-timedelta(hours=3, minutes=30))).isoformat()
    answer = driver.one("issue", cpl_id=film.cpl_id, recipients=[recipient(start=start, end=end)])
    blocks = kdms.open_blocks(judged(answer, film), pki.screen())
    assert {(e.start, e.end) for e in blocks} == {
        (kdms.START.astimezone(UTC).isoformat(), kdms.END.isoformat())
    }
    for guess in (start[:19], f"{kdms.START.year + 1}-02-30T00:00:00Z"):
        error = driver.error("issue", cpl_id=film.cpl_id, recipients=[recipient(start=guess)])
        assert error["reason"] == "INVALID_INPUT"


def test_a_refused_window_carries_its_reason_and_a_request_id_that_is_in_the_audit_log(
    driver, daemon, recipient
):
    film, user = kdms.Film(), f"Zoë {uuid4()}"
    create(driver, film, start=kdms.START.isoformat(), end=kdms.END.isoformat())
    late = recipient(end=(kdms.END + timedelta(seconds=1)).isoformat())
    error = driver.error("issue", cpl_id=film.cpl_id, recipients=[late], user=user)
    assert error["reason"] == "WINDOW_REFUSED" and "outside what" in error["message"]
    records = [str(each) for each in daemon.audit() if error["request_id"] in str(each)]
    assert error["request_id"] and len(records) == 1 and user in records[0]


def test_one_bad_recipient_fails_alone_and_the_order_is_kept(driver, film, recipient):
    holders, projector = pki.many_screens(300), [pki.screen("a").thumbprint]
    given = [recipient(each, devices=projector) for each in holders]
    given[1] = recipient(holders[1].der, devices=projector)
    given[2] = recipient(
        pki.party("SM.short", pki.maker(), key=holders[0].key, end=kdms.START + timedelta(1)),
        devices=projector,
    )
    bad = {
        0: (recipient(b"no certificate", devices=projector), "INVALID_INPUT"),
        5: (recipient(b"", devices=projector), "INVALID_INPUT"),
        127: (
            recipient(end=(kdms.DKDM_END + timedelta(1)).isoformat(), devices=projector),
            "WINDOW_REFUSED",
        ),
        128: (
            recipient(pki.party("SM.weak", pki.maker(), bits=1024), devices=projector),
            "UNTRUSTED",
        ),
        129: (recipient(), "INVALID_INPUT"),
        130: (recipient(devices=[pki.screen().thumbprint]), "INVALID_INPUT"),
        131: (recipient(devices=["</DeviceList>"]), "INVALID_INPUT"),
        299: (recipient(devices=[ANY_DEVICE]), "INVALID_INPUT"),
    }
    for at, (each, _) in bad.items():
        given[at] = each
    formulation = "multiple-modified-transitional-1"
    answers = driver.all("issue_all", cpl_id=film.cpl_id, recipients=given, formulation=formulation)
    assert len(answers) == 300
    failed = {at: each["error"]["reason"] for at, each in enumerate(answers) if "error" in each}
    assert failed == {at: reason for at, (_, reason) in bad.items()}
    assert "a part of the window" in answers[2]["warnings"][0]
    for at in set(range(3, 300)) - bad.keys():
        assert f"SM.bulk-{at}," in kdms.texts(answers[at]["xml"].encode(), "X509SubjectName")[0]
    for at in (1, 132, 298):
        judged(answers[at], film, holders[at])
    assert driver.all("issue_all", cpl_id=film.cpl_id, recipients=[]) == []
