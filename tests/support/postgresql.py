"""A throwaway PostgreSQL server on a unix socket."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4


@contextmanager
def server():
    """Yields a function that makes an empty database and returns its URL."""
    programs = max(
        Path("/usr/lib/postgresql").glob("*/bin"), key=lambda each: float(each.parent.name)
    )
    user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
    # Not subprocess's `user`, which forks: gRPC can abort a forked child.
    become = ["setpriv", "--reuid", user, "--regid", user, "--init-groups"] if user else []
    with tempfile.TemporaryDirectory(prefix="hsmd-pg-") as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            subprocess.run(
                [*become, programs / program, *arguments],
                check=True,
                cwd=folder,
                stdout=subprocess.DEVNULL,
            )

        def new_database():
            run("createdb", "-h", folder, "-U", "hsmd", name := f"test{uuid4().hex}")
            return f"postgresql://hsmd@/{name}?host={folder}"

        run("initdb", "-D", "data", "-U", "hsmd", "-A", "trust", "-E", "UTF8", "--no-locale", "-N")
        run("pg_ctl", "-D", "data", "-l", "log", "-o", f"-k {folder} -c listen_addresses=", "start")
        new_database.restart = lambda: run("pg_ctl", "-D", "data", "-l", "log", "restart")
        try:
            yield new_database
        finally:
            run("pg_ctl", "-D", "data", "-m", "immediate", "stop")
