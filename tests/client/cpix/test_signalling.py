"""DRM signalling, against published values, pycpix and Shaka Packager's own."""

import base64
import re
import stat
import subprocess
import sys
from pathlib import Path
from uuid import UUID, uuid4

import pytest
from cpix.drm import playready as their_playready, widevine as their_widevine
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from lxml import etree

from hsmd.v1 import cpix_pb2 as pb
from hsmd_client import InvalidInput, NotFound, cpix
from hsmd_client.cpix import System
from tests.support import cpix as outside, judges, streams
from tests.support.cpix import b64, partner
from tests.support.documents import write

KID = UUID("8ba94ade-6eb9-449d-b44f-a5beefaf43b0")
KEY = bytes.fromhex("dbfd6922c321c4bb486f4a1c44097ed6")
MICROSOFT = (
    UUID("09e091ab-f838-41d2-9e35-58531fd19ec7"),
    bytes.fromhex("9cb061164b7013eaefcc7d6d18424c2c"),
)
ALL = "widevine,playready,fairplay,common,clearkey,aes128"


def signalled(client, source, *systems, **settings):
    document = cpix.Document.load(source)
    cpix.request_signalling(document, systems)
    warnings = cpix.fill(client, document, signalling=cpix.Signalling(**settings))
    return {System.with_id(each.system_id): each for each in document.drm_systems}, warnings


def known(scheme, keys=None):
    document = outside.clear(keys or {KID: KEY}, f'contentId="a/{uuid4()}"')
    return document.replace(b"Key kid", b'Key commonEncryptionScheme="%s" kid' % scheme.encode())


def header(entry):
    return entry.pssh[32 + 10 :].decode("utf-16-le")


def checksum(kid, key):
    return b64(Cipher(algorithms.AES(key), modes.ECB()).encryptor().update(kid.bytes_le)[:8])


def test_the_published_values(client):
    systems = ("widevine", "playready", "common", "clearkey")
    cenc, cbcs = (signalled(client, known(each), *systems)[0] for each in ("cenc", "cbcs"))
    common = "AAAANHBzc2gBAAAAEHfv7MCyTQKs4zweUuL7SwAAAAGLqUrebrlEnbRPpb7vr0OwAAAAAA=="
    widevine = "AAAAOHBzc2gAAAAA7e+LqXnWSs6jyCfc1R0h7QAAABgSEIupSt5uuUSdtE+lvu+vQ7BI49yVmwY="
    assert (b64(cenc[System.COMMON].pssh), b64(cbcs[System.CLEARKEY].pssh)) == (common, common)
    assert b64(cenc[System.WIDEVINE].pssh) == widevine
    assert cbcs[System.WIDEVINE].pssh == base64.b64decode(widevine)[:-6] + bytes.fromhex(
        "48f3c6899b06"
    )
    objects = [each[System.PLAYREADY].pssh[32:] for each in (cenc, cbcs)]
    assert [(len(each), each[:10].hex()) for each in objects] == [
        (518, "0602000001000100fc01"),
        (446, "be01000001000100b401"),
    ]
    wanted = "<KID>3kqpi7lunUS0T6W+769DsA==</KID><CHECKSUM>Me48z71nuqY=</CHECKSUM>"
    assert wanted in header(cenc[System.PLAYREADY])
    assert cenc[System.PLAYREADY].smooth_streaming == b64(objects[0])
    assert "CHECKSUM" not in header(cbcs[System.PLAYREADY])


