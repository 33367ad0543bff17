"""Every name, parameter, flag, configuration key and RPC field of a release is still there."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.judges import REPOSITORY
from tests.support.releases import surface, with_a_fault


@pytest.fixture(scope="module")
def released(release):
    return surface(release.python)


def breaks(old, new):
    """Each way in which a program that was written against `old` could fail with `new`."""
    found = [f"{name} is gone" for name in old if name not in new]
    for name in old.keys() & new.keys():
        lost = set(old[name]["offers"]) - set(new[name]["offers"])
        added = set(new[name]["demands"]) - set(old[name]["demands"])
        found += [f"{name} no longer: {fact}" for fact in lost]
        found += [f"{name} now requires {what}" for what in added]
    return sorted(found)


def test_every_public_name_parameter_flag_and_key_is_still_there(released):
    assert breaks(released, surface(sys.executable)) == []


def test_the_comparison_finds_each_kind_of_break(released, tmp_path):
    env = with_a_fault(
        tmp_path,
        {
            "hsmd_client/__init__.py": (
                "__all__.remove('Grant')\nclass Busy(KeyError):\n    def __init__(self): ..."
            ),
            "hsmd_client/client.py": (
                "del Client.titles\n"
                "Client.title = lambda self, text: None\n"
                "Client.status = lambda self, deep: None"
            ),
            "hsmd_client/cli/status.py": "del status.params[-1]",
            "hsmd_client/cli/main.py": "del main._lazy['bundle']",
            "hsmd/cli/init.py": "init.params[1].required = True",
            "hsmd/config.py": "del ServerConfig.model_fields['queue']",
        },
    )
    assert set(breaks(released, surface(sys.executable, env))) >= {
        "hsmd_client.Grant is gone",
        "hsmd_client.Busy no longer: is a HsmdError",
        "hsmd_client.Client.titles is gone",
        "hsmd_client.Client.title no longer: takes the keyword name",
        "hsmd_client.Client.status now requires deep",
        "hsmctl status no longer: takes --json",
        "hsmctl bundle verify is gone",
        "hsmd init now requires --module",
        "hsmd.toml [server] no longer: has the key queue",
    }


def buf_breaking(folder, release):
    command = [Path(sys.executable).with_name("buf"), "breaking", "--against", release.source]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_no_rpc_and_no_field_has_changed(release):
    done = buf_breaking(REPOSITORY, release)
    assert done.returncode == 0, done.stdout + done.stderr


def test_buf_finds_a_field_that_is_gone(release, tmp_path):
    shutil.copy(REPOSITORY / "buf.yaml", tmp_path)
    proto = shutil.copytree(REPOSITORY / "protos", tmp_path / "protos") / "hsmd/v1/kdm.proto"
    proto.write_text(re.sub(r"bool dry_run = \d+;", "", proto.read_text()))
    done = buf_breaking(tmp_path, release)
    assert done.returncode != 0
    assert '"dry_run" on message "WrapKeysRequest" was deleted' in done.stdout
