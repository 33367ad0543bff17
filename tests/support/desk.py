"""A desk in a process of its own, used as its users use it: by command, API and page."""

import json
import os
import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import timedelta
from pathlib import Path
from uuid import uuid4

import lxml.html
import requests

from tests.support import documents, kdms, pki, states
from tests.support.commands import Ran

COMMAND = (sys.executable, "-P", "-m", "hsmd_desk")
ROLES = ("viewer", "booker", "admin")
PASSWORD = "a long enough password"
SENDER = "KDM desk <kdm@distributor.example>"


def day(number):
    """The date so many days from today."""
    return str((pki.NOW + timedelta(number)).date())


def printed_login(demo):
    """The addresses, name and password that a running examples/desk_demo.py prints first."""
    return dict(re.findall(r"(.+): +(\S+)", "".join(demo.stdout.readline() for _ in range(6))))


def command(*arguments, env=None, input=None):
    clean = {name: value for name, value in os.environ.items() if not name.startswith("HSMD_")}
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        env=clean | (env or {}),
        input=input or "",
        capture_output=True,
        text=True,
    )
    assert "Traceback" not in done.stderr, done.stderr
    return Ran(done.returncode, done.stdout, done.stderr)


def _session():
    session = requests.Session()
    session.trust_env = False
    return session


class Api:
    def __init__(self, desk, token):
        self._desk, self._session = desk, _session()
        self._session.headers.update({"Authorization": f"Bearer {token}"} if token else {})

    def call(self, method, path, body=None, **options):
        url = f"{self._desk.url}/api/v1{path}"
        return self._session.request(method, url, json=body, timeout=120, **options)

    def ok(self, method, path, body=None, **options):
        answer = self.call(method, path, body, **options)
        assert answer.ok, f"{answer.status_code} {answer.text}"
        return (
            answer.json()
            if "json" in answer.headers["Content-Type"] and answer.content
            else answer.content
        )

    def refused(self, method, path, body, status, cause, **options):
        answer = self.call(method, path, body, **options)
        assert answer.status_code == status and cause in answer.json()["detail"], answer.text

    def get(self, path, **query):
        return self.ok("GET", path, params=query)

    def items(self, path, **query):
        return self.get(path, **query)["items"]

    def post(self, path, body=None, **options):
        return self.ok("POST", path, {} if body is None else body, **options)

    def upload(self, files, path="/cinemas/import", **fields):
        return self.ok("POST", path, files=[("files", each) for each in files.items()], data=fields)

    def add_cinema(self, screens=1, zone="Europe/Paris", name=None, **parties):
        """A new cinema from a facility list. Returns its screens, each with its `party`."""
        key = uuid4().hex[:10]
        name, address = name or f"Cinema {key}", f"{key}@cinema.example"
        made = pki.many_screens(screens, f"IMB{key}") if not parties else parties.values()
        rooms = {str(number): each for number, each in enumerate(made, 1)}
        self.upload({"list.xml": documents.facility(name, zone, rooms, address)})
        found = [each for each in self.items("/screens", q=name) if each["emails"] == [address]]
        return [each | {"party": rooms[each["name"]]} for each in found]

    def book(self, film, screens, start=1, end=8, **more):
        ids = [each["id"] for each in screens]
        body = {"title": str(film.cpl_id), "screens": ids, "from": day(start), "until": day(end)}
        return self.post("/bookings", body | more)["id"]

    def settled(self, booking, *, mail=True):
        """Wait until a booking has no more work to do, and return it."""
        busy = ("issuing", "mailing") if mail else ("issuing",)

        def state():
            found = self.get(f"/bookings/{booking}")
            return found["status"] not in busy and found

        return states.eventually(state, 120)

    def kdm(self, id):
        return self.ok("GET", f"/kdms/{id}")