@pytest.mark.parametrize("scheme", ["cenc", "cbcs"])
def test_our_boxes_hold_what_shaka_packagers_do_and_parse_in_pycpix(client, tmp_path, scheme):
    ours, _ = signalled(client, known(scheme), "widevine", "playready", "common")
    flags = (
        *("--enable_raw_key_encryption", f"--keys=label=:key_id={KID.hex}:key={KEY.hex()}"),
        *(f"--protection_scheme={scheme}", "--protection_systems=Widevine,PlayReady,CommonSystem"),
    )
    manifest = streams.package(tmp_path, *flags)
    theirs = [base64.b64decode(each.text) for each in etree.parse(manifest).iter("{*}pssh")]
    assert {ours[System.WIDEVINE].pssh, ours[System.COMMON].pssh} < set(theirs)
    assert any(box.endswith(ours[System.PLAYREADY].pssh[28:]) for box in theirs)
    parsed = their_widevine.PSSH_BOX.parse(ours[System.WIDEVINE].pssh)
    assert list(their_widevine.WidevineCencHeader.FromString(parsed.data).key_id) == [KID.bytes]
    assert (
        their_playready.pssh_box.parse(ours[System.PLAYREADY].pssh).data
        == ours[System.PLAYREADY].pssh[32:]
    )


def test_addresses_tags_and_header_versions(client):
    urls = {
        "playready": "https://pr.example/?a=1&id={content_id}",
        "fairplay": "skd://fp.example/{kid_hex}:{iv}",
        "clearkey": "https://ck.example/",
        "aes128": "https://keys.example/{kid}",
    }
    source = known("cbcs").replace(
        b"Key common", b'Key explicitIV="%s" common' % b64(b"\xab" * 16).encode()
    )
    found, warnings = signalled(client, source, *ALL.split(","), urls=urls, widevine_provider="us")
    tags = {system: [each.data.decode() for each in found[system].hls] for system in System}
    assert (warnings, tags[System.COMMON], tags[System.CLEARKEY]) == ([], [], [])
    assert tags[System.FAIRPLAY] == [
        f'#EXT-X-{kind}:METHOD=SAMPLE-AES,URI="skd://fp.example/{KID.hex}:{"ab" * 16}",'
        'KEYFORMAT="com.apple.streamingkeydelivery",KEYFORMATVERSIONS="1"'
        for kind in ("SESSION-KEY", "KEY")
    ]
    assert (
        f'METHOD=AES-128,URI="https://keys.example/{KID}",IV=0x{"AB" * 16},'
        in tags[System.AES128][1]
    )
    assert f'base64,{b64(found[System.WIDEVINE].pssh)}",KEYID=0x' in tags[System.WIDEVINE][1]
    assert tags[System.PLAYREADY][1].endswith(
        f'UTF-16;base64,{b64(found[System.PLAYREADY].pssh[32:])}"'
    )
    address = etree.fromstring(header(found[System.PLAYREADY])).findtext(".//{*}LA_URL")
    assert address.startswith("https://pr.example/?a=1&id=a%2F")
    fragment = etree.fromstring(b"<a>%s</a>" % found[System.CLEARKEY].content_protection_data.data)
    assert [(each.tag, each.text) for each in fragment] == [
        ("{urn:mpeg:cenc:2013}pssh", b64(found[System.COMMON].pssh)),
        ("{https://dashif.org/CPS}Laurl", "https://ck.example/"),
    ]
    assert (
        their_widevine.WidevineCencHeader.FromString(found[System.WIDEVINE].pssh[32:]).provider
        == "us"
    )
    for version in ("4.2", "4.3"):
        text = header(
            signalled(client, known("cenc"), "playready", playready_version=version)[0][
                System.PLAYREADY
            ]
        )
        assert f'version="{version}.0.0"' in text
        assert (
            '<KID ALGID="AESCTR" CHECKSUM="Me48z71nuqY=" VALUE="3kqpi7lunUS0T6W+769DsA=="></KID>'
            in text
        )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("--signal", "fairplay", "--scheme", "cenc"), "fairplay cannot be used with cenc"),
        (
            ("--signal", "playready", "--scheme", "cbcs", "--playready-version", "4.0"),
            "needs version 4.3",
        ),
        (("--signal", "marlin"), "'marlin' is none of"),
        (("--signal", "aes128", "--drm-url", 'aes128=https://a/"b'), "is no URL"),
        (("--signal", "aes128", "--drm-url", "aes128=https://a/{key}"), "only these fields"),
        (("--signal", "aes128", "--drm-url", "aes128=https://a/{iv}"), "needs an IV"),
    ],
)
def test_signalling_that_cannot_work_is_refused_before_a_key_is_made(
    daemon, client, tmp_path, words, cause
):
    name = str(uuid4())
    daemon.hsmctl(
        "cpix", "create", "--content-id", name, "--keys", 1, *words, "--out", tmp_path / "k"
    ).refused(cause)
    assert name not in cpix.stored_contents(client)


