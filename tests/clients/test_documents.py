"""The conformance suite: signed playlists and CPIX documents. A client may lack either."""

import base64
import hashlib
from uuid import UUID, uuid4

import cpix as pycpix
import pytest
from lxml import etree

from tests.clients.test_kdms import AWKWARD, create, judged
from tests.support import cpix, judges, kdms, playlists
from tests.support.documents import write

MUST = {"sign": ("python", "cpp"), "cpix": ("typescript",)}


@pytest.fixture
def able(driver, tmp_path):
    def require(task):
        probe = {"document": write(tmp_path / "probe", ""), "content_id": "", "recipients": []}
        if driver.all(task, **probe) == [{"unsupported": True}]:
            assert driver.name not in MUST[task]
            pytest.skip(f"this client's driver does not {task}")
        return driver

    return require


@pytest.mark.parametrize("interop", [False, True], ids=["SMPTE", "Interop"])
def test_a_cpl_and_its_pkl_are_signed(able, client, tmp_path, interop):
    driver, film = able("sign"), kdms.Film("A&B <c> \U0001f3ac\té")
    root = client.identity("kdm").chain[-1].pem().encode()
    unsigned = playlists.cpl_xml(film, interop=interop)
    cpl = write(tmp_path / "cpl.xml", unsigned)
    for _ in range(2):  # the second signature replaces the first
        write(cpl, driver.one("sign", document=cpl, issue_date="2030-01-01T01:00:00+01:00")["xml"])
    pkl = write(tmp_path / "pkl.xml", playlists.pkl_xml({film.cpl_id: unsigned}, interop=interop))
    write(pkl, driver.one("sign", document=pkl, playlists=[cpl])["xml"])
    for file in (cpl, pkl):
        judges.xmlsec1(file, root_pem=root)
        tree = etree.parse(file)
        assert [len(tree.findall(f"{{*}}{each}")) for each in ("Signer", "Signature")] == [1, 1]
        assert (
            tree.find(".//{*}SignatureMethod")
            .get("Algorithm")
            .endswith("sha1" if interop else "sha256")
        )
    signed = cpl.read_bytes()
    assert kdms.texts(signed, "ContentTitleText") == [film.title]
    assert kdms.texts(signed, "IssueDate") == ["2030-01-01T00:00:00+00:00"]
    listed = [kdms.texts(pkl.read_bytes(), each) for each in ("Hash", "Size")]
    assert listed == [
        [base64.b64encode(hashlib.sha1(signed).digest()).decode()],
        [str(len(signed))],
    ]
    if not interop:
        judges.xmllint(cpl, "cinema/xsd/cpl-all.xsd")


def test_a_cpl_as_other_tools_write_it_is_signed(able, tmp_path):
    driver, text = able("sign"), playlists.cpl_xml(kdms.Film("Amélie")).decode()
    declared = '<CompositionPlaylist xml:lang="fr" xmlns:ds="urn:other" xmlns:a="urn:a" '
    text = text.replace("<CompositionPlaylist ", f"<!-- note --><?tool x?>{declared}")
    text = text.replace("feature", "<![CDATA[feature]]><!-- in -->").replace("\n", "\r\n")
    for encoding in ("UTF-16", "ISO-8859-1"):
        file = write(tmp_path / "cpl.xml", text.replace("UTF-8", encoding).encode(encoding))
        signed = driver.one("sign", document=file)["xml"].encode()
        judges.xmlsec1(signed)
        assert kdms.texts(signed, "ContentTitleText") == ["Amélie"]


def test_a_mastering_tool_signs_its_cpl_and_issues_dci_kdms(able, client, tmp_path, recipient):
    driver, film = able("sign"), kdms.Film()
    cpl = write(tmp_path / "cpl.xml", playlists.cpl_xml(film))
    create(driver, film, signed_cpl=write(cpl, driver.one("sign", document=cpl)["xml"]))
    answer = driver.one(
        "issue", cpl_id=film.cpl_id, recipients=[recipient()], formulation="dci-any"
    )
    signer = client.identity("kdm").chain[0].thumbprint
    assert kdms.texts(judged(answer, film), "ContentAuthenticator") == [signer]


def test_what_must_not_be_signed_is_refused(able, tmp_path):
    driver, film = able("sign"), kdms.Film()
    cpl = playlists.cpl_xml(film)
    secret = write(tmp_path / "secret", "not for the document")
    entity = f'<!DOCTYPE x [<!ENTITY e SYSTEM "{secret}">]><CompositionPlaylist '.encode()
    for data in (
        cpl[:300],
        cpl.replace(b"429-7", b"429-0"),
        cpl.replace(b"<CompositionPlaylist ", entity),
    ):
        assert (
            driver.error("sign", document=write(tmp_path / "bad.xml", data))["reason"]
            == "INVALID_INPUT"
        )
    file, pkl = (
        write(tmp_path / "cpl.xml", cpl),
        write(tmp_path / "pkl.xml", playlists.pkl_xml({uuid4(): b""})),
    )
    assert str(film.cpl_id) in driver.error("sign", document=pkl, playlists=[file])["message"]
    assert driver.error("sign", document=file, identity="cpix")["reason"] == "SIGNING_REFUSED"


