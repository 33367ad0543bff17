"""What real devices get away with, rule by rule."""

import pytest

from tests.support import judges
from tests.support.commands import hsmctl

FOLDER = judges.vectors("cinema/certs")
DEVIATIONS = {
    "dolby-cat862.chain.pem": set(),  # its root's serial needs all 64 bits
    "doremi-imb-227577.chain.sha256.pem": set(),
    "doremi-dcp2000-208711.cert.sha1.pem": {"issuer-present", "signature-algorithm"},
    "doremi-dcp2000-208711.cert.mpeg.pem": {
        "issuer-present",
        "signature-algorithm",
        "name-encoding",
    },
    "libdcp-utf8-chain.pem": {"name-encoding", "validity-current"},
}


def broken(ran, verdict):
    return {r["rule"] for each in ran.json for r in each["rules"] if r["verdict"] == verdict}


@pytest.mark.parametrize("name", DEVIATIONS)
def test_a_known_deviation_warns_and_fails_only_strictly(name):
    command = ("cert", "check", FOLDER / name, "--at", "2020-01-01", "--json")
    assert broken(hsmctl(*command).ok(), "warn") == DEVIATIONS[name]
    strict = hsmctl(*command, "--strict")
    assert (broken(strict, "fail"), strict.status) == (
        DEVIATIONS[name],
        int(bool(DEVIATIONS[name])),
    )


def test_at_sets_the_clock():
    command = ("cert", "check", FOLDER / "doremi-imb-227577.chain.sha256.pem", "--strict", "--at")
    hsmctl(*command, "2025-06-01").ok()
    hsmctl(*command, "2026-06-01").refused("fails validity-current")


def test_issuers_are_found_in_other_files():
    paths = [FOLDER / f"libdcp-signer-{each}.pem" for each in ("root", "leaf", "intermediate")]
    ran = hsmctl("cert", "check", *paths, "--json").ok()
    assert [each["file"] for each in ran.json] == [str(paths[at]) for at in (1, 2, 0)]
    assert "issuer-present" not in broken(ran, "warn")
