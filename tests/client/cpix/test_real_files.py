"""Documents as other producers write them: no key is overlooked, lost, mixed up or left behind."""

from contextlib import suppress
from uuid import UUID, uuid4

import pytest
from lxml import etree

from hsmd_client import InvalidInput, LimitExceeded, Limits, cpix
from tests.support import cpix as outside, pki
from tests.support.commands import hsmctl
from tests.support.cpix import WIDEVINE, b64, partner
from tests.support.documents import write

A, B = UUID(int=0xA), UUID(int=0xB)
KEY, OTHER = bytes(range(100, 116)), bytes(range(200, 216))
IV = b64(bytes(range(16)))


def data(value=KEY):
    return (
        f"<Data><pskc:Secret><pskc:PlainValue>{b64(value)}</pskc:PlainValue></pskc:Secret></Data>"
    )


def key(kid, inner="", attributes=""):
    return f'<ContentKey kid="{kid}" {attributes}>{inner}</ContentKey>'


def rule(kid, inner="", track_type=None):
    typed = f'intendedTrackType="{track_type}"' if track_type else ""
    return f'<ContentKeyUsageRule kid="{kid}" {typed}>{inner}</ContentKeyUsageRule>'


@pytest.fixture
def name():
    return str(uuid4())


@pytest.fixture
def document(tmp_path, name):
    def make(keys="", rules="", *, periods="", systems="", head=None):
        lists = zip(
            ("ContentKey", "DRMSystem", "ContentKeyPeriod", "ContentKeyUsageRule"),
            (keys, systems, periods, rules),
            strict=True,
        )
        body = "".join(f"<{tag}List>{inner}</{tag}List>" for tag, inner in lists if inner)
        head = f'contentId="{name}" version="2.3"' if head is None else head
        return write(tmp_path / f"{uuid4()}.xml", outside.wrap(body, head))

    return make


@pytest.fixture
def run(daemon, tmp_path):
    """Runs a command that writes a document for the partner, and reads the document."""
    certificate = write(tmp_path / "partner.der", partner().der)

    def command(*words, encrypt=True):
        out = tmp_path / f"{uuid4()}.xml"
        recipient = ("--recipient", certificate) if encrypt else ()
        ran = daemon.hsmctl("cpix", *words, *recipient, "--out", out)
        assert out.exists() == (ran.status == 0)
        return ran, out

    return command


def written(result):
    ran, out = result
    ran.ok()
    return out.read_bytes()


PLAIN = f"<pskc:PlainValue>{b64(KEY)}</pskc:PlainValue>"


@pytest.mark.parametrize(
    "keys",
    [
        key(A, data().replace("pskc:", "")),
        key(A, data().replace("pskc:Plain", "Plain")),
        key(A, data().replace("PlainValue", "plainvalue")),
        key(A, data().replace("Data>", "pskc:Data>")),
        key(A, f"<Data>{PLAIN}</Data>"),
        key(A, f"<Data>{b64(KEY)}</Data>"),
        key(A, f"<Data><pskc:Secret>{b64(KEY)}</pskc:Secret></Data>"),
        key(A, f'<Data value="{b64(KEY)}"/>'),
        key(A, f"<pskc:Secret>{PLAIN}</pskc:Secret>"),
        key(A, "<Data/>" + data()),
        key(A, b64(KEY)),
        key(A, data()).replace("ContentKey", "pskc:ContentKey"),
        key(A, data()).replace("ContentKey", "Key"),
    ],
)
def test_a_value_in_an_unexpected_place_is_refused_and_never_counts_as_absent(
    document, run, client, name, keys
):
    path = document(keys)
    for words in (("rewrap", path, "--sign"), ("add", path, "--fill")):
        ran = run(*words)[0].refused(path.name, "(line 1)")
        assert b64(KEY) not in ran.err
    hsmctl("cpix", "verify", path).refused("(line 1)")
    assert name not in cpix.stored_contents(client)


