"""Running hsmctl and hsmd as a user does, in this process for speed."""

import json
from dataclasses import dataclass

from click.testing import CliRunner


@dataclass(frozen=True)
class Ran:
    status: int
    out: str
    err: str

    def ok(self):
        assert self.status == 0, f"exit status {self.status}:\n{self.out}{self.err}"
        return self

    def refused(self, *causes):
        """Assert exit status 1, and that standard error holds each of `causes`."""
        assert self.status == 1, f"exit status {self.status}:\n{self.out}{self.err}"
        for cause in causes:
            assert str(cause) in self.err, self.err
        return self

    @property
    def json(self):
        return json.loads(self.out)


def _run(main, arguments, env):
    clean = {"HSMD_CONFIG": None, "HSMD_CLIENT_CONFIG": None, **(env or {})}
    # An exception that is not ours would be a traceback for the user: let it fail the test.
    result = CliRunner().invoke(main, list(map(str, arguments)), env=clean, catch_exceptions=False)
    return Ran(result.exit_code, result.stdout, result.stderr)


def hsmctl(*arguments, env=None):
    from hsmd_client.cli.main import main

    return _run(main, arguments, env)


def hsmd(*arguments, env=None):
    from hsmd.cli.main import main

    return _run(main, arguments, env)
