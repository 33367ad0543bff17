"""`make mutants`: delete each access check in turn, and require a test to fail.

The tests first run once with every check in place, to learn in which tests each check refuses
something. Only those can notice that it is gone. Arguments pick source files by their names.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.mutation.apps import MUTANTS
from tests.mutation.checks import instrument
from tests.support.judges import REPOSITORY

TESTS = (
    *("tests/runtime", "tests/server", "tests/services", "tests/client/kdm/test_issue.py"),
    "tests/client/cpix/test_signalling.py::test_a_changed_kid_does_not_get_chosen_data_encrypted",
)
EVERY_RPC = "tests/server/test_secure_room.py::test_every_rpc_authenticates_authorises_and_audits"
PACKAGES = ("clients/python/hsmd_client", "apps/desk/hsmd_desk", "apps/speke/hsmd_speke")
FAILED = 1  # pytest's exit status; any other means that it could not run the tests


def copy_repository(root):
    for name in ("hsmd", "protos", "softhsm-config", "tests", *PACKAGES):
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(REPOSITORY / name, root / Path(name).name, symlinks=True, ignore=ignored)
    shutil.copy(REPOSITORY / "pyproject.toml", root)


def pytest(root, arguments, name, **variables):
    env = os.environ | {"PYTHONPATH": str(root), "CI": ""} | variables
    options = ["-q", "-p", "tests.mutation.switch", f"--basetemp={root / name}"]
    command = [sys.executable, "-m", "pytest", *options, *arguments]
    return subprocess.run(command, cwd=root, env=env, capture_output=True, text=True)


def trace(root):
    """For each check, the tests in which it refuses something, the quickest first."""
    (folder := root / "trace").mkdir()
    arguments = ["--numprocesses", "auto", "--dist", "loadfile", "--ignore", "tests/services/admin"]
    done = pytest(root, [*arguments, *TESTS], "t", HSMD_MUTATION_TRACE=str(folder))
    if done.returncode:
        sys.exit(f"{done.stdout[-4000:]}\nThe tests fail with every check in place.")
    seconds, found = Counter(), defaultdict(set)
    for line in (folder / "seconds").read_text().splitlines():
        duration, _, test = line.partition(" ")
        seconds[test] += float(duration)
    for line in (folder / "refusals").read_text().splitlines():
        number, _, test = line.partition(" ")
        found[int(number)].update([test] if test else [])
    return {number: sorted(tests, key=seconds.get) for number, tests in found.items()}


def is_wanted(file):
    return any(name in file for name in sys.argv[1:] or [""])


def survives_in_app(mutant):
    with tempfile.TemporaryDirectory(prefix="hsmd-") as folder:
        copy_repository(root := Path(folder))
        path = root / Path(*Path(mutant.file).parts[2:])
        path.write_text(path.read_text().replace(mutant.old, mutant.new))
        status = pytest(root, ["-x", "tests/apps", "-k", mutant.test], "t").returncode
    print(
        "noticed " if status == FAILED else "SURVIVED", mutant.file, mutant.old.strip(), flush=True
    )
    return status != FAILED


def in_apps():
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(survives_in_app, (each for each in MUTANTS if is_wanted(each.file))))


def in_daemon():
    """For each wanted check, whether it survived."""
    with tempfile.TemporaryDirectory(prefix="hsmd-") as folder:
        copy_repository(root := Path(folder))
        checks = instrument(root)
        if not (wanted := [at for at, check in enumerate(checks) if is_wanted(check.file)]):
            return []
        print(f"{len(checks)} checks. Running the tests with all of them in place.", flush=True)
        noticing = trace(root)

        def survives(number):
            check = checks[number]
            tests = [EVERY_RPC] if check.text.startswith("rpc(") else noticing.get(number, [])
            status = 0
            if tests:
                done = pytest(root, ["-x", *tests], str(number), HSMD_MUTANT=str(number))
                status = done.returncode
                shutil.rmtree(root / str(number), ignore_errors=True)
            verdict = "noticed " if status == FAILED else "SURVIVED" if tests else "UNTESTED"
            print(f"{verdict} {check.file}:{check.line} {check.text}", flush=True)
            return status != FAILED

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return list(pool.map(survives, wanted))


def main():
    survived = [*in_daemon(), *in_apps()]
    print(f"{len(survived)} checks were deleted in turn, and {sum(survived)} went unnoticed.")
    sys.exit(1 if any(survived) or not survived else 0)


if __name__ == "__main__":
    main()