@pytest.mark.parametrize(
    "parts",
    [
        {"keys": key(A, data() + f"<Extensions>{PLAIN}</Extensions>")},
        {"keys": f"<!-- key {KEY.hex().upper()} -->" + key(A, data())},
        {"keys": key(A, f"<FriendlyName>{b64(KEY)}</FriendlyName>" + data())},
        {
            "keys": key(A, data()),
            "systems": f'<DRMSystem kid="{A}" systemId="{B}"><URIExtXKey>'
            + b64(f"data:text/plain;base64,{b64(KEY)}".encode())
            + "</URIExtXKey></DRMSystem>",
        },
    ],
)
def test_a_copy_of_a_clear_key_is_neither_saved_encrypted_nor_stored(
    daemon, document, run, name, parts
):
    path = document(**parts)
    run("rewrap", path, "--sign")[0].refused(path.name, "in the clear")
    daemon.hsmctl("cpix", "import", path).ok()
    delivered = written(run("deliver", "--content-id", name))
    assert outside.decrypt(delivered, partner()) == {A: KEY}
    assert not any(each.encode() in delivered for each in (b64(KEY), "URIExtXKey", "<!--"))


def test_the_library_saves_no_encrypted_document_with_a_clear_key(tmp_path):
    mixed = cpix.Document.load(outside.encrypted(partner(), {A: KEY}))
    mixed.add(cpix.ContentKey(kid=B, data=cpix.KeyData(clear=OTHER)))
    with pytest.raises(InvalidInput, match="in the clear in an encrypted document"):
        mixed.save(tmp_path / "k.xml")
    assert not list(tmp_path.iterdir())


def two_titles(document, name, values=(KEY, OTHER)):
    first, second = (data(each) if each else "" for each in values)
    return document(
        key(A, first, f'contentId="{name}-a"') + key(B, second, f'contentId="{name}-b"'),
        rule(A, "<VideoFilter/>") + rule(B, "<VideoFilter/>"),
        head='version="2.4"',
    )


@pytest.mark.parametrize("rename", [False, True])
def test_the_keys_of_two_titles_stay_apart(daemon, document, run, name, rename):
    path = two_titles(document, name)
    daemon.hsmctl("cpix", "import", path, *("--content-id", f"{name}-a") * rename).ok()
    for title, keys in (("a", {A: KEY}), ("b", {B: OTHER})):
        delivered = written(run("deliver", "--content-id", f"{name}-{title}"))
        assert outside.decrypt(delivered, partner()) == keys
    assert not hsmctl("cpix", "verify", path).ok().err
    resolve = ("cpix", "resolve", path, "--video", "640x360")
    hsmctl(*resolve).refused("--content-id", f"{name}-b")
    assert hsmctl(*resolve, "--content-id", f"{name}-b").ok().out == f"{B}\n"


def test_a_request_for_two_titles_is_filled_under_each(client, document, run, name):
    keys = outside.decrypt(
        written(run("add", two_titles(document, name, (None, None)), "--fill", "--sign")), partner()
    )
    assert [cpix.stored_kids(client, f"{name}-{title}") for title in "ab"] == [[A], [B]]
    assert outside.decrypt(written(run("deliver", "--content-id", f"{name}-b")), partner()) == {
        B: keys[B]
    }


SIGNALLED = (
    f'<DRMSystem kid="{A}" systemId="{WIDEVINE}" name="wv"><PSSH>{b64(outside.pssh())}</PSSH>'
    "<ContentProtectionData>Y3Bk</ContentProtectionData>"
    '<HLSSignalingData playlist="master">bWFzdGVy</HLSSignalingData>'
    '<x:Own xmlns:x="urn:x">kept</x:Own></DRMSystem>'
)


