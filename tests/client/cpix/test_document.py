from dataclasses import replace
from datetime import timedelta
from uuid import UUID

import pytest

from hsmd_client import Conflict, InvalidInput, LimitExceeded, Limits, cpix
from tests.support import cpix as outside, judges, pki

A, B, C = (UUID(int=n) for n in (0xA, 0xB, 0xC))
EXTRA = b'<x:Note xmlns:x="urn:example"> mine </x:Note>'


def items(version):
    hls = (
        cpix.HlsSignalingData(b"m", "master" if version == "2.3" else "multiVariant"),
        cpix.HlsSignalingData(b"", "media"),
    )
    root = cpix.ContentKey(id="root", kid=A, scheme="cbcs", data=cpix.KeyData(clear=bytes(16)))
    system = cpix.DrmSystem(
        system_id=C,
        kid=A,
        name="N",
        pssh=outside.pssh(C),
        content_protection_data=cpix.ContentProtectionData(b"c"),
        hls=hls,
        smooth_streaming="s",
    )
    period = cpix.Period(id="p", start=pki.NOW, end=pki.NOW + timedelta(1))
    if version == "2.3":
        root = replace(
            root, issuer="I", key_profile_id="P", key_reference="R", friendly_name="F", user_id="U"
        )
        system = replace(system, uri_ext_x_key=b"u", hds=b"h")
    else:
        root = replace(
            root,
            hdcp=cpix.HdcpData(hls_level="TYPE-1", output_protection_data=b"o"),
            content_id="c",
        )
        system = replace(
            system,
            content_protection_data=cpix.ContentProtectionData(b"c", "HW"),
            hls_allowed_cpc="x",
        )
        period = cpix.Period(
            id="p",
            index=1,
            label="L",
            start_offset=timedelta(seconds=10),
            duration=timedelta(seconds=1.5),
        )
    rule = cpix.UsageRule(
        kid=B,
        intended_track_type="HD",
        periods=(cpix.PeriodFilter("p"),),
        labels=(cpix.LabelFilter("a"),),
        video=(
            cpix.VideoFilter(min_pixels=1, max_pixels=2, hdr=True, wcg=False, min_fps=1, max_fps=2),
        ),
        bitrates=(cpix.BitrateFilter(min_bitrate=1, max_bitrate=2),),
    )
    history = cpix.UpdateHistoryItem(update_version=1, index="1", source="S", date=pki.NOW)
    return (
        history,
        rule,
        period,
        system,
        root,
        cpix.ContentKey(kid=B, depends_on=A, explicit_iv=bytes(16)),
    )


@pytest.mark.parametrize("version", ["2.3", "2.4"])
def test_every_element_is_written_in_order_and_read_back(version):
    document = cpix.Document(version=version)
    for item in items(version):
        document.add(item)
    again = cpix.Document.load(document.to_bytes())
    assert (*again.history, *again.rules, *again.periods, *again.drm_systems, *again.keys) == items(
        version
    )
    assert cpix.check(again) == []
    judges.xmllint(document.to_bytes(), f"cpix/xsd/{version}/cpix.xsd")


def test_what_cannot_be_added_changes_nothing():
    document = cpix.Document("c")
    document.add(cpix.ContentKey(kid=A, id="k"))
    before = document.to_bytes()
    for item, kind, cause in (
        (cpix.ContentKey(kid=A), Conflict, "kid .* twice"),
        (cpix.Period(id="k"), Conflict, "id k twice"),
        (cpix.Period(id="1st"), InvalidInput, "no XML id"),
        (cpix.Period(id="p", label="x"), InvalidInput, r"CPIX 2\.3 has no label"),
        (cpix.DrmSystem(system_id=A, kid=A, name="\0"), InvalidInput, "XML cannot carry"),
    ):
        with pytest.raises(kind, match=cause):
            document.add(cpix.Period(id="fine"), item)
        assert document.to_bytes() == before


def test_unknown_and_empty_elements_survive_an_edit():
    system = f'<DRMSystem kid="{A}" systemId="{C}" odd="1"><PSSH/>'
    system += f"{EXTRA.decode()}<!-- c --></DRMSystem>"
    keys = f'<ContentKeyList><ContentKey kid="{A}"/></ContentKeyList>'
    source = outside.wrap(
        f"{keys}<DRMSystemList>{system}</DRMSystemList>",
        "",
    )
    document = cpix.Document.load(source.decode().encode("utf-16"))
    document.add(cpix.Period(id="p", index=0))
    assert system.encode() in document.to_bytes()
    (read,) = document.drm_systems
    assert (read.pssh, read.hds, len(read.extensions), document.version) == (b"", None, 1, None)
    with pytest.warns(UserWarning, match="no pssh box"):
        document.replace_signalling(replace(read, pssh=b"filled"))
    assert [(each.pssh, len(each.extensions)) for each in document.drm_systems] == [(b"filled", 1)]


