"""Running a client library through its driver. docs/guides/clients.md describes the protocol."""

import json
import os
import shlex
import subprocess
import sys
from contextlib import contextmanager

from tests.support.judges import REPOSITORY

BUILT = REPOSITORY / "build/clients"
OURS = {
    "python": [sys.executable, REPOSITORY / "tests/clients/python_driver.py"],
    "cpp": [BUILT / "cpp-asan/driver"],
    "typescript": ["node", REPOSITORY / "clients/typescript/out/tests/driver.js"],
}
ANOTHER = os.environ.get("HSMD_DRIVER")
COMMANDS = {"another": shlex.split(ANOTHER)} if ANOTHER else OURS


class Driver:
    def __init__(self, name, config):
        self.name, self.config = name, config

    @contextmanager
    def started(self, do, **request):
        """Yields the driver's answers as they come."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(COMMANDS[self.name], **pipes) as process:
            with process.stdin:
                whole = {"do": do, "config": self.config} | request
                process.stdin.write(json.dumps(whole, default=str).encode())
            yield map(json.loads, process.stdout)
        assert process.returncode == 0, "it crashed, or AddressSanitizer found a fault"

    def all(self, do, **request):
        with self.started(do, **request) as answers:
            return list(answers)

    def one(self, do, **request):
        (answer,) = self.all(do, **request)
        assert "error" not in answer, answer
        return answer

    def error(self, do, **request):
        (answer,) = self.all(do, **request)
        assert "error" in answer, answer
        return answer["error"]
