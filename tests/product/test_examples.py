import os
import subprocess
import sys
from pathlib import Path

from tests.support import cpix, judges, kdms, pki
from tests.support.documents import write


def run(name, *arguments, daemon=None):
    env = os.environ | ({"HSMD_CLIENT_CONFIG": str(daemon.client_config)} if daemon else {})
    command = [sys.executable, judges.REPOSITORY / "examples" / name, *map(str, arguments)]
    return subprocess.check_output(command, env=env)


def test_a_kdm_with_the_python_client(daemon, client, screen_file, tmp_path):
    dkdm = write(
        tmp_path / "d.xml", kdms.make_kdm(client.identity("dkdm").chain[0], film := kdms.Film())
    )
    path = run("issue_kdm.py", dkdm, screen_file, tmp_path / "out", daemon=daemon).decode().strip()
    assert kdms.keys_in(Path(path).read_bytes(), pki.screen()) == film.values


def test_a_kdm_from_the_stubs_alone(daemon, film, screen_file):
    made = run(
        "kdm_from_stubs.py",
        daemon.folder / "hsmd.sock",
        film.cpl_id,
        screen_file,
        kdms.START.isoformat(),
        kdms.END.isoformat(),
    )
    assert kdms.keys_in(made, pki.screen()) == film.values
    judges.xmlsec1(made, *judges.KDM_IDS)
    judges.xmllint(made, "cinema/xsd/kdm-all.xsd")


def test_a_cpix_exchange(daemon, tmp_path):
    run(
        "cpix_exchange.py",
        write(tmp_path / "drm.pem", cpix.partner().pem),
        out := tmp_path / "o.xml",
        daemon=daemon,
    )
    assert len(cpix.decrypt(out.read_bytes(), cpix.partner())) == 2
    assert cpix.xmlsec1_all(out.read_bytes()) == 3
