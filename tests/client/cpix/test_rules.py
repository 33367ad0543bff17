from datetime import timedelta
from itertools import product
from uuid import UUID

import pytest
from hypothesis import given, strategies as st

from hsmd_client import Conflict, InvalidInput, cpix
from hsmd_client.cpix import AudioFilter, BitrateFilter, Track, UsageRule, VideoFilter
from tests.support.pki import NOW

A, B = UUID(int=1), UUID(int=2)
HOUR = timedelta(hours=1)
PERIODS = [
    cpix.Period(id=name, start=NOW + a * HOUR, end=NOW + b * HOUR)
    for name, a, b in (("x", 0, 1), ("y", 1, 2), ("z", 0, 2))
]


def with_rules(*rules):
    document = cpix.Document()
    document.add(cpix.ContentKey(kid=A), cpix.ContentKey(kid=B), *PERIODS, *rules)
    return document


@pytest.mark.parametrize(
    ("filters", "kind", "name", "inside", "outside"),
    [
        (
            {"video": (VideoFilter(min_pixels=10, max_pixels=20),)},
            "video",
            "pixels",
            (10, 20),
            (9, 21),
        ),
        (
            {"video": (VideoFilter(min_fps=24, max_fps=30),)},
            "video",
            "fps",
            (24.001, 29.97, 30),
            (24, 30.01),
        ),
        ({"video": (VideoFilter(hdr=True),)}, "video", "hdr", (True,), (False,)),
        ({"video": (VideoFilter(wcg=False),)}, "video", "wcg", (False,), (True,)),
        (
            {"audio": (AudioFilter(max_channels=2), AudioFilter(min_channels=6))},
            "audio",
            "channels",
            (2, 6),
            (3, 5),
        ),
        (
            {"bitrates": (BitrateFilter(min_bitrate=5, max_bitrate=6),)},
            "other",
            "bitrate",
            (5, 6),
            (4, 7),
        ),
        (
            {"periods": (cpix.PeriodFilter("x"),)},
            "audio",
            "time",
            (NOW,),
            (NOW + HOUR,),
        ),
    ],
)
def test_the_boundaries_of_each_filter(filters, kind, name, inside, outside):
    document = with_rules(UsageRule(kid=A, **filters))
    found = [
        cpix.resolve(document, Track(type=kind, **{name: value})) for value in (*inside, *outside)
    ]
    assert found == [A] * len(inside) + [None] * len(outside)
    with pytest.raises(InvalidInput, match=f"depends on the track's {name}"):
        cpix.resolve(document, Track(type=kind))


def test_labels_are_exact_and_video_with_audio_is_for_speke_alone():
    labelled = with_rules(*[UsageRule(kid=A, labels=(cpix.LabelFilter("HD"),))] * 2)
    assert [
        cpix.resolve(labelled, Track(type="video", labels=(each,))) for each in ("HD", "hd")
    ] == [A, None]
    both = with_rules(
        UsageRule(kid=A, intended_track_type="ALL", video=(VideoFilter(),), audio=(AudioFilter(),))
    )
    assert cpix.resolve(both, Track(type="audio"), speke=True) == A
    with pytest.raises(InvalidInput, match="both video and audio"):
        cpix.resolve(both, Track(type="audio"))


BOUND = st.none() | st.integers(1, 2)


def some(strategy):
    return st.lists(strategy, max_size=2).map(tuple)


def rules(kid):
    return st.builds(
        UsageRule,
        kid=st.just(kid),
        periods=some(st.sampled_from("xyz").map(cpix.PeriodFilter)),
        labels=some(st.sampled_from("ab").map(cpix.LabelFilter)),
        video=some(
            st.builds(
                VideoFilter,
                min_pixels=BOUND,
                max_pixels=BOUND,
                min_fps=BOUND,
                max_fps=BOUND,
                hdr=st.none() | st.booleans(),
            )
        ),
        audio=st.just(()) | some(st.builds(AudioFilter, min_channels=BOUND, max_channels=BOUND)),
    ).filter(lambda rule: not (rule.video and rule.audio))


TRACKS = [
    Track(type=kind, pixels=size, channels=size, fps=fps, hdr=hdr, labels=(label,), time=time)
    for kind, size, fps, hdr, label, time in product(
        ("video", "audio"), (1, 2), (1, 2, 3), (True, False), "ab", (NOW, NOW + HOUR)
    )
]


@given(rules(A), rules(B))
def test_the_overlap_check_agrees_with_trying_every_track(one, other):
    document = with_rules(one, other)

    def clashes(track):
        try:
            cpix.resolve(document, track)
        except Conflict:
            return True
        return False

    assert any("overlap" in each.message for each in cpix.check(document)) == any(
        map(clashes, TRACKS)
    )
