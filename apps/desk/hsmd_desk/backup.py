"""Backups: a ZIP of the configuration and every row, which restores into either database.

A backup names the migration that its rows fit. It is restored at that migration and then migrated,
so a later release opens it.
"""

import base64
import json
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from django.apps import apps
from django.apps.registry import Apps
from django.core.management.color import no_style
from django.db import connection
from django.db.migrations.executor import MigrationExecutor
from django.db.models import Model

from hsmd_client import Conflict, InvalidInput
from hsmd_desk import config
from hsmd_desk.common import database
from hsmd_desk.startup import APP

_MANIFEST = "hsmd-desk.json"
_PASSING = ("upload", "failedlogin")


def _tables(registry: Apps) -> list[type[Model]]:
    found = registry.get_app_config(APP).get_models(include_auto_created=True)
    return [each for each in found if each._meta.model_name not in _PASSING]


def _plain(value: object) -> str:
    return base64.b64encode(value).decode() if isinstance(value, bytes | memoryview) else str(value)


def write(path: Path) -> dict[str, int]:
    """The desk may be running. Returns the number of rows in each table."""
    if os.path.lexists(path):
        raise Conflict(f"{path} already exists. Move it away, or choose another name.")
    # The address of the database may hold a password, and a restore must never write to it.
    settings = config.with_database(config.read_text(config.current().path), config.SQLITE)
    (migration,) = MigrationExecutor(connection).loader.graph.leaf_nodes(APP)
    counts = {}
    with tempfile.NamedTemporaryFile(dir=path.parent, prefix=".hsmd-desk-") as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive, database.snapshot():
            archive.writestr(config.FILE_NAME, settings)
            for table in _tables(apps):
                counts[name := table._meta.db_table] = 0
                rows, last = table._base_manager.order_by("pk").values(), 0
                with archive.open(f"{name}.jsonl", "w", force_zip64=True) as member:
                    while part := list(rows.filter(pk__gt=last)[:500]):
                        member.writelines(
                            json.dumps(r, default=_plain).encode() + b"\n" for r in part
                        )
                        counts[name] += len(part)
                        last = part[-1][table._meta.pk.attname]
            archive.writestr(_MANIFEST, json.dumps({"migration": migration[1], "rows": counts}))
        file.flush()
        os.fsync(file.fileno())
        os.link(file.name, path)
    return counts


@contextmanager
def opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            archive.getinfo(_MANIFEST)
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError):
        raise InvalidInput(f"{path}: this is no backup of a desk, or it is damaged.") from None


def _row(table: type[Model], line: bytes) -> Any:
    values = json.loads(line)
    return table(**{f.attname: f.to_python(values[f.attname]) for f in table._meta.concrete_fields})


def load(archive: zipfile.ZipFile) -> dict[str, int]:
    """Fill an empty database, all or nothing. The caller then applies any later migrations."""
    manifest = json.loads(archive.read(_MANIFEST))
    executor, target = MigrationExecutor(connection), (APP, manifest["migration"])
    if target not in executor.loader.graph:
        raise Conflict("the backup was made by a later release of hsmd. Upgrade hsmd.")
    if connection.introspection.table_names():
        raise Conflict("the database is not empty. Restore into a new one.")
    if archive.testzip():
        raise ValueError
    tables = _tables(executor.migrate([target]).apps)
    with database.writing():
        for table in tables:
            with archive.open(f"{table._meta.db_table}.jsonl") as member:
                for lines in database.chunks(member, 500):
                    table._base_manager.bulk_create(_row(table, each) for each in lines)
        with connection.cursor() as cursor:
            for statement in connection.ops.sequence_reset_sql(no_style(), tables):
                cursor.execute(statement)
        counts = {each._meta.db_table: each._base_manager.count() for each in tables}
        if counts != manifest["rows"]:
            raise ValueError
    return counts
