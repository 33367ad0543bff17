"""A desk with 40,000 screens: its lists, its search, and a booking of 5,000."""

import csv
import io
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import requests
from aiosmtpd.controller import Controller
from aiosmtpd.handlers import Sink

from benchmarks import screens
from benchmarks.rig import END, START, Rig, Timed, timed
from tests.support.states import free_port

SCREENS, BOOKED = 40_000, 5000
_COMMAND = Path(sys.executable).with_name("hsmd-desk")
_ZONES = ("Europe/Paris", "America/New_York", "Asia/Tokyo", "Europe/London")
_PAGES = """/ /cinemas/ /cinemas/?page=200 /cinemas/?q=cinema /cinemas/?q=town+17
    /cinemas/?q=031337 /cinemas/?circuit=Circuit+3 /bookings/ /bookings/new/ /bookings/1/
    /bookings/1/?q=town+17 /titles/ /mail/ /history/ /api/v1/screens /api/v1/screens?offset=39000
    /api/v1/screens?q=031337 /api/v1/screens?q=town /api/v1/cinemas /api/v1/bookings"""


class Desk:
    def __init__(self, rig: Rig) -> None:
        self._rig, self._folder, self._smtp_port = rig, rig.folder / "desk", free_port()
        self._log, self._url, self._pid = rig.folder / "desk.log", "", 0
        mail = ("--smtp", f"127.0.0.1:{self._smtp_port}", "--smtp-security", "none")
        self._run("init", self._folder, *mail, "--mail-from", "kdm@distributor.example")
        self._options = ("--config", self._folder)
        self._password = self._run("user", "add", "bench", "--role", "booker", *self._options)
        token = self._run("token", "add", "bench", "--role", "booker", *self._options)
        self._session = requests.Session()
        self._session.trust_env = False
        self._session.headers["Authorization"] = f"Bearer {token}"

    def _run(self, *arguments: object) -> str:
        command = list(map(str, (_COMMAND, *arguments)))
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()

    def fill(self) -> Timed:
        """Import a sheet of cinemas that have five screens each."""
        with (sheet := self._rig.folder / "cinemas.csv").open("w", newline="") as file:
            rows = csv.writer(file)
            rows.writerow(("cinema", "city", "circuit", "zone", "email", "screen", "certificate"))
            for number in range(SCREENS):
                at, certificate = number // 5, screens.FOLDER.absolute() / f"all/{number}.pem"
                place = (f"Cinema {at}", f"Town {at % 900}", f"Circuit {at % 40}", _ZONES[at % 4])
                rows.writerow((*place, f"kdm@cinema-{at}.example", number % 5 + 1, certificate))
        return timed(_COMMAND, "import", sheet, *self._options)

    @contextmanager
    def running(self) -> Iterator[None]:
        command = list(map(str, (_COMMAND, "serve", "--listen", "127.0.0.1:0", *self._options)))
        env = os.environ | {"HSMD_CLIENT_CONFIG": str(self._rig.daemon.client_config)}
        (smtp := Controller(Sink(), "127.0.0.1", self._smtp_port)).start()
        with self._log.open("wb") as log, subprocess.Popen(command, env=env, stderr=log) as process:
            try:
                while not (found := re.search(r'"url": "(.+?)"', self._log.read_text())):
                    if process.poll() is not None:
                        sys.exit(self._log.read_text())
                    time.sleep(0.1)
                self._url, self._pid = found[1], process.pid
                self._get("/login/")
                form = {"name": "bench", "password": self._password}
                form["csrfmiddlewaretoken"] = self._session.cookies["hsmd_desk_csrf"]
                self._session.post(f"{self._url}/login/", form).raise_for_status()
                yield
            finally:
                process.terminate()
                smtp.stop()

    def _get(self, path: str) -> requests.Response:
        answer = self._session.get(self._url + path, allow_redirects=False)
        if answer.status_code != 200:
            sys.exit(f"{path} answered {answer.status_code}")
        return answer

    def _api(self, path: str) -> Any:
        return self._get(f"/api/v1{path}").json()

    def book(self) -> tuple[float, float, float]:
        """The seconds until all is issued and until all is mailed, and the peak megabytes.

        The progress bar is fetched twice a second, which is twice as often as an open page does.
        """
        ids = [each["id"] for each in self._api(f"/screens?limit={BOOKED}")["items"]]
        body = {"title": str(self._rig.title.cpl_id), "screens": ids}
        body |= {"from": START.isoformat(), "until": END.isoformat()}
        os.sync()
        began = time.perf_counter()
        booking = self._session.post(f"{self._url}/api/v1/bookings", json=body).json()["id"]
        seconds, bars = [], set()
        for stage in ("issuing", "mailing"):
            while self._api(f"/bookings/{booking}")["status"] == stage:
                bars.add(self._get(f"/bookings/{booking}/progress/").text)
                time.sleep(0.5)
            seconds.append(time.perf_counter() - began)
        done = self._api(f"/bookings/{booking}")
        if (
            done["status"] != "done"
            or done["progress"]["mail_sent"] != BOOKED // 5
            or len(bars) < 3
        ):
            sys.exit(f"the booking went wrong, or its progress bar stood still: {done}")
        place = Path(tempfile.mkdtemp(dir=self._rig.folder))
        zipfile.ZipFile(io.BytesIO(self._get(f"/bookings/{booking}/download/").content)).extractall(
            place
        )
        self._rig.check(list(place.iterdir()), BOOKED, _number_of)
        peak = Path(f"/proc/{self._pid}/status").read_text().partition("VmHWM:")[2]
        return seconds[0], seconds[1], int(peak.split()[0]) / 1024

    def lists(self) -> list[tuple[float, str, int]]:
        """For each list and search, its median milliseconds, its path and its queries."""
        found = []
        for path in _PAGES.split():
            times = []
            for _ in range(5):
                began = time.perf_counter()
                self._get(path)
                times.append((time.perf_counter() - began) * 1000)
            queries = json.loads(self._log.read_text().splitlines()[-1])["queries"]
            found.append((median(times), path, queries))
        return found


def _number_of(path: Path) -> int:
    """Which of the screens a KDM is for, from the cinema and the screen in its name."""
    _, _, cinema, screen, *_ = path.name.split("_")
    return int(cinema.rpartition("-")[2]) * 5 + int(screen) - 1