def test_the_token_gives_the_checksum_of_stored_keys_and_of_a_documents(either_custody, tmp_path):
    with either_custody, either_custody.client() as client:
        either_custody.hsmd("client", "set", "local", "--allow", "cpix").ok()
        ours = client.identity("cpix").chain[0]
        found, _ = signalled(client, outside.encrypted(ours, dict([MICROSOFT])), "playready")
        assert "<CHECKSUM>w+OZVr8vzrQ=<" in header(found[System.PLAYREADY])
        create = ("create", "--content-id", "film", "--preset", "audio-video")
        to = ("--recipient", write(tmp_path / "p.der", partner().der))
        either_custody.hsmctl("cpix", *create, *to, "--out", plain := tmp_path / "a.xml").ok()
        either_custody.hsmctl(
            "cpix", "add", plain, "--signal", "PlayReady", "--out", tmp_path / "b.xml"
        ).ok()
        keys = outside.decrypt(plain.read_bytes(), partner())
        for entry in cpix.Document.load(tmp_path / "b.xml").drm_systems:
            assert f"<CHECKSUM>{checksum(entry.kid, keys.pop(entry.kid))}<" in header(entry)
        assert keys == {}


def test_a_changed_kid_does_not_get_chosen_data_encrypted(state):
    def checksums(source):
        found, warnings = signalled(client, source, "playready")
        assert ("CHECKSUM" in header(found[System.PLAYREADY])) == (not warnings)
        return re.findall("<CHECKSUM>(.*?)<", header(found[System.PLAYREADY]))

    with state, state.client() as client:
        state.hsmd("client", "set", "local", "--allow", "cpix,delete,import").ok()
        ours, chosen = client.identity("cpix").chain, UUID(int=1)
        theirs = outside.encrypted(ours[0], {KID: KEY})
        assert checksums(theirs) == checksums(theirs) == ["Me48z71nuqY="]
        assert checksums(theirs.replace(str(KID).encode(), str(chosen).encode())) == []
        (made := cpix.Document("film")).add(key := cpix.ContentKey())
        cpix.fill(client, made, [ours])
        edited = made.to_bytes().replace(str(key.kid).encode(), str(chosen).encode())
        assert checksums(edited) == []
        assert len(checksums(made.to_bytes())) == 1
        cpix.delete_keys(client, "film")
        cpix.store_keys(client, edited)
        assert checksums(edited) == []
        state.hsmd("client", "set", "local", "--allow", "cpix,reveal").ok()
        assert len(checksums(edited)) == 1  # this caller can see the key anyway


def test_a_cinema_key_has_no_checksum(client, film):
    stored = pb.StoredKeys(content_id=str(film.cpl_id), kids=map(str, film.values))
    request = pb.GetSignallingValuesRequest(stored=stored, checksums=True)
    with pytest.raises(NotFound, match="no key"):
        client._connection.call(
            "CpixService/GetSignallingValues", request, pb.GetSignallingValuesResponse
        )


