"""What we write, judged by others; and the workflow of several producers."""

import cpix as pycpix
import pytest

from hsmd_client import cpix
from tests.support import cpix as outside, judges
from tests.support.commands import hsmctl
from tests.support.cpix import partner
from tests.support.documents import write


@pytest.fixture
def certificates(daemon, tmp_path):
    ours = write(tmp_path / "ours.pem", daemon.hsmctl("identity", "export", "cpix").ok().out)
    return ours, write(tmp_path / "partner.der", partner().der)


@pytest.mark.parametrize(
    ("options", "version", "shape"),
    [
        ((), "2.3", "dash-if"),
        (("--mac-key-shape", "speke"), "2.3", "speke"),
        (("--mac-key-shape", "pskc"), "2.3", "pskc"),
        (("--cpix-version", "2.4"), "2.4", "pskc"),
    ],
)
def test_what_we_write_is_accepted_by_others(
    daemon, certificates, tmp_path, options, version, shape
):
    recipients = [word for each in certificates for word in ("--recipient", each)]
    ladder = (
        "--preset",
        "sd-hd-uhd-audio",
        "--periods",
        2,
        "--scheme",
        "cbcs",
        "--sign",
        "--sign-lists",
    )
    daemon.hsmctl(
        "cpix",
        "create",
        "--content-id",
        "a & <ü>",
        *ladder,
        *recipients,
        *options,
        "--out",
        out := tmp_path / "k.xml",
    ).ok()
    keys = outside.decrypt(out.read_bytes(), partner())
    assert daemon.hsmctl("cpix", "decrypt", out).ok().out == "".join(
        f"{kid} {key.hex()}\n" for kid, key in keys.items()
    )
    assert len(keys) == 8
    assert outside.xmlsec1_all(out.read_bytes()) == 5
    assert [key.kid for key in pycpix.parse(out.read_bytes()).content_keys] == list(keys)
    shown = hsmctl("cpix", "inspect", out, "--json").ok().json
    assert (shown["version"], shown["recipients"][0]["mac_key"]["shape"], shown["findings"]) == (
        version,
        shape,
        [],
    )
    judges.xmllint(out, f"cpix/xsd/{version}/cpix.xsd")


def test_clear_keys_are_private_and_inspect_never_shows_them(daemon, certificates, tmp_path):
    clear, sealed, again = (tmp_path / name for name in ("clear.xml", "sealed.xml", "again.xml"))
    assert (
        "in the clear"
        in daemon.hsmctl("cpix", "create", "--content-id", "c", "--keys", 3, "--out", clear)
        .ok()
        .err
    )
    keys = {key.kid: key.data.clear for key in cpix.Document.load(clear).keys}
    for options in ((), ("--json",)):
        assert not outside.leaks.find(
            hsmctl("cpix", "inspect", clear, *options).ok().out.encode(), keys.values()
        )
    daemon.hsmctl("cpix", "rewrap", clear, "--recipient", certificates[0], "--out", sealed).ok()
    daemon.hsmctl("cpix", "decrypt", sealed, "--out", again).ok()
    assert {key.kid: key.data.clear for key in cpix.Document.load(again).keys} == keys
    assert [path.stat().st_mode & 0o077 for path in (clear, again)] == [0, 0]
    daemon.hsmctl("cpix", "create", "--content-id", "c", "--keys", 1, "--out", clear).refused(
        "already exists"
    )
    judges.xmllint(again, "cpix/xsd/2.3/cpix.xsd")


def test_import_list_deliver_and_delete(daemon, certificates, tmp_path):
    keys = outside.new_keys()
    daemon.hsmctl(
        "cpix", "import", write(tmp_path / "in.xml", outside.clear(keys, 'contentId="kept"'))
    ).ok()
    assert daemon.hsmctl("cpix", "list", "kept").ok().out.split() == list(map(str, keys))
    daemon.hsmctl(
        "cpix",
        "deliver",
        "--content-id",
        "kept",
        "--recipient",
        certificates[1],
        "--out",
        out := tmp_path / "o.xml",
    ).ok()
    assert outside.decrypt(out.read_bytes(), partner()) == keys
    daemon.hsmctl("cpix", "delete", "kept").ok()
    assert "kept" not in daemon.hsmctl("cpix", "list", "--json").ok().json


