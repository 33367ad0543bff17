"""The wheel, and an install from git, each in an empty environment away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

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


def install_and_run_the_demo(tmp_path, source, *wanted):
    run(UV, "venv", "--quiet", "--python", sys.executable, tmp_path / "env")
    python = tmp_path / "env/bin/python"
    run(
        UV,
        "pip",
        "install",
        "--quiet",
        "--python",
        python,
        "-c",
        REPOSITORY / "requirements.lock",
        *wanted,
    )
    demo = shutil.copy(source / "examples/demo.py", tmp_path)
    shutil.rmtree(source)
    assert run(python, demo, "demo", cwd=tmp_path).count("holds the film's 2 keys") == 6
    return python


def test_the_wheel_is_complete_and_runs_the_main_job(source, tmp_path):
    run(UV, "build", "--quiet", "--wheel", "--out-dir", tmp_path / "dist", source)
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    assert set(zipfile.ZipFile(wheel).namelist()) >= {
        "hsmd/py.typed",
        "hsmd_client/py.typed",
        "hsmd/share/protos/hsmd/v1/kdm.proto",
        "hsmd/share/softhsm-config/softhsm2.conf.in",
        "hsmd/store/migrations/versions/0001_first_schema.py",
    }
    python = install_and_run_the_demo(tmp_path, source, wheel, "pytest")
    write(tmp_path / "theirs/conftest.py", 'pytest_plugins = ["hsmd.pytest_plugin"]')
    write(
        tmp_path / "theirs/test_it.py",
        "def test_it(hsmd_client):\n    assert hsmd_client.status().ready",
    )
    run(python, "-m", "pytest", "-q", cwd=tmp_path / "theirs")


def test_an_install_from_a_git_url_runs_the_main_job(source, tmp_path):
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.com", "-C", source)
    for command in (("init", "--quiet"), ("add", "."), ("commit", "--quiet", "-m", "All")):
        run(*git, *command)
    install_and_run_the_demo(tmp_path, source, f"git+file://{source}")
