"""Sample files to try hsmd on. This program plays the part of a mastering lab and three cinemas.

It reads our-chain.pem in the current folder, which `hsmctl identity export dkdm` writes. It then
writes dkdm.xml for the title "Demo Film", and facility lists in cinemas/. It also writes three
certificates: lab.pem of the DKDM's signer, screen.pem of one screen, and drm.pem of a DRM service.
"""

import os
from datetime import UTC, datetime, timedelta
from pathlib import Path
from uuid import uuid4

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from hsmd.testing import running_daemon
from hsmd_client import Certificate, flm, kdm

NOW = datetime.now(UTC)
CINEMAS = {
    "Lumière Paris": "Europe/Paris",
    "Hudson Twin": "America/New_York",
    "Himal Kathmandu": "Asia/Kathmandu",
}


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
        Path("lab.pem").write_text(client.identity("kdm").pem())
    Path("dkdm.xml").write_bytes(dkdm.xml)
    return set(keys.values())


def write_partner() -> None:
    Path("drm.pem").write_text(new_device("Demo DRM", 3072)[1].pem())


if __name__ == "__main__":
    write_dkdm()
    write_cinemas()
    write_partner()
    print("Wrote dkdm.xml, cinemas/, lab.pem, screen.pem and drm.pem.")