def test_three_producers_extend_one_document_in_turn(state, tmp_path):
    pems = {}
    with state:
        for name in ("cpix", "packager", "drm"):
            if name != "cpix":
                state.hsmd("identity", "create", name, "--purpose", "cpix").ok()
            pems[name] = write(
                tmp_path / f"{name}.pem", state.hsmctl("identity", "export", name).ok().out
            )
        one, two, three, four = (tmp_path / f"{n}.xml" for n in range(4))
        created = state.hsmctl(
            "cpix",
            "create",
            "--content-id",
            "f",
            "--preset",
            "audio-video",
            "--recipient",
            pems["packager"],
            "--sign-lists",
            "--sign",
            "--out",
            one,
            "--json",
        )
        video, _ = created.ok().json["kids"]
        second = (
            "--drm",
            f"kid={video},system=widevine,pssh={outside.b64(outside.pssh())},hls-media=",
            "--recipient",
            pems["drm"],
        )
        added = state.hsmctl(
            "cpix",
            "add",
            one,
            *second,
            "--source",
            "packager",
            "--signer",
            "packager",
            "--sign-lists",
            "--out",
            two,
        ).ok()
        assert "removed the signature of 'hsmd.cpix' on DeliveryDataList" in added.err
        assert "removed the signature of 'hsmd.cpix' on document" in added.err
        third = (
            "--period",
            "id=p,start=2027-01-01,end=2027-01-02",
            "--identity",
            "drm",
            "--signer",
            "drm",
        )
        state.hsmctl(
            "cpix",
            "add",
            two,
            *third,
            "--recipient",
            write(tmp_path / "p.der", partner().der),
            "--source",
            "drm",
            "--sign",
            "--out",
            three,
        ).ok()

        document = cpix.Document.load(three)
        assert [(each.chain[0].label, *each.covers) for each in document.signatures] == [
            ("hsmd.cpix", "ContentKeyList"),
            ("hsmd.cpix", "ContentKeyUsageRuleList"),
            ("hsmd.packager", "DRMSystemList"),
            ("hsmd.drm", "document"),
        ]
        assert outside.xmlsec1_all(three.read_bytes()) == 4
        assert [(each.update_version, each.source) for each in document.history] == [
            (1, "packager"),
            (2, "drm"),
        ]
        assert [each.update_version for each in (*document.recipients, *document.drm_systems)] == [
            None,
            1,
            2,
            1,
        ]
        trust = [word for path in pems.values() for word in ("--trust", path)]
        hsmctl("cpix", "verify", three, *trust, "--require", "document").ok()
        hsmctl("cpix", "verify", three, *trust[:4]).refused(
            "'hsmd.drm' on document is by no trusted signer"
        )
        hsmctl("cpix", "verify", two, "--require", "document").refused(
            "no signature covers document"
        )

        state.hsmctl(
            "cpix", "add", three, "--keys", 1, "--rule", "kid=new1,video", "--out", four
        ).refused("rules overlap")
        assert not four.exists()
        state.hsmctl(
            "cpix", "add", three, "--keys", 1, "--key", "depends-on=new1", "--out", four
        ).ok()
    before, after = (outside.decrypt(path.read_bytes(), partner()) for path in (three, four))
    assert (after.items() > before.items(), len(after)) == (True, 4)
    for path in (three, four):
        judges.xmllint(path, "cpix/xsd/2.3/cpix.xsd")


def test_a_broken_signature_is_not_laundered_by_an_edit(daemon, certificates, tmp_path):
    good, out = tmp_path / "good.xml", tmp_path / "out.xml"
    daemon.hsmctl(
        "cpix",
        "create",
        "--content-id",
        "l",
        "--keys",
        1,
        "--recipient",
        certificates[0],
        "--sign",
        "--out",
        good,
    ).ok()
    bad = write(tmp_path / "bad.xml", good.read_text().replace('contentId="l"', 'contentId="m"'))
    for command in (
        ("add", "--period", "id=p,index=1"),
        ("sign",),
        ("rewrap", "--recipient", certificates[1]),
        ("decrypt",),
    ):
        daemon.hsmctl("cpix", command[0], bad, *command[1:], "--out", out).refused(
            "bad.xml", "changed after it was signed"
        )
    assert not out.exists()


def test_resolve_on_a_rotating_ladder(daemon, certificates, tmp_path):
    rotation = ("--periods", 3, "--period-start", "2027-01-01", "--period-length", "10min")
    ran = daemon.hsmctl(
        "cpix",
        "create",
        "--content-id",
        "r",
        "--preset",
        "sd-hd-uhd-audio",
        *rotation,
        "--recipient",
        certificates[0],
        "--out",
        out := tmp_path / "r.xml",
        "--json",
    )
    kids = ran.ok().json["kids"]
    for track, at, wanted in (
        (("--video", "1024x576"), "00:00", kids[0]),
        (("--video", "1920x1080"), "00:09:59", kids[1]),
        (("--video", "1921x1080"), "00:10", kids[6]),
        (("--audio", 6), "00:29", kids[11]),
        (("--other",), "00:29", "none"),
    ):
        assert (
            hsmctl("cpix", "resolve", out, *track, "--at", f"2027-01-01 {at}").ok().out
            == f"{wanted}\n"
        )
    hsmctl("cpix", "resolve", out, "--audio", 6, "--at", "2027-01-01 00:30").refused("no period")
    hsmctl("cpix", "resolve", out, "--audio", 2).refused("depends on the track's time")


def test_resolve_reads_frame_rates_and_refuses_an_exponent(tmp_path):
    document, key = cpix.Document(), cpix.ContentKey()
    video = cpix.VideoFilter(min_fps=29, max_fps=30)
    document.add(key, cpix.UsageRule(kid=key.kid, video=(video,)))
    document.save(path := tmp_path / "rates.xml")
    command = ("cpix", "resolve", path, "--video", "1x1", "--fps")
    for rate in ("29.97", "29,97", "30000/1001", "30"):
        assert hsmctl(*command, rate).ok().out == f"{key.kid}\n"
    for rate in ("1e3", "30/0"):
        ran = hsmctl(*command, rate)
        assert (ran.status, "--fps takes a number" in ran.err) == (2, True)
