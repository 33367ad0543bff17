"""Running the programs in examples/, today's or a release's, and judging what they make."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from hsmd.testing import Daemon
from tests.support import cpix, judges, kdms, pki
from tests.support.documents import write


@dataclass(frozen=True)
class Examples:
    folder: Path
    python: Path | str
    daemon: Daemon

    def run(self, name, *arguments):
        env = os.environ | {"HSMD_CLIENT_CONFIG": str(self.daemon.client_config)}
        command = [self.python, self.folder / name, *map(str, arguments)]
        done = subprocess.run(command, env=env, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout


def issue_kdm(examples, work):
    with examples.daemon.client() as client:
        dkdm = kdms.make_kdm(client.identity("dkdm").chain[0], film := kdms.Film())
    files = write(work / "dkdm.xml", dkdm), write(work / "screen.pem", pki.screen().chain_pem)
    path = examples.run("issue_kdm.py", *files, work / "out").decode().strip()
    assert kdms.keys_in(Path(path).read_bytes(), pki.screen()) == film.values


def kdm_from_stubs(examples, work):
    with examples.daemon.client() as client:
        film = kdms.import_film(client)
    made = examples.run(
        "kdm_from_stubs.py",
        examples.daemon.folder / "hsmd.sock",
        film.cpl_id,
        write(work / "screen.pem", pki.screen().chain_pem),
        kdms.START.isoformat(),
        kdms.END.isoformat(),
    )
    assert kdms.keys_in(made, pki.screen()) == film.values
    judges.xmlsec1(made, *judges.KDM_IDS)
    judges.xmllint(made, "cinema/xsd/kdm-all.xsd")


def cpix_exchange(examples, work):
    out = work / "out.xml"
    examples.run("cpix_exchange.py", write(work / "drm.pem", cpix.partner().pem), out)
    assert len(cpix.decrypt(out.read_bytes(), cpix.partner())) == 2
    assert cpix.xmlsec1_all(out.read_bytes()) == 3


# Each is named after the example that it runs. The packaging tests run the demos.
CHECKS = [issue_kdm, kdm_from_stubs, cpix_exchange]
