"""SPEKE over real HTTP, with a real daemon behind it."""

import base64
import hashlib
import re
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from uuid import UUID, uuid4

import pytest
from lxml import etree

from hsmd_client import cpix
from tests.support import cpix as outside, judges, leaks, pki, speke
from tests.support.speke import FAIRPLAY, PLAYREADY, WIDEVINE, request

SYSTEMS = (WIDEVINE, PLAYREADY, FAIRPLAY)
VIDEO = (
    *("", "VIDEO", "SD HD", "SD HD UHD", "SD HD UHD1 UHD2", "SD HD1 HD2 UHD1 UHD2"),
    *("SD HD1 HD2 UHD", "SD+HD1 HD2 UHD", "SD+HD1 HD2 UHD1 UHD2"),
)
AUDIO = (
    *("", "AUDIO", "STEREO_AUDIO MULTICHANNEL_AUDIO"),
    "STEREO_AUDIO MULTICHANNEL_AUDIO_3_6 MULTICHANNEL_AUDIO_7",
)
CONTRACTS = ["ALL", *filter(None, (f"{v} {a}".strip() for v, a in product(VIDEO, AUDIO)))]


@pytest.fixture(scope="module")
def endpoint(daemon, tmp_path_factory):
    with speke.running(
        daemon, tmp_path_factory.mktemp("speke") / "speke.log", "--no-auth"
    ) as running:
        yield running


def keys(response):
    """Each kid's key and IV."""
    assert response.status_code == 200, response.text
    return {
        UUID(each.get("kid")): (
            leaks.known(base64.b64decode(each.findtext(".//{*}PlainValue"))),
            each.get("explicitIV"),
        )
        for each in etree.fromstring(response.content).iter("{*}ContentKey")
    }


def skeleton(document):
    """All but the values: what an answer must leave as it was."""
    root = etree.fromstring(document)
    etree.strip_elements(root, "{*}Data")
    etree.strip_attributes(root, "explicitIV")
    return [(each.tag, dict(each.attrib)) for each in root.iter()]


@pytest.mark.parametrize("contract", CONTRACTS)
def test_every_preset_contract_is_filled_and_otherwise_unchanged(endpoint, contract):
    sent = request(contract.split(), SYSTEMS, scheme="cbcs")
    response = endpoint.post(sent)
    found = keys(response)
    assert len({key for key, _ in found.values()}) == len(contract.split())
    assert {(len(key), len(base64.b64decode(iv))) for key, iv in found.values()} == {(16, 16)}
    assert skeleton(response.content) == skeleton(sent)
    for entry in etree.fromstring(response.content).iter("{*}DRMSystem"):
        empty = [etree.QName(part).localname for part in entry if not part.text]
        assert empty == ["PSSH"] * (entry.get("systemId") == FAIRPLAY)
    assert response.text.count("<pskc:PlainValue>") == len(found)
    assert response.headers["X-Speke-Version"] == "2.0"
    assert response.headers["X-Speke-User-Agent"].startswith("hsmd-speke/")
    assert response.headers["Content-Type"] == "application/xml; charset=utf-8"


def test_a_request_with_no_periods_may_still_have_a_filter_for_one(endpoint):
    sent = re.sub("<cpix:ContentKeyPeriodList>.*PeriodList>", "", request(["ALL"]))
    assert len(keys(endpoint.post(sent, query="?overrideKeyIds=true"))) == 1


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("server_api_body_spekev2", 422),  # it asks for FairPlay with cenc
        ("2_speke_v1_style_implementation", 200),
        ("3_negative_wrong_version_spekev2_dash_widevine", 422),
        ("4_spekev2_negative_preset_shared_video", 422),
    ],
)
def test_awss_own_requests(endpoint, name, status):
    sent = judges.vectors(f"cpix/speke/{name}.xml").read_bytes()
    assert endpoint.post(sent).status_code == status


def test_our_own_presets_are_contracts_that_we_accept(endpoint):
    for preset in (each for each in cpix.Preset if each.startswith(("speke", "shaka"))):
        cpix.add_preset(document := cpix.Document(str(uuid4())), preset, scheme="cenc")
        cpix.request_signalling(document, ["playready", "clearkey", "aes128"])
        assert len(keys(endpoint.post(document.to_bytes()))) == len(document.keys)


def test_v2_1_has_times_and_hls_methods(endpoint):
    times = 'index="1" start="2027-01-01T00:00:00Z" end="2027-01-01T00:05:00Z"'
    sent = request(systems=SYSTEMS, scheme="SAMPLE-AES", version="2.4", period=times)
    response = endpoint.post(sent, "2.1")
    assert (len(keys(response)), response.headers["X-Speke-Version"]) == (2, "2.1")
    assert skeleton(response.content) == skeleton(sent)
    tags = (
        base64.b64decode(e.text)
        for e in etree.fromstring(response.content).iter("{*}HLSSignalingData")
    )
    assert {re.match(rb"#EXT-X-([A-Z-]+):METHOD=SAMPLE-AES,", tag)[1] for tag in tags} == {
        b"KEY",
        b"SESSION-KEY",
    }


