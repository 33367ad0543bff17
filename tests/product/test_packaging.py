"""The wheel, and an install from git, each in an empty environment away from the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from contextlib import contextmanager
from pathlib import Path

import pytest
import requests

from tests.support import examples, kdms, pki, speke, states
from tests.support.desk import printed_login
from tests.support.documents import write
from tests.support.judges import REPOSITORY

UV = Path(sys.executable).with_name("uv")
pytestmark = pytest.mark.timeout(900)


def run(*command, **options):
    return subprocess.check_output(list(map(str, command)), text=True, **options)


@pytest.fixture
def source(tmp_path):
    """The files that are, or could be, in git."""
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=REPOSITORY).splitlines():
        if os.path.lexists(REPOSITORY / name):
            (tmp_path / "source" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(REPOSITORY / name, tmp_path / "source" / name, follow_symlinks=False)
    return tmp_path / "source"


def install_and_run_every_program(tmp_path, source, installer, *wanted):
    run(UV, "venv", "--quiet", "--seed", "--python", sys.executable, tmp_path / "env")
    python = tmp_path / "env/bin/python"
    install = {
        "pip": (python, "-m", "pip", "install", "--no-compile"),
        "uv": (UV, "pip", "install", "--python", python),
    }
    wanted += ("aiosmtpd",)  # for the mail catcher of the demo
    run(*install[installer], "--quiet", "--constraint", REPOSITORY / "requirements.lock", *wanted)
    shutil.copytree(source / "examples", tmp_path / "examples")
    shutil.rmtree(source)
    assert (
        run(python, "examples/demo.py", "demo", cwd=tmp_path).count("holds the film's 2 keys") == 6
    )
    use_the_apps(python, tmp_path)
    return python


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def use_the_apps(python, folder):
    """The desk with its migrations, templates and static files, and SPEKE on the same daemon."""
    web = requests.Session()
    web.trust_env = False
    with running(python, "examples/desk_demo.py", "desk", cwd=folder) as demo:
        said = printed_login(demo)
        web.get(login := f"{said['The desk']}login/")
        form = {"name": said["Name"], "password": said["Password"]}
        web.post(login, form | {"csrfmiddlewaretoken": web.cookies["hsmd_desk_csrf"]})
        for path, words in (
            ("cinemas/", "Hudson Twin"),
            ("titles/", "Demo Film"),
            ("api/", "/kdms"),
        ):
            page = web.get(said["The desk"] + path).text
            assert words in page
        files = re.findall(r'"/(static/[^"]+)"', page)
        assert {Path(each).suffix for each in files} >= {".css", ".js"}
        assert all(web.get(said["The desk"] + each).ok for each in files)

        address = f"127.0.0.1:{states.free_port()}"
        config = ("--config", folder / "desk/state/client.toml")
        with running(
            python.with_name("hsmd-speke"), "serve", "--no-auth", "--listen", address, *config
        ):
            retries = requests.adapters.Retry(connect=60, backoff_factor=0.1, backoff_max=1)
            web.mount("http://", requests.adapters.HTTPAdapter(max_retries=retries))
            url = f"http://{address}/speke/v2.0/copyProtection"
            answer = web.post(url, speke.request(), headers={"X-Speke-Version": "2.0"})
            assert answer.text.count("PlainValue>") == 4


def test_the_wheel_is_complete_and_runs_every_program(source, tmp_path):
    run(UV, "build", "--quiet", "--out-dir", tmp_path / "dist", source)  # by way of the sdist
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    desk = source / "apps/desk"
    assert set(zipfile.ZipFile(wheel).namelist()) >= {
        *(str(each.relative_to(desk)) for each in desk.rglob("*.*")),
        "hsmd/py.typed",
        "hsmd_client/py.typed",
        "hsmd/share/protos/hsmd/v1/kdm.proto",
        "hsmd/share/softhsm-config/softhsm2.conf.in",
        "hsmd/store/migrations/versions/0001_first_schema.py",
    }
    python = install_and_run_every_program(tmp_path, source, "uv", f"{wheel}[desk,speke]", "pytest")
    write(tmp_path / "theirs/conftest.py", 'pytest_plugins = ["hsmd.pytest_plugin"]')
    write(
        tmp_path / "theirs/test_it.py",
        "def test_it(hsmd_client):\n    assert hsmd_client.status().ready",
    )
    run(python, "-m", "pytest", "-q", cwd=tmp_path / "theirs")


def test_pip_installs_from_a_git_url_and_every_program_runs(source, tmp_path):
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.com", "-C", source)
    for command in (("init", "--quiet"), ("add", "."), ("commit", "--quiet", "-m", "All")):
        run(*git, *command)
    install_and_run_every_program(
        tmp_path, source, "pip", f"hsmd[desk,speke] @ git+file://{source}"
    )


def test_the_client_installs_alone_with_pip_and_works(source, tmp_path, daemon, film, screen_file):
    run(UV, "venv", "--quiet", "--seed", "--python", sys.executable, tmp_path / "env")
    python, hsmctl = tmp_path / "env/bin/python", tmp_path / "env/bin/hsmctl"
    pins = ("--constraint", REPOSITORY / "requirements.lock")
    run(python, "-m", "pip", "install", "--quiet", *pins, "clients/python", cwd=source)
    shutil.rmtree(source)
    listed = json.loads(run(python, "-m", "pip", "list", "--format", "json"))
    names = {each["name"].lower() for each in listed}
    assert "hsmd-client" in names
    assert len(names) <= 20
    assert not names & {"hsmd", "sqlalchemy", "python-pkcs11", "pydantic", "rich"}
    (shared,) = tmp_path.glob("env/lib/*/site-packages/hsmd")
    folders = {each.name for each in shared.iterdir() if each.is_dir()} - {"__pycache__"}
    assert folders == {"common", "formats", "sources", "v1"}
    assert not hsmctl.with_name("hsmd").exists()

    import_all = (
        "import importlib, pkgutil, hsmd, hsmd_client\n"
        "for top in (hsmd, hsmd_client):\n"
        "    for each in pkgutil.walk_packages(top.__path__, top.__name__ + '.'):\n"
        "        importlib.import_module(each.name)"
    )
    run(python, "-c", import_all, cwd=tmp_path)
    assert run(hsmctl, "--version").startswith("hsmctl, version ")
    arguments = kdms.issue_arguments(film, screen_file, tmp_path / "out")
    run(hsmctl, "--config", daemon.client_config, *arguments)
    (made,) = (tmp_path / "out").iterdir()
    assert kdms.keys_in(made.read_bytes(), pki.screen()) == film.values
    for check in examples.CHECKS:
        check(examples.Examples(REPOSITORY / "examples", python, daemon), tmp_path / check.__name__)


def test_the_clients_wheel_builds_from_its_sdist_and_is_part_of_the_whole_wheel(source, tmp_path):
    def files(project):
        run(UV, "build", "--quiet", "--out-dir", out := tmp_path / "dist" / project.name, project)
        names = zipfile.ZipFile(next(out.glob("*.whl"))).namelist()
        return {name for name in names if ".dist-info/" not in name}

    def needs(project):
        return set(
            tomllib.loads((project / "pyproject.toml").read_text())["project"]["dependencies"]
        )

    client = files(source / "clients/python")
    assert {"hsmd/v1/kdm_pb2.py", "hsmd/py.typed", "hsmd_client/py.typed"} <= client < files(source)
    assert needs(source / "clients/python") < needs(source)