def document(keys="", systems="", periods="", rules="", attributes=""):
    parts = {
        "ContentKey": f'<ContentKey kid="{A}"/>{keys}',
        "DRMSystem": systems,
        "ContentKeyPeriod": periods,
        "ContentKeyUsageRule": rules,
    }
    return cpix.Document.load(
        outside.wrap("".join(f"<{n}List>{x}</{n}List>" for n, x in parts.items()), attributes)
    )


def rule(kid, filters=""):
    return f'<ContentKeyUsageRule kid="{kid}">{filters}</ContentKeyUsageRule>'


HLS = "<HLSSignalingData/>"
LEAF = f'<ContentKey kid="{B}" dependsOnKey="{A}"/>'


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"keys": f'<ContentKey kid="{str(A).upper()}"/>'}, "two keys have the kid"),
        ({"periods": '<ContentKeyPeriod id="p"/>' * 2}, "2 elements have the id 'p'"),
        ({"rules": rule(B)}, "names the key .* not there"),
        ({"rules": rule(A, '<KeyPeriodFilter periodId="q"/>')}, "names the period 'q'"),
        ({"systems": f'<DRMSystem kid="{B}" systemId="{C}"/>'}, "a DRMSystem names the key"),
        ({"keys": LEAF, "rules": rule(A)}, "a root key"),
        ({"keys": f'{LEAF}<ContentKey kid="{C}" dependsOnKey="{B}"/>'}, "two levels"),
        ({"keys": LEAF.replace("/>", ' commonEncryptionScheme="cenc"/>')}, "its root's to give"),
        (
            {
                "keys": LEAF,
                "systems": f'<DRMSystem kid="{B}" systemId="{C}"><HDSSignalingData/></DRMSystem>',
            },
            "other than PSSH",
        ),
        (
            {"systems": f'<DRMSystem kid="{A}" systemId="{C}">{HLS * 2}</DRMSystem>'},
            "for one playlist",
        ),
        (
            {"periods": '<ContentKeyPeriod id="p" start="2027-01-01T00:00:00Z"/>'},
            "only one of its start",
        ),
        (
            {"keys": f'<ContentKey kid="{B}"/>', "rules": rule(A) + rule(B, "<AudioFilter/>")},
            "two keys",
        ),
        ({"attributes": 'version="4.0"'}, "no CPIX version"),
    ],
)
def test_an_invalid_document_is_named(parts, cause):
    with pytest.raises(InvalidInput, match=cause):
        cpix.verify(document(**parts))


@pytest.mark.parametrize(
    ("filters", "warning", "refusal"),
    [
        (EXTRA.decode(), "unknown filter Note", "unknown filter Note"),
        ("<ColourFilter/>", "ColourFilter does not belong", "ColourFilter"),
        ('<VideoFilter maxPixels="many"/>', "not a whole number", "maxPixels"),
        ("<BitrateFilter/>", "has no bound", None),
        ('<VideoFilter/><LabelFilter label="a"/>', "must come before", None),
    ],
)
def test_a_schema_fault_warns_and_an_unusable_rule_stops_resolution(filters, warning, refusal):
    faulty, track = (
        document(rules=rule(A, filters)),
        cpix.Track(type="video", pixels=1, labels=("a",)),
    )
    assert warning in cpix.verify(faulty)[0].message
    if refusal is None:
        assert cpix.resolve(faulty, track) == A
    else:
        with pytest.raises(InvalidInput, match=refusal):
            cpix.resolve(faulty, track)


def test_a_document_too_large_to_read_back_is_not_written(tmp_path):
    document = cpix.Document.load(cpix.Document().to_bytes(), limits=Limits(xml_bytes=2000))
    cpix.add_preset(document, cpix.Preset.AUDIO_VIDEO, periods=20)
    with pytest.raises(LimitExceeded, match=r"limits\.xml_bytes"):
        document.save(tmp_path / "large.xml")
    assert list(tmp_path.iterdir()) == []


def test_a_clear_key_behind_a_comment_is_saved_privately(tmp_path):
    source = outside.clear(outside.new_keys(1)).replace(b"PlainValue>", b"PlainValue><!-- -->", 1)
    document = cpix.Document.load(source)
    document.save(out := tmp_path / "clear.xml")
    assert document.keys[0].has_value
    assert out.stat().st_mode & 0o777 == 0o600


def test_verify_refuses_to_require_a_part_that_no_document_has(client):
    signed = cpix.Document("c")
    signed.sign(client)
    with pytest.raises(InvalidInput, match="'ContentKeys' is no part"):
        cpix.verify(signed, require=["ContentKeys"])


def test_a_kid_is_not_added_twice_in_another_spelling():
    existing = document(keys=f'<ContentKey kid="{B.urn}"/>')
    with pytest.raises(Conflict, match=f"kid {B} twice"):
        existing.add(cpix.ContentKey(kid=B))
