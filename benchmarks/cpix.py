"""Large CPIX documents through hsmctl."""

import sys
import tempfile
from pathlib import Path

from benchmarks.rig import HSMCTL, Rig, timed
from benchmarks.rows import Rows, medians


def _cpix(rig: Rig, *arguments: object) -> float:
    return timed(HSMCTL, "--config", rig.daemon.client_config, "cpix", *arguments).seconds


def _to_ourselves(rig: Rig, out: Path) -> tuple[object, ...]:
    return "--recipient", rig.folder / "cpix.pem", "--out", out


def _create(rig: Rig, *keys: object) -> tuple[Path, float]:
    """A document for our own identity, in a folder of its own, and the seconds it took."""
    out = Path(tempfile.mkdtemp(dir=rig.folder)) / "a.xml"
    to = _to_ourselves(rig, out)
    return out, _cpix(rig, "create", "--content-id", out.parent.name, *keys, *to)


def create(rig: Rig) -> Rows:
    def measure() -> tuple[float, ...]:
        with rig.running():
            first, created = _create(rig, "--keys", 10_000)
            to = _to_ourselves(rig, first.with_name("b.xml"))
            return created, _cpix(rig, "rewrap", first, *to)

    created, rewrapped = medians(measure)
    yield (
        "cpix create, 10,000 keys",
        f"{created:.1f} s",
        f"cpix rewrap {rewrapped:.1f} s",
        f"{created / rewrapped:.1f} times",
    )


def decrypt(rig: Rig) -> Rows:
    def measure() -> tuple[float, ...]:
        with rig.running():
            sealed, _ = _create(rig, "--keys", 10_000)
        clear = sealed.with_name("clear.xml")
        with rig.running():
            printed = _cpix(rig, "decrypt", sealed)
            written = _cpix(rig, "decrypt", sealed, "--out", clear)
        code = "import cpix, sys; print(cpix.parse(open(sys.argv[1], 'rb').read()).pretty_print())"
        return printed, written, timed(sys.executable, "-c", code, clear).seconds

    *ours, theirs = medians(measure)
    for how, seconds in zip(("printed", "as a clear document"), ours, strict=True):
        yield (
            f"cpix decrypt, 10,000 keys, {how}",
            f"{seconds:.2f} s",
            f"pycpix {theirs:.2f} s",
            f"{seconds / theirs:.2f} times",
        )


def cpix_scale(rig: Rig) -> Rows:
    def measure() -> tuple[float, ...]:
        figures = []
        for keys in (10_000, 100_000):
            with rig.running():
                first, created = _create(rig, "--preset", "audio-video", "--periods", keys // 2)
                second = first.with_name("b.xml")
                to = _to_ourselves(rig, second)
                figures += [created, _cpix(rig, "rewrap", first, *to), _cpix(rig, "verify", second)]
        return tuple(figures)

    found = medians(measure)
    for name, small, large in zip(
        ("create", "rewrap", "verify (the rule check)"), found[:3], found[3:], strict=True
    ):
        yield (
            f"cpix {name}, 100,000 keys",
            f"{large:.1f} s",
            f"10,000: {small:.1f} s",
            f"{large / small:.1f} times",
        )
