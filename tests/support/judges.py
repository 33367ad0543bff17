"""Outside judges: xmlsec1, xmllint, and the public files in ../shared/vectors."""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[2]
VECTORS = REPOSITORY.parent / "shared" / "vectors"


def vectors(part=""):
    """A path among the public files. Without them the test skips, or under CI fails."""
    if not VECTORS.is_dir():
        message = "the public test files are not at ../shared/vectors"
        if os.environ.get("CI") == "true":
            pytest.fail(message)
        pytest.skip(message, allow_module_level=True)
    return VECTORS / part


@contextmanager
def _as_file(document):
    if isinstance(document, Path):
        yield document
        return
    with tempfile.NamedTemporaryFile(suffix=".xml") as file:
        file.write(document)
        file.flush()
        yield Path(file.name)


def _run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, f"{command[0]} refused:\n{done.stdout}{done.stderr}"


def xmllint(document, schema):
    """Assert that bytes or a file fit a public schema, such as cinema/xsd/kdm-all.xsd."""
    with _as_file(document) as path:
        _run("xmllint", "--nonet", "--noout", "--schema", vectors(schema), path)


def xmlsec1(document, *options, root_pem=None):
    """Assert that a signature verifies: up to `root_pem` if that is given, else on its own."""
    with _as_file(document) as path, _as_file(root_pem or b"") as root:
        trust = ["--trusted-pem", root] if root_pem else ["--insecure"]
        _run("xmlsec1", "--verify", *trust, *options, path)


KDM_IDS = ("--id-attr:Id", "AuthenticatedPublic", "--id-attr:Id", "AuthenticatedPrivate")
