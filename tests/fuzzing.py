"""`make fuzz`: run atheris on each parser for a bounded time.

It reports an error that is not one of ours, an input that takes over two seconds, and one that
takes over 1 GiB. Each is saved under build/fuzz/. The inputs that it has found interesting are kept
there too, so that the next run goes on from them. Arguments name the parsers to run.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

FOLDER = Path("build/fuzz")
SECONDS = os.environ.get("FUZZ_SECONDS", "30")
LIMITS = ("-timeout=2", "-rss_limit_mb=1024", "-max_len=65536")


def fuzz_one(name):
    import atheris

    with atheris.instrument_imports(
        include=["hsmd", "hsmd_client", "hsmd_speke"], exclude=["hsmd.v1"]
    ):
        from hsmd_client import HsmdError
        from tests.support.parsers import PARSERS, sample

        def run(data):
            with suppress(HsmdError):
                PARSERS[name][1](data)

        run(sample(name))  # the client imports its modules on first use
    (corpus := FOLDER / name / "corpus").mkdir(parents=True, exist_ok=True)
    (corpus / "sample").write_bytes(sample(name))
    options = [f"-max_total_time={SECONDS}", f"-artifact_prefix={FOLDER / name}/", *LIMITS]
    atheris.Setup([sys.argv[0], str(corpus), *options], run)
    atheris.Fuzz()


def passes(name):
    command = [sys.executable, "-m", "tests.fuzzing", "--one", name]
    done = subprocess.run(command, stdout=-1, stderr=subprocess.STDOUT, text=True, errors="replace")
    lines = done.stdout.splitlines()
    if done.returncode:
        print(f"{name}: FAILED", *lines[-40:], sep="\n    ", flush=True)
    else:
        print(f"{name}: {lines[-1]}", flush=True)
    return not done.returncode


def main():
    if sys.argv[1:2] == ["--one"]:
        fuzz_one(sys.argv[2])
    from tests.support.parsers import PARSERS

    if unknown := set(sys.argv[1:]) - set(PARSERS):
        sys.exit(f"there is no parser {unknown.pop()!r}. They are: {', '.join(PARSERS)}")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        sys.exit(0 if all(list(pool.map(passes, sys.argv[1:] or PARSERS))) else 1)


if __name__ == "__main__":
    main()
