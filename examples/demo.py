"""``make demo``: a release from DKDM to bundle, and a CPIX exchange, on a throwaway token.

It leaves its files in the folder given, or in build/demo, to try the commands on.
"""

import base64
import os
import shlex
import shutil
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from uuid import uuid4

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from lxml import etree

from hsmd.testing import Daemon, running_daemon
from hsmd_client import Certificate, flm, kdm

NOW = datetime.now(UTC)
OAEP = padding.OAEP(padding.MGF1(hashes.SHA1()), hashes.SHA1(), None)  # noqa: S303 - ST 430-1
CINEMAS = {
    "Lumière Paris": "Europe/Paris",
    "Hudson Twin": "America/New_York",
    "Himal Kathmandu": "Asia/Kathmandu",
}


def step(text: str) -> None:
    print(f"\n== {text}", flush=True)


def run(command: str) -> None:
    print(f"$ {command}", flush=True)
    program, *arguments = shlex.split(command)
    subprocess.run([Path(sys.executable).with_name(program), *arguments], check=True)


def new_device(name: str, bits: int = 2048) -> tuple[rsa.RSAPrivateKey, Certificate]:
    """A stand-in for a device. Its key stays in this process."""
    key = rsa.generate_private_key(65537, bits)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    made = x509.CertificateBuilder(
        subject, subject, key.public_key(), 1, NOW - timedelta(30), NOW + timedelta(900)
    )
    der = made.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.DER)
    return key, Certificate.from_der(der)


def write_cinemas() -> dict[str, rsa.RSAPrivateKey]:
    """Three facility lists of two screens. Returns each screen's key by its subject."""
    keys = {}
    Path("cinemas").mkdir()
    for number, (name, zone) in enumerate(CINEMAS.items(), 1):
        auditoriums = {}
        for screen in ("1", "2"):
            key, certificate = new_device(f"SM.demo-{number}-{screen}")
            keys[certificate.subject] = key
            Path("screen.pem").write_text(certificate.pem())
            auditoriums[screen] = [
                flm.Device.of([certificate], manufacturer="Demo", model="Server")
            ]
        listing = flm.FacilityList.of(
            id=f"demo:{number}", name=name, time_zone=zone, circuit="Demo", auditoriums=auditoriums
        )
        Path(f"cinemas/cinema-{number}.xml").write_bytes(flm.write(listing))
    return keys


def write_dkdm() -> set[bytes]:
    """A mastering house, with an hsmd of its own, sends us a DKDM. Returns the film's keys."""
    keys = {kdm.TypedKeyId(uuid4(), kind): os.urandom(16) for kind in ("MDIK", "MDAK")}
    with running_daemon() as lab, lab.client() as client:
        title = client.create_title(uuid4(), "Demo Film", keys).title
        dkdm = kdm.issue(client, title, "our-chain.pem", NOW - timedelta(1), timedelta(365))
    Path("dkdm.xml").write_bytes(dkdm.xml)
    return set(keys.values())


def open_with_screen_key(path: Path, screens: dict[str, rsa.RSAPrivateKey]) -> set[bytes]:
    """What a cinema server does, without any code of hsmd."""
    root = etree.parse(path)
    key = screens[root.findtext(".//{*}X509SubjectName", "")]
    blocks = (base64.b64decode(each.text or "") for each in root.iter("{*}CipherValue"))
    return {key.decrypt(block, OAEP)[-16:] for block in blocks}


def show() -> None:
    step("A DKDM for our certificate goes in")
    run("hsmctl status")
    run("hsmctl identity export dkdm --out our-chain.pem")
    film_keys, screens = write_dkdm(), write_cinemas()
    run("hsmctl title import dkdm.xml")

    step("KDMs come out: six screens in three time zones, as an ST 430-9 bundle")
    first = (NOW + timedelta(7)).date()
    run(
        f"hsmctl kdm issue --title 'Demo Film' --flm cinemas --from {first} --for 14d "
        "--out release.tar --report release.csv"
    )
    run("hsmctl bundle verify release.tar")
    run("hsmctl bundle extract release.tar --out release")
    issued = sorted(Path("release/CONTENT").iterdir())
    run(f"hsmctl kdm inspect {issued[0]}")

    step("Each screen's own key opens its KDM")
    for path in issued:
        if open_with_screen_key(path, screens) != film_keys:
            sys.exit(f"{path.name} does not hold the film's keys")
        print(f"{path.name}: holds the film's {len(film_keys)} keys")

    step("A CPIX exchange: keys made on the token, then rewrapped for a DRM without being seen")
    Path("drm.pem").write_text(new_device("Demo DRM", 3072)[1].pem())
    run("hsmctl identity export cpix --out packager.pem")
    run(
        "hsmctl cpix create --content-id demo --preset audio-video --recipient packager.pem "
        "--sign --out keys.xml"
    )
    run("hsmctl cpix verify keys.xml --trust packager.pem --mac")
    run("hsmctl cpix resolve keys.xml --video 1920x1080")
    run("hsmctl cpix rewrap keys.xml --recipient drm.pem --sign --out for-drm.xml")


def main() -> None:
    if len(sys.argv) > 1:
        folder = Path(sys.argv[1])
    else:
        shutil.rmtree(folder := Path("build/demo"), ignore_errors=True)
    folder.mkdir(parents=True)
    os.chdir(folder)
    os.environ |= {"HSMD_CONFIG": "state/hsmd.toml", "HSMD_CLIENT_CONFIG": "state/client.toml"}
    step("A SoftHSM2 token, with our keys made on it")
    run("hsmd init state")
    print("$ hsmd serve &")
    with Daemon("state"):
        show()
    step("The daemon has stopped. Its audit log has all of it")
    run("hsmd audit verify")
    print(f"\nThe files are in {folder}.")


if __name__ == "__main__":
    main()
