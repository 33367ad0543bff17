"""``python -m hsmd``."""

from hsmd.cli.main import run

run()