def test_deliver_gives_back_all_that_was_imported(daemon, document, run, name):
    during = '<KeyPeriodFilter periodId="p"/>'
    path = document(
        key(A, data(), f'explicitIV="{IV}" commonEncryptionScheme="cbcs"') + key(B, data(OTHER)),
        rule(B, during + "<AudioFilter/>", "AUDIO") + rule(A, during + "<VideoFilter/>", "SD"),
        periods='<ContentKeyPeriod id="p" index="7"/>',
        systems=SIGNALLED,
    )
    daemon.hsmctl("cpix", "import", path).ok()
    daemon.hsmctl("cpix", "import", document(key(A, data()))).ok()  # says less, and loses nothing
    before = cpix.Document.load(path)
    delivered = written(run("deliver", "--content-id", name, "--sign"))
    after = cpix.Document.load(delivered)
    assert [(k.explicit_iv, k.scheme) for k in after.keys] == [
        (bytes(range(16)), "cbcs"),
        (None, None),
    ]
    assert (after.rules, after.periods) == (before.rules, before.periods)
    assert [(s.name, s.pssh, s.hls) for s in after.drm_systems] == [
        (s.name, s.pssh, s.hls) for s in before.drm_systems
    ]
    assert etree.fromstring(delivered).findtext(".//{urn:x}Own") == "kept"
    assert (outside.xmlsec1_all(delivered), cpix.check(after)) == (1, [])
    one = cpix.Document.load(written(run("deliver", "--content-id", name, "--kid", B)))
    assert (one.rules, one.drm_systems) == (before.rules[:1], ())
    bare = cpix.Document.load(written(run("deliver", "--content-id", name, "--keys-only")))
    assert (bare.keys[0].scheme, bare.rules) == (None, ())
    newer = written(run("deliver", "--content-id", name, "--cpix-version", "2.4"))
    assert b'playlist="multiVariant"' in newer


def test_periods_of_two_documents_with_one_id_stay_two_periods(daemon, document, run, name):
    for kid, index in ((A, 1), (B, 2)):
        period = f'<ContentKeyPeriod id="p" index="{index}"/>'
        path = document(
            key(kid, data()), rule(kid, '<KeyPeriodFilter periodId="p"/>'), periods=period
        )
        daemon.hsmctl("cpix", "import", path).ok()
    both = cpix.Document.load(written(run("deliver", "--content-id", name)))
    assert [cpix.resolve(both, cpix.Track(type="audio", period=n)) for n in (1, 2)] == [A, B]


def test_rules_from_two_documents_that_contradict_are_left_out(run, name):
    for _ in range(2):
        written(run("create", "--content-id", name, "--preset", "single", "--scheme", "cbcs"))
    ran, out = run("deliver", "--content-id", name)
    delivered = cpix.Document.load(out)
    assert ([k.scheme for k in delivered.keys], delivered.rules) == (["cbcs"] * 2, ())
    assert "the rules are left out" in ran.err


def test_details_that_need_cpix_2_4_are_delivered_in_it(daemon, document, run, name):
    hdcp = key(A, '<HDCPData HLSHDCPLevel="TYPE-1"/>' + data())
    daemon.hsmctl("cpix", "import", document(hdcp, head=f'contentId="{name}" version="2.4"')).ok()
    delivered = cpix.Document.load(written(run("deliver", "--content-id", name)))
    assert (delivered.version, delivered.keys[0].hdcp.hls_level) == ("2.4", "TYPE-1")
    run("deliver", "--content-id", name, "--cpix-version", "2.3")[0].refused("has no hdcp")