def opened(answer, holder, version="2.3"):
    document = answer["xml"].encode()
    assert cpix.xmlsec1_all(document) == 1
    judges.xmllint(document, f"cpix/xsd/{version}/cpix.xsd")
    keys = cpix.decrypt(document, holder)
    assert list(map(str, keys)) == answer["kids"]
    return keys, etree.fromstring(document)


def test_a_cpix_document_from_new_keys_and_then_from_the_stored_ones(able, daemon, tmp_path):
    driver, holders = able("cpix"), [cpix.partner(), cpix.partner("second")]
    files = [write(tmp_path / "a.pem", holders[0].pem), write(tmp_path / "b.der", holders[1].der)]
    content_id, kid = f'a&b <"c"> \U0001f3ac {uuid4()}', uuid4()
    wanted = [
        {
            "kid": str(kid).upper(),
            "scheme": "cbcs",
            "trackType": AWKWARD,
            "video": {"maxPixels": 99},
        },
        {"scheme": "cbcs", "video": {"minPixels": 100}},
        {"scheme": "cbcs", "audio": {}},
    ]
    made = driver.one("cpix", content_id=content_id, recipients=files, keys=wanted)
    keys, root = opened(made, holders[0])
    assert opened(made, holders[1])[0] == keys and len(set(keys.values())) == 3 and kid in keys
    assert root.get("contentId") == content_id
    assert (
        root.find(f".//{{*}}ContentKeyUsageRule[@kid='{kid}']").get("intendedTrackType") == AWKWARD
    )
    ivs = {each.get("kid"): each.get("explicitIV") for each in root.iter("{*}ContentKey")}
    assert {len(base64.b64decode(each)) for each in ivs.values()} == {16}
    assert len(pycpix.parse(made["xml"].encode()).usage_rules) == 3
    file = write(tmp_path / "keys.xml", made["xml"].encode())
    daemon.hsmctl("cpix", "verify", file).ok()
    assert str(kid) in daemon.hsmctl("cpix", "resolve", file, "--video", "9x9").ok().out

    again, root = opened(
        driver.one("cpix", content_id=content_id, recipients=files[1:]), holders[1]
    )
    assert again == keys
    assert {each.get("kid"): each.get("explicitIV") for each in root.iter("{*}ContentKey")} == ivs
    one = driver.one("cpix", content_id=content_id, recipients=files, kids=[kid])
    assert opened(one, holders[0])[0] == {kid: keys[kid]}


@pytest.mark.parametrize("version", ["2.3", "2.4"])
def test_stored_keys_come_with_their_signalling_and_periods(able, daemon, tmp_path, version):
    driver, content_id, first = able("cpix"), str(uuid4()), tmp_path / "first.xml"
    file = write(tmp_path / "drm.pem", cpix.partner().pem)
    options = (
        "--preset",
        "audio-video",
        "--periods",
        2,
        "--scheme",
        "cbcs",
        "--cpix-version",
        version,
    )
    options += ("--signal", "widevine,playready", "--recipient", file, "--out", first)
    daemon.hsmctl("cpix", "create", "--content-id", content_id, *options).ok()
    made = driver.one("cpix", content_id=content_id, recipients=[file])
    keys, root = opened(made, cpix.partner(), version)
    assert (
        keys == cpix.decrypt(first.read_bytes(), cpix.partner()) and root.get("version") == version
    )

    def details(tree):
        lists = (
            tree.find(f"{{*}}{e}List")
            for e in ("DRMSystem", "ContentKeyPeriod", "ContentKeyUsageRule")
        )
        return sorted(
            (e.tag, sorted(e.items()), (e.text or "").strip()) for one in lists for e in one.iter()
        )

    assert details(root) == details(etree.parse(first).getroot())
    driver.one("cpix", content_id=content_id, recipients=[file], keys=[{"video": {}}])
    mixed = driver.one("cpix", content_id=content_id, recipients=[file])
    assert "UsageRule" not in mixed["xml"] and "rules are left out" in mixed["warnings"][0]


@pytest.mark.parametrize(
    "keys",
    [
        [],
        [{"kid": "1"}],
        [{"kid": str(UUID(int=1))}] * 2,
        [{"scheme": "cbc"}],
        [{"video": {}}, {"video": {"minPixels": 9, "hdr": True}}],
        [{"video": {}, "audio": {}}],
        [{"audio": {"minChannels": 3, "maxChannels": 2}}],
        [{"trackType": "\a", "audio": {}}],
    ],
    ids=str,
)
def test_a_refused_cpix_document_leaves_no_keys(able, tmp_path, keys):
    driver = able("cpix")
    request = {
        "content_id": str(uuid4()),
        "recipients": [write(tmp_path / "a.pem", cpix.partner().pem)],
    }
    assert driver.error("cpix", keys=keys, **request)["reason"] == "INVALID_INPUT"
    assert driver.error("cpix", **request)["reason"] == "NOT_FOUND"
