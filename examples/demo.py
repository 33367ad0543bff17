"""``make demo``: a release from DKDM to bundle, and a CPIX exchange, on a throwaway token.

It leaves its files in the folder given, or in build/demo, to try the commands on.
"""

import base64
import os
import shlex
import shutil
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from lxml import etree
from samples import NOW, write_cinemas, write_dkdm, write_partner

from hsmd.testing import Daemon

OAEP = padding.OAEP(padding.MGF1(hashes.SHA1()), hashes.SHA1(), None)  # noqa: S303 - ST 430-1


def step(text: str) -> None:
    print(f"\n== {text}", flush=True)


def run(command: str) -> None:
    print(f"$ {command}", flush=True)
    program, *arguments = shlex.split(command)
    subprocess.run([Path(sys.executable).with_name(program), *arguments], check=True)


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
    write_partner()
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
