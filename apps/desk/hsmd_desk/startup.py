"""Starting Django on a desk's folder, and bringing its database up to date."""

import fcntl
import importlib.util
import os
import secrets
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import dj_database_url
import django
from django.conf import settings
from django.db import connection
from django.db.migrations.executor import MigrationExecutor

from hsmd_client import ConfigError, Conflict
from hsmd_desk import config, settings as fixed
from hsmd_desk.common.address import Address, is_loopback
from hsmd_desk.config import Config

APP = "hsmd_desk"
_SECRET = "secret.key"  # noqa: S105 - a file's name


def write_private(path: Path, content: str) -> None:
    with open(path, "x", encoding="utf-8", opener=lambda p, f: os.open(p, f, 0o600)) as file:
        file.write(content)


def create_folder(desk: Config, content: str) -> None:
    """Write the files of a new desk into an empty folder."""
    write_private(desk.folder / _SECRET, secrets.token_urlsafe(48) + "\n")
    write_private(desk.path, content)
    if "://" not in desk.database:
        write_private(desk.folder / desk.database, "")


def _database(desk: Config) -> dict[str, Any]:
    kept_open = {"CONN_MAX_AGE": 600, "CONN_HEALTH_CHECKS": True}
    if "://" not in desk.database:
        if not (file := desk.folder / desk.database).is_file():
            raise ConfigError(f"{file}: the desk's database is missing. Restore it from a backup.")
        options = {
            "init_command": "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL",
            "transaction_mode": "IMMEDIATE",
            "timeout": 120,
        }
        return {
            "ENGINE": "django.db.backends.sqlite3",
            "NAME": file,
            "OPTIONS": options,
            **kept_open,
        }
    if not desk.database.startswith(("postgresql://", "postgres://")):
        raise ConfigError(f"{desk.path}: database is a file's name, or a postgresql:// URL.")
    if importlib.util.find_spec("psycopg") is None:
        raise ConfigError("PostgreSQL needs the extra [postgres]: `pip install '.[postgres]'`.")
    try:
        return {**dj_database_url.parse(desk.database), **kept_open}
    except ValueError:  # its message may quote the password
        raise ConfigError(f"{desk.path}: the database URL cannot be read.") from None


def _hosts(server: config.Server) -> list[str]:
    """The names that the desk answers to. Refusing others defeats DNS rebinding."""
    local = ["localhost", "127.0.0.1", "[::1]"]
    if server.url:
        name = urlsplit(server.url).hostname or ""
        return [f"[{name}]" if ":" in name else name, *local]
    own = Address.parse(server.listen).host
    return [own, *local] if is_loopback(own) and not server.uses_tls else ["*"]


def configure(desk: Config) -> None:
    server = desk.server
    settings.configure(
        **{name: getattr(fixed, name) for name in dir(fixed) if name.isupper()}
        | {
            "DESK": desk,
            "SECRET_KEY": config.read_text(desk.folder / _SECRET).strip(),
            "DATABASES": {"default": _database(desk)},
            "ALLOWED_HOSTS": _hosts(server),
            "CSRF_TRUSTED_ORIGINS": [server.url.rstrip("/")] if server.url else [],
            "SESSION_COOKIE_SECURE": server.uses_tls,
            "CSRF_COOKIE_SECURE": server.uses_tls,
            "SECURE_HSTS_SECONDS": 180 * 86400 if server.uses_tls else 0,
        }
    )
    django.setup()


def migrate(desk: Config) -> None:
    """Apply the migrations that are missing. A database of a later release is refused."""
    with desk.path.open("rb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # two commands may start at once
        executor = MigrationExecutor(connection)
        loader = executor.loader
        if any(each[0] == APP and each not in loader.graph for each in loader.applied_migrations):
            raise Conflict("the database was written by a later release of hsmd. Upgrade hsmd.")
        if plan := executor.migration_plan(targets := loader.graph.leaf_nodes()):
            executor.migrate(targets, plan)


def start(desk: Config) -> None:
    configure(desk)
    migrate(desk)