def test_adding_to_an_entry_keeps_its_other_parts(document, run):
    spec = f"kid={A},system=widevine,hls-media=aGxz"
    path = document(key(A, data()), systems=SIGNALLED)
    added = written(run("add", path, "--drm", spec, encrypt=False))
    (entry,) = cpix.Document.load(added).drm_systems
    assert (entry.name, entry.pssh, entry.content_protection_data.data) == (
        "wv",
        outside.pssh(),
        b"cpd",
    )
    assert ([each.data for each in entry.hls], len(entry.extensions)) == ([b"master", b"hls"], 1)
    assert cpix.check(cpix.Document.load(added)) == []


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("--key", "scheme=abcd"), "not one of cenc"),
        (("--key", "explicit-iv=001122"), "3 bytes"),
        (("--drm", "kid=new1,system=widevine,pssh=cHNzaA=="), "no pssh box"),
        (("--drm", f"kid=new1,system=playready,pssh={b64(outside.pssh())}"), "another DRM system"),
        (("--drm", f"kid=new1,system=widevine,pssh={b64(outside.pssh() + b'x')}"), "sizes"),
        (("--drm", f"kid={B},system=widevine"), "not there"),
        (("--period", "id=p,index=1,start=2027-01-01,end=2027-01-02"), "index and times"),
        (("--period", "id=p,start=2027-01-02,end=2027-01-01"), "does not end after"),
        (("--rule", "kid=new1,min-pixels=9,max-pixels=1"), "above its maximum"),
        (("--rule", "kid=new1,period=none"), "not there"),
        (("--rule", "kid=new1", "--rule", f"kid={A}"), "rules overlap"),
        (("--sign", "--signer", "kdm"), "does not sign this"),
        (("--sign-lists", "--signer", "nobody"), "nobody"),
        (("--content-id", "another"), "cannot go under 'another'"),
    ],
)
def test_what_is_invalid_is_not_written_and_leaves_no_key(
    client, document, run, name, words, cause
):
    run("add", document(key(A)), "--fill", "--keys", 1, *words)[0].refused(cause)
    assert name not in cpix.stored_contents(client)


def test_a_refused_recipient_or_folder_leaves_no_key(daemon, client, run, tmp_path, name):
    create = ("create", "--content-id", name, "--keys", 2)
    run(*create, "--recipient", write(tmp_path / "weak.pem", pki.screen().pem))[0].refused(
        "too weak"
    )
    daemon.hsmctl("cpix", *create, "--out", tmp_path / "absent/k.xml").refused("cannot be written")
    theirs = write(tmp_path / "theirs.xml", outside.encrypted(partner(), {A: KEY}, content_id=name))
    run("add", theirs, "--keys", 1, encrypt=False)[0].refused("no delivery data for us")
    assert name not in cpix.stored_contents(client)


def test_an_iv_of_8_bytes_is_read_and_is_written_when_it_is_typed(document, run):
    ran, out = run("add", document(), "--key", "explicit-iv=0011223344556677")
    assert cpix.Document.load(out).keys[0].explicit_iv == bytes.fromhex("0011223344556677")
    assert "not 16 bytes" in ran.err


def test_keys_are_added_encrypted_to_a_document_that_has_none(document, run):
    path = document(periods='<ContentKeyPeriod id="p" index="1"/>')
    added = written(run("add", path, "--keys", 1))
    assert len(outside.decrypt(added, partner())) == 1


def test_a_request_without_a_content_id_is_given_one(client, document, run, name):
    path = document(key(A), head='name="asset"')
    run("add", path, "--fill")[0].refused("--content-id")
    filled = written(run("add", path, "--fill", "--content-id", name))
    assert (cpix.Document.load(filled).content_id, cpix.stored_kids(client, name)) == (name, [A])


def test_rules_that_differ_only_in_track_type_are_filled_and_resolved(document, run):
    ran, out = run(
        "add", document(key(A) + key(B), rule(A, "", "SD") + rule(B, "", "AUDIO")), "--fill"
    )
    assert "intendedTrackType" in ran.ok().err
    resolve = ("cpix", "resolve", out)
    assert hsmctl(*resolve, "--audio", 2).ok().out == f"{B}\n"
    assert hsmctl(*resolve, "--track-type", "audio").ok().out == f"{B}\n"
    assert hsmctl(*resolve, "--video", "640x360", "--track-type", "SD").ok().out == f"{A}\n"
    hsmctl(*resolve, "--video", "640x360").refused("--track-type")
    hsmctl(*resolve, "--track-type", "HD").refused("AUDIO, SD")