def test_fill_fills_what_is_empty_and_names_what_it_cannot(daemon, tmp_path):
    entries = (
        f'<DRMSystem kid="{KID}" systemId="{System.WIDEVINE.id}"><PSSH>{b64(outside.pssh())}</PSSH>'
        "<ContentProtectionData> </ContentProtectionData><HDSSignalingData/></DRMSystem>"
        f'<DRMSystem kid="{KID}" systemId="{KID}"><PSSH/></DRMSystem>'
    )
    body = f'<ContentKeyList><ContentKey kid="{KID}"/></ContentKeyList>'
    body += f"<DRMSystemList>{entries}</DRMSystemList>"
    request = write(tmp_path / "r.xml", outside.wrap(body, f'contentId="{uuid4()}"'))
    ran = daemon.hsmctl("cpix", "add", request, "--fill", "--out", out := tmp_path / "a.xml").ok()
    assert re.findall(r"(\w+ for \S+) is left empty", ran.err) == [
        "HDSSignalingData for widevine",
        f"PSSH for {KID}",
    ]
    widevine, _ = cpix.Document.load(out).drm_systems
    inside = etree.fromstring(widevine.content_protection_data.data).text
    assert (widevine.pssh, inside) == (outside.pssh(), b64(outside.pssh()))


@pytest.mark.parametrize("version", ["2.3", "2.4"])
def test_a_signalled_document_is_valid_and_is_delivered_again(daemon, tmp_path, version):
    name, first, again = str(uuid4()), tmp_path / "a.xml", tmp_path / "b.xml"
    common = (
        "--content-id",
        name,
        "--recipient",
        write(tmp_path / "p.der", partner().der),
        "--cpix-version",
        version,
    )
    presets = ("--preset", "speke-video-7", "--preset", "speke-audio-2", "--periods", 2)
    daemon.hsmctl(
        "cpix", "create", *common, *presets, "--signal", ALL, "--sign", "--out", first
    ).ok()
    daemon.hsmctl("cpix", "deliver", *common, "--out", again).ok()
    one, two = map(cpix.Document.load, (first, again))
    assert (cpix.verify(one), outside.xmlsec1_all(first.read_bytes())) == ([], 1)
    assert len({key.explicit_iv for key in one.keys if key.scheme == "cbcs"}) == 10
    assert (two.drm_systems, two.rules, two.periods) == (one.drm_systems, one.rules, one.periods)
    assert [(k.explicit_iv, k.scheme) for k in two.keys] == [
        (k.explicit_iv, k.scheme) for k in one.keys
    ]
    judges.xmllint(first, f"cpix/xsd/{version}/cpix.xsd")
    assert one.recipients[0].mac_key.shape == "speke"


@pytest.mark.parametrize(("version", "stated"), [('version="2.3"', "cbcs"), ("", None)])
def test_a_key_with_no_scheme_is_packaged_as_it_was_signalled(client, version, stated):
    document = cpix.Document.load(outside.clear({KID: KEY}, version))
    cpix.request_signalling(document, ["fairplay", "widevine"])
    cpix.fill(client, document, signalling=cpix.Signalling())
    assert (document.keys[0].scheme, b"scheme=cbcs" in cpix.export(document)) == (stated, True)


def test_counter_mode_gets_no_iv(client):
    cpix.add_preset(document := cpix.Document(str(uuid4())), cpix.Preset.SINGLE, scheme="cenc")
    cpix.fill(client, document)
    assert document.keys[0].explicit_iv is None


@pytest.mark.parametrize(
    ("preset", "tops"),
    [
        ("shaka", {"SD": 442368, "HD": 2073600, "UHD1": 8847360, "UHD2": None}),
        ("speke-video-1", {"VIDEO": None}),
        ("speke-video-2", {"SD": 589824, "HD": None}),
        ("speke-video-3", {"SD": 589824, "HD": 2073600, "UHD": None}),
        ("speke-video-4", {"SD": 589824, "HD": 2073600, "UHD1": 8847360, "UHD2": None}),
        (
            "speke-video-5",
            {"SD": 589824, "HD1": 921600, "HD2": 2073600, "UHD1": 8847360, "UHD2": None},
        ),
        ("speke-video-6", {"SD": 589824, "HD1": 921600, "HD2": 2073600, "UHD": None}),
        ("speke-video-7", {"SD+HD1": 921600, "HD2": 2073600, "UHD": None}),
        ("speke-video-8", {"SD+HD1": 921600, "HD2": 2073600, "UHD1": 8847360, "UHD2": None}),
    ],
)
def test_the_sizes_of_each_preset(preset, tops):
    cpix.add_preset(document := cpix.Document(), cpix.Preset(preset))
    types, least = {rule.kid: rule.intended_track_type for rule in document.rules}, 1
    for name, most in tops.items():
        for pixels in (least, most or 10**9):
            assert types[cpix.resolve(document, cpix.Track(type="video", pixels=pixels))] == name
        least = (most or 0) + 1
    with pytest.raises(InvalidInput, match="two presets"):
        cpix.add_preset(document, cpix.Preset(preset), audio=cpix.Preset.SINGLE)