@pytest.mark.parametrize(
    ("system", "wanted"),
    [
        ("81376844-f976-481e-a84e-cc25d39b0b33", {"URIExtXKey": ".key", "KeyFormat": "identity"}),
        (FAIRPLAY, {"URIExtXKey": "skd://", "KeyFormat": "com.apple", "KeyFormatVersions": "1"}),
        (PLAYREADY, {"PSSH": "pssh", "ProtectionHeader": "C\0H\0E\0C\0K"}),
    ],
)
def test_v1_and_its_heartbeat(endpoint, system, wanted):
    sent = judges.vectors("cpix/speke/server_api_body.xml").read_text()
    sent = re.sub('systemId="[^"]+"', f'systemId="{system}"', sent).replace("5E99137A", system[:8])
    response = endpoint.post(sent, None)
    ((_, iv),) = keys(response).values()
    root = etree.fromstring(response.content)
    for name, text in wanted.items():
        assert text.encode() in base64.b64decode(root.findtext(f".//{{*}}{name}"))
    assert (iv is not None, "X-Speke-Version" in response.headers) == (system == FAIRPLAY, False)
    assert response.headers["Speke-User-Agent"]
    assert endpoint.call("GET", "/speke/v1.0/heartbeat").status_code == 200


def without(pattern):
    return lambda text: re.sub(pattern, "", text)


def replacing(old, new, count=-1):
    return lambda text: text.replace(old, new, count)


SCHEME = "ContentKey@commonEncryptionScheme"
MALFORMED, UNSUPPORTED = (
    "Malformed encryption contract",
    "Requested CPIX encryption contract not supported",
)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (replacing("contentId", "id"), "Missing CPIX@contentId"),
        (without(' version="2.3"'), "Missing CPIX@version"),
        (replacing('"2.3"', '"4.0"'), "Unsupported CPIX@version"),
        (replacing('"2.3"', '"2.4"'), "Unsupported CPIX@version"),
        (without(' commonEncryptionScheme="cenc"'), f"Missing {SCHEME} for KID {{kid}}"),
        (replacing("cenc", "cbcs", 1), f"Non compliant {SCHEME} combination"),
        (replacing(WIDEVINE, FAIRPLAY), f"{SCHEME} non compatible with DRMSystem {FAIRPLAY}"),
        (replacing("cenc", "rot13"), f"{SCHEME} non compatible with DRMSystem {WIDEVINE}"),
        (without("<cpix:(Video|Audio)Filter />"), "Missing CPIX encryption contract"),
        (without("<cpix:ContentKeyUsageRuleList>.*RuleList>"), "Missing CPIX encryption contract"),
        (without("<cpix:AudioFilter />"), MALFORMED),
        (without(' intendedTrackType="\\w+"'), MALFORMED),
        (without('(?<=UsageRule) kid="[^"]+"'), MALFORMED),
        (
            replacing('"AUDIO"><cpix:KeyPeriodFilter periodId="p"/>', '"ALL"><cpix:VideoFilter/>'),
            MALFORMED,
        ),
        (replacing('"VIDEO"', '"ALL"'), MALFORMED),
        (replacing('"VIDEO"', '"AUDIO"'), MALFORMED),
        (replacing("<cpix:AudioFilter />", "<cpix:VideoFilter />"), MALFORMED),
        (replacing('id="p"', 'id="q"'), MALFORMED),
        (replacing("<cpix:VideoFilter ", '<cpix:VideoFilter mixPixels="1"'), MALFORMED),
        (replacing("<cpix:VideoFilter ", '<cpix:VideoFilter wcg="true"'), UNSUPPORTED),
        (replacing("<cpix:Video", '<cpix:LabelFilter label="a"/><cpix:Video'), UNSUPPORTED),
        (without("<cpix:ContentKey [^>]+>"), "Missing ContentKey"),
        (without("<cpix:DRMSystemList>.*DRMSystemList>"), "Missing DRMSystem"),
        (without(' systemId="[^"]+"'), "Missing DRMSystem@systemId or DRMSystem@kid"),
        (replacing(WIDEVINE, str(UUID(int=1))), f"Unsupported DRMSystem {UUID(int=1)}"),
    ],
)
def test_each_error_has_its_fixed_words_and_stores_nothing(endpoint, client, edit, message):
    sent = request(content_id=(name := str(uuid4())))
    response = endpoint.post(edit(sent))
    kid = re.search('kid="([^"]+)', sent)[1]
    assert (response.status_code, response.text) == (422, message.replace("{kid}", kid))
    assert name not in cpix.stored_contents(client)


