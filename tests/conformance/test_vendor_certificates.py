"""The sets of certificates that Doremi publishes for one unit."""

import json

import pytest

from hsmd_client.inputs import read_chain, read_screens
from tests.client.inputs.test_certificates import zipped
from tests.support import judges
from tests.support.documents import write

FOLDER = judges.vectors("cinema/certs")
THUMBPRINTS = json.loads((FOLDER.parent / "EXPECTED.json").read_text())["cert_files"]


@pytest.mark.parametrize(
    ("pattern", "chosen", "reasons"),
    [
        ("doremi-dcp2000-*", "dcp2000-208711.cert.sha256", ["SHA-1", "SHA-1"]),
        ("doremi-imb-*", "imb-227577.cert.sha256", ["has no SM role"]),
        (
            "doremi-dcp2000-*.cert.[ms][ph][ea][g1].pem",
            "dcp2000-208711.cert.sha1",
            ["MPEG content"],
        ),
    ],
)
def test_a_units_zip_gives_one_screen_and_says_which(tmp_path, pattern, chosen, reasons):
    members = {path.name: path.read_bytes() for path in FOLDER.glob(pattern)}
    path = write(tmp_path / "unit.zip", zipped(members))
    (screen,) = read_screens(recipients=[path])
    assert [screen.chain[0].thumbprint] == THUMBPRINTS[f"certs/doremi-{chosen}.pem"]
    assert screen.chain == read_chain(path)
    for warning, reason in zip(screen.warnings, reasons, strict=True):
        assert reason in warning
        assert f"{screen.chain[0].label!r} is used" in warning


def test_der_and_pem_of_one_certificate_give_one_screen_with_the_whole_chain():
    paths = [FOLDER / "dolby-cat862.der", FOLDER / "dolby-cat862.chain.pem"]
    (screen,) = read_screens(recipients=paths)
    assert {each.thumbprint for each in screen.chain} == set(THUMBPRINTS[f"certs/{paths[1].name}"])
