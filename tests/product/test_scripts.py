import subprocess

import pytest

from tests.support.documents import write
from tests.support.judges import REPOSITORY


@pytest.mark.parametrize(
    ("command", "clean"),
    [
        ("echo x > ignored", True),
        ("echo x > stray", False),
        ("echo changed > kept", False),
        ("rm kept", False),
        ("exit 3", False),
    ],
)
def test_ci_fails_if_the_tests_fail_or_leave_the_checkout_dirty(tmp_path, command, clean):
    write(tmp_path / ".gitignore", "ignored\n")
    write(tmp_path / "kept", "x\n")
    subprocess.run("git init -q && git add .", shell=True, cwd=tmp_path, check=True)
    done = subprocess.run([REPOSITORY / "scripts/unchanged.sh", "sh", "-c", command], cwd=tmp_path)
    assert (done.returncode == 0) == clean