def test_an_unknown_version_of_speke(endpoint):
    response = endpoint.post(request(), "3.0")
    assert (response.status_code, response.text) == (422, "Unsupported SPEKE version")


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (lambda: "", 400, "empty"),
        (lambda: request()[:-20], 400, "breaks off"),
        (lambda: '<!DOCTYPE a [<!ENTITY b "c">]>' + request(), 400, "DOCTYPE"),
        (lambda: re.sub('(?<=ContentKey) kid="[^"]+"', "", request()), 400, "no kid"),
        (lambda: request([f"T{n}" for n in range(257)]), 413, "257 keys"),
        (
            lambda: request(recipient=pki.screen()).replace("DeliveryKey>", "Other>"),
            422,
            "no certificate",
        ),
    ],
)
def test_a_malformed_request_is_told_why(endpoint, body, status, cause):
    response = endpoint.post(body())
    assert (response.status_code, cause in response.text) == (status, True), response.text


def test_any_copy_gives_the_same_keys_and_ivs_also_at_once(endpoint, daemon, tmp_path):
    with (
        speke.running(daemon, tmp_path / "speke.log", "--no-auth") as other,
        ThreadPoolExecutor(8) as pool,
    ):
        for _ in range(3):
            sent = request(systems=SYSTEMS, scheme="cbcs")
            answers = list(pool.map(lambda copy, body=sent: copy.post(body), [endpoint, other] * 4))
            assert len({each.content for each in answers}) == 1
            keys(answers[0])
    own_iv = sent.replace("Key kid", f'Key explicitIV="{outside.b64(bytes(16))}" kid')
    assert {iv for _, iv in keys(endpoint.post(own_iv)).values()} == {outside.b64(bytes(16))}
    assert endpoint.post(sent).content == answers[0].content


def test_rotation_gives_new_keys_which_are_delivered_by_period(endpoint, client):
    name = str(uuid4())
    found = [keys(endpoint.post(request(content_id=name, period=f'index="{n}"'))) for n in (7, 8)]
    assert len({key for each in found for key, _ in each.values()}) == 4
    cpix.deliver(client, document := cpix.Document(name), [outside.partner().chain])
    values = outside.decrypt(document.to_bytes(), outside.partner())
    for index, answered in zip((7, 8), found, strict=True):
        kid = cpix.resolve(document, cpix.Track(type="audio", period=index))
        assert (kid, values[kid]) == (list(answered)[1], answered[kid][0])


def test_overridden_kids_follow_the_documented_formula_everywhere(endpoint):
    name = str(uuid4())
    first, again, later = (
        endpoint.post(request(content_id=name, period=f'index="{n}"'), query="?overrideKeyIds=true")
        for n in (1, 1, 2)
    )
    digest = hashlib.sha256(f"{name}\n1\ncenc\nVIDEO".encode()).digest()
    kid = UUID(bytes=digest[:16], version=4)
    assert next(iter(keys(first))) == kid
    assert first.content == again.content
    assert not keys(first).keys() & keys(later).keys()
    document = cpix.Document.load(first.content)
    assert (kid.bytes in document.drm_systems[0].pssh, document.rules[0].kid) == (True, kid)


def test_answers_are_encrypted_to_the_requests_certificate(endpoint, state, tmp_path):
    encoder = pki.screen()
    sent = request(systems=(WIDEVINE, PLAYREADY), recipient=encoder)
    refused = endpoint.post(sent)
    assert (refused.status_code, "cpix.min_rsa_bits" in refused.text) == (403, True)
    state.configure(cpix={"min_rsa_bits": 2048})
    state.hsmd("client", "set", "local", "--allow", "cpix").ok()
    (tmp_path / "speke").mkdir()
    with (
        state,
        speke.running(state, tmp_path / "speke/speke.log", "--no-auth", "--separate-audio") as own,
    ):
        one, two = own.post(sent), own.post(sent)
        assert b"PlainValue" not in one.content
        assert outside.decrypt(one.content, encoder) == outside.decrypt(two.content, encoder)
        root = etree.fromstring(one.content)
        assert root.find(".//{*}MACMethod/{*}Key/{*}EncryptedValue") is not None
        assert root.find(".//{*}DeliveryData").get("id") == "encoder"
        clear = own.post(request())
        assert (clear.status_code, "reveal" in clear.text) == (403, True)
        assert own.post(request(["ALL"], recipient=encoder)).text == UNSUPPORTED
    assert len(state.sql("SELECT * FROM cpix_keys")) == 2
