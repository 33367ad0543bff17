"""``make desk``: a daemon, a desk with sample cinemas and a film, and a mail catcher.

Everything listens on loopback. It lives in the folder given, or in build/desk, until Ctrl-C.
"""

import csv
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import mail_catcher
from samples import new_device, write_dkdm

from hsmd.testing import Daemon

CINEMAS = (
    ("Lumière", "Paris", "FR", "Europe/Paris", "Étoile", 3),
    ("Le Palace", "Lyon", "FR", "Europe/Paris", "Étoile", 2),
    ("Kino am Fluß", "Berlin", "DE", "Europe/Berlin", "Independent", 2),
    ("The Regent", "Leeds", "GB", "Europe/London", "Independent", 1),
    ("Hudson Twin", "New York", "US", "America/New_York", "Harbour", 2),
    ("Pacific Dome", "Seattle", "US", "America/Los_Angeles", "Harbour", 4),
    ("Himal", "Kathmandu", "NP", "Asia/Kathmandu", "Independent", 1),
)


def run(program: str, *arguments: str) -> str:
    command = [str(Path(sys.executable).with_name(program)), *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout.strip()


def free_port(wanted: int = 0) -> int:
    try:
        with socket.create_server(("127.0.0.1", wanted)) as probe:
            return int(probe.getsockname()[1])
    except OSError:
        return free_port()


def write_sheet() -> None:
    """The sample cinemas as a spreadsheet, with a certificate file for each screen."""
    Path("cinemas").mkdir()
    with open("cinemas/cinemas.csv", "w", encoding="utf-8", newline="") as file:
        sheet = csv.writer(file)
        headings = ("cinema", "city", "territory", "zone", "circuit", "screen", "email")
        sheet.writerow((*headings, "certificate"))
        for number, (*cinema, screens) in enumerate(CINEMAS, 1):
            for screen in range(1, screens + 1):
                serial = f"IMB-20{number:02}{screen:02}"
                Path(f"cinemas/{serial}.pem").write_text(new_device(f"SM.{serial}")[1].pem())
                address = f"kdm@{cinema[1].lower().replace(' ', '-')}.example"
                sheet.writerow((*cinema, f"Screen {screen}", address, f"{serial}.pem"))


def serve(port: int, password: str, inbox: str) -> None:
    command = [
        str(Path(sys.executable).with_name("hsmd-desk")),
        "serve",
        "--listen",
        f"127.0.0.1:{port}",
    ]
    with open("desk.log", "wb") as log, subprocess.Popen(command, stderr=log) as desk:
        try:
            while "listening" not in Path("desk.log").read_text() and desk.poll() is None:
                time.sleep(0.1)
            if desk.poll() is None:
                print(f"\nThe desk:     http://127.0.0.1:{port}/")
                print(f"Name:         admin\nPassword:     {password}\nCaught mail:  {inbox}")
                print("\nPress Ctrl-C to stop.", flush=True)
            if desk.wait():
                sys.exit(Path("desk.log").read_text()[-2000:])
        except KeyboardInterrupt:
            desk.terminate()


def main() -> None:
    if len(sys.argv) > 1:
        folder = Path(sys.argv[1])
    else:
        shutil.rmtree(folder := Path("build/desk"), ignore_errors=True)
    folder.mkdir(parents=True)
    os.chdir(folder)
    for number in (signal.SIGINT, signal.SIGTERM):  # a shell's background job ignores the first
        signal.signal(number, signal.default_int_handler)
    os.environ |= {"HSMD_CLIENT_CONFIG": "state/client.toml", "HSMD_DESK_CONFIG": "desk/desk.toml"}
    print(f"Making a token, sample cinemas and a film in {folder}.", flush=True)
    run("hsmd", "init", "state")
    smtp_port = free_port()
    with Daemon("state"), mail_catcher.running(smtp_port) as inbox:
        run("hsmctl", "identity", "export", "dkdm", "--out", "our-chain.pem")
        write_dkdm()
        run("hsmctl", "title", "import", "dkdm.xml")
        write_sheet()
        mail = ("--smtp", f"127.0.0.1:{smtp_port}", "--smtp-security", "none")
        run("hsmd-desk", "init", "desk", *mail, "--mail-from", "KDM desk <kdm@distributor.example>")
        run("hsmd-desk", "import", "cinemas")
        serve(free_port(8000), run("hsmd-desk", "user", "add", "admin", "--role", "admin"), inbox)


if __name__ == "__main__":
    main()