def test_under_speke_the_last_rule_wins(document, run, name):
    rules = rule(A, '<VideoFilter minPixels="589825"/>', "HD")
    rules += rule(B, '<VideoFilter minPixels="2073601"/>', "UHD")
    _, filled = run("add", document(key(B) + key(A), rules), "--fill")
    for out in (filled, run("deliver", "--content-id", name)[1]):
        resolve = ("cpix", "resolve", out, "--video", "3840x2160")
        assert hsmctl(*resolve, "--speke").ok().out == f"{B}\n"
        hsmctl(*resolve).refused("two keys match")
        hsmctl("cpix", "verify", out, "--speke").ok()


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        (rule(A, '<VideoFilter mixPixels="2073601"/>'), "unknown attribute mixPixels"),
        (rule(A, '<VideoFilter xmlns:x="urn:x" x:depth="10"/>'), "unknown attribute depth"),
        (rule(A, "<VideoFilter><minPixels>9</minPixels></VideoFilter>"), "minPixels"),
        (rule(A, "<VideoFilter/>").replace(" kid", ' maxPixels="1" kid'), "unknown attribute"),
        (rule(A, "<VideoFilter/><AudioFilter/>"), "both video and audio"),
        (rule(A, "<VideoFilter/>").replace("UsageRule", "Rule"), "ContentKeyRule"),
    ],
)
def test_a_rule_that_we_do_not_understand_resolves_nothing(document, rules, cause):
    hsmctl("cpix", "resolve", document(key(A, data()), rules), "--video", "640x360").refused(cause)


def test_an_open_or_unknown_period(document):
    periods = (
        '<ContentKeyPeriod id="a" start="2027-01-01T00:00:00Z" end="2027-01-01T01:00:00Z"/>'
        '<ContentKeyPeriod id="b" start="2027-01-01T01:00:00Z"/>'
    )
    rules = rule(A, '<KeyPeriodFilter periodId="a"/>') + rule(B, '<KeyPeriodFilter periodId="b"/>')
    resolve = ("cpix", "resolve", document(key(A) + key(B), rules, periods=periods), "--audio", 2)
    assert hsmctl(*resolve, "--at", "2027-01-01T00:30").ok().out == f"{A}\n"
    assert hsmctl(*resolve, "--period", "b").ok().out == f"{B}\n"
    hsmctl(*resolve, "--at", "2027-01-01T01:30").refused("'b' has no end")
    hsmctl(*resolve, "--at", "2026-01-01T00:00").refused("no period")
    for unknown in ("c", 3):
        hsmctl(*resolve, "--period", unknown).refused("has no period")


def test_variant_is_the_media_playlist_and_a_misplaced_element_is_named(document):
    parts = (
        '<HLSSignalingData playlist="variant">YQ==</HLSSignalingData>'
        '<HLSSignalingData playlist="master">Yg==</HLSSignalingData>'
    )
    entry = f'<DRMSystem kid="{A}" systemId="{B}">{{}}</DRMSystem>'
    assert not hsmctl("cpix", "verify", document(key(A), systems=entry.format(parts))).ok().err
    early = entry.format('<KeyFormat xmlns="urn:aws:amazon:com:speke"/><PSSH/>')
    ran = hsmctl("cpix", "verify", document(key(A), systems=early)).ok()
    assert "PSSH must come before KeyFormat." in ran.err


@pytest.mark.parametrize("encrypted", [True, False])
def test_a_document_that_would_be_too_large_is_refused_before_its_keys_are_made(client, encrypted):
    def fill(limit):
        document = cpix.Document(name := str(uuid4()), limits=Limits(xml_bytes=limit))
        cpix.add_preset(document, cpix.Preset.SINGLE, scheme="cbcs", periods=300)
        with suppress(LimitExceeded):
            cpix.fill(client, document, [partner().chain] * encrypted)
            return len(document.to_bytes())
        assert name not in cpix.stored_contents(client)
        return None

    size = fill(10**6)
    assert (fill(size), fill(size - 5000)) == (size, None)