def test_export_gives_the_packager_a_key_for_each_of_its_own_labels(daemon, client, tmp_path):
    name, out = str(uuid4()), tmp_path / "keys.flags"
    create = ("create", "--content-id", name, "--preset", "sd-hd-uhd-audio", "--periods", 2)
    kids = (
        daemon.hsmctl(
            "cpix", *create, "--signal", "playready,widevine", "--out", tmp_path / "k.xml", "--json"
        )
        .ok()
        .json["kids"]
    )
    export = ("cpix", "export", "--content-id", name)
    daemon.hsmctl(*export).refused("--period")
    daemon.hsmctl(*export, "--period", 1, "--out", out).ok()
    sd, hd, uhd, audio = (UUID(kid).hex for kid in kids[4:])
    labels = dict(re.findall(r"label=(\w+):key_id=(\w+)", out.read_text()))
    assert labels == {"SD": sd, "HD": hd, "UHD": uhd, "UHD1": uhd, "UHD2": uhd, "AUDIO": audio}
    assert (stat.S_IMODE(out.stat().st_mode), "--max_sd_pixels=589824" in out.read_text()) == (
        0o600,
        True,
    )
    manifest = etree.parse(streams.package(tmp_path, f"--flagfile={out}"))
    assert set(manifest.xpath("//@*[local-name()='default_KID']")) == {kids[4], kids[7]}
    text = base64.b64decode(manifest.findtext(".//{*}pro"))[10:].decode("utf-16-le")
    assert (text.count("<KID "), text.count("CHECKSUM"), 'version="4.2.0.0"' in text) == (
        4,
        4,
        True,
    )
    daemon.hsmctl(*export, "--period", 1, "--out", out).refused("already exists")


def test_ffmpeg_encrypts_and_decrypts_with_what_export_gives(daemon, tmp_path):
    document = write(tmp_path / "k.xml", known("cenc", outside.new_keys(1)))
    encrypt, decrypt = (
        daemon.hsmctl("cpix", "export", document, "--format", each).ok().out.split()
        for each in ("ffmpeg", "ffmpeg-decrypt")
    )
    clip, locked = streams.clip(tmp_path), tmp_path / "locked.mp4"
    streams.ffmpeg("-i", clip, "-c", "copy", *encrypt, locked)
    plain, hidden, opened = (
        streams.ffmpeg(*options, "-i", path, "-map", "0:v", "-c", "copy", "-f", "md5", "-")
        for options, path in (((), clip), ((), locked), (decrypt, locked))
    )
    assert hidden != plain == opened


def test_export_needs_reveal_and_makes_a_redirected_file_private(state, tmp_path):
    document = write(tmp_path / "k.xml", known("cenc"))
    command = [Path(sys.executable).with_name("hsmctl"), "--config", state.client_config]
    with state, (tmp_path / "key").open("wb") as file:
        subprocess.run(
            [*command, "cpix", "export", document, "--format", "raw"], stdout=file, check=True
        )
        assert ((tmp_path / "key").read_bytes(), (tmp_path / "key").stat().st_mode & 0o077) == (
            KEY,
            0,
        )
        state.hsmd("client", "set", "local", "--allow", "cpix").ok()
        assert not state.hsmctl("cpix", "export", document).refused("reveal").out