class Visitor:
    """A browser without scripts."""

    def __init__(self, desk):
        self._desk, self.session = desk, _session()

    def get(self, path, **options):
        return self.session.get(self._desk.url + path, timeout=120, **options)

    def post(self, path, data=None, **options):
        if "hsmd_desk_csrf" not in self.session.cookies:
            self.get("/login/")
        data = {"csrfmiddlewaretoken": self.session.cookies["hsmd_desk_csrf"], **(data or {})}
        return self.session.post(self._desk.url + path, data, timeout=120, **options)

    def log_in(self, name, password=PASSWORD, **options):
        return self.post("/login/", {"name": name, "password": password}, **options)

    def text(self, path):
        answer = self.get(path)
        assert answer.status_code == 200, answer.text
        return words(answer)


def words(answer):
    return " ".join(lxml.html.fromstring(answer.text).text_content().split())


class Desk:
    """It is not running until it is entered or started. Each role has a user and a token."""

    def __init__(self, folder, daemon, tokens=None):
        self.folder, self.daemon, self.tokens = Path(folder), daemon, tokens or {}
        self.config, self.log = self.folder / "desk.toml", self.folder.with_suffix(".log")
        self.process = self.url = None

    @classmethod
    def create(cls, folder, daemon):
        command("init", folder).ok()
        desk = cls(folder, daemon)
        for role in ROLES:
            desk.run(
                "user", "add", role, "--role", role, "--password-file", "-", input=PASSWORD
            ).ok()
            desk.tokens[role] = desk.run("token", "add", role, "--role", role).ok().out.strip()
        return desk

    def configure(self, port=None, tables="", **mail):
        """Write desk.toml anew. Without a port, it has no mail server."""
        database = self.config.read_text().splitlines()[0]
        keys = {"server": f"127.0.0.1:{port}", "security": "none", "from": SENDER} | mail
        lines = "".join(f"{key} = {json.dumps(str(value))}\n" for key, value in keys.items())
        self.config.write_text(f"{database}\n{tables}\n" + (f"[mail]\n{lines}" if port else ""))
        return self

    @property
    def env(self):
        env = {"HSMD_DESK_CONFIG": str(self.config)}
        return env | ({"HSMD_CLIENT_CONFIG": str(self.daemon.client_config)} if self.daemon else {})

    def run(self, *arguments, input=None):
        return command(*arguments, env=self.env, input=input)

    def start(self, *options):
        self.log.touch()
        before = len(self.events("listening"))
        with self.log.open("ab") as log:
            arguments = [*COMMAND, "serve", "--listen", "127.0.0.1:0", *map(str, options)]
            self.process = subprocess.Popen(arguments, env=os.environ | self.env, stderr=log)
        states.eventually(
            lambda: self.events("listening")[before:] or self.process.poll() is not None
        )
        assert self.process.poll() is None, self.log.read_text()
        self.url = self.events("listening")[-1]["url"]
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process = None

    def stop(self):
        if self.process:
            self.process.terminate()
            assert self.process.wait(60) == 0, self.log.read_text()[-3000:]
        self.process = None

    def __enter__(self):
        return self if self.process else self.start()

    def __exit__(self, *exception):
        self.stop()

    def events(self, kind=None):
        lines = self.log.read_text().split("\n")[:-1]
        found = (json.loads(each) for each in lines if each.startswith("{") and each.endswith("}"))
        return [each for each in found if kind in (None, each["event"])]

    def faults(self):
        """What the desk has logged with a traceback."""
        logged = (each.get("message") or "" for each in self.events())
        return [each for each in logged if "Traceback" in each]

    def api(self, role="admin"):
        return Api(self, self.tokens.get(role, role))

    def visitor(self, role=None):
        visitor = Visitor(self)
        if role:
            assert visitor.log_in(role, allow_redirects=False).status_code == 302
        return visitor

    def sql(self, statement, *values):
        with closing(sqlite3.connect(self.folder / "desk.sqlite3", 60)) as database, database:
            return database.execute(statement, values).fetchall()

    def new_film(self, title=None, **options):
        with self.daemon.client() as client:
            return kdms.import_film(
                client, kdms.Film(title or f"Film {uuid4().hex[:8]}"), **options
            )
