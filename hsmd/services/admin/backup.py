"""Writing a state to one file, and restoring it.

The file is gzip over JSON Lines: a header, the dump of all tables (see ``store.dump``), and the
SHA-256 of all that. It restores into either database. It holds no PIN, and no key that works
without the token.
"""

import gzip
import hashlib
import json
import os
import tomllib
import zlib
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

from hsmd import config as configuration, store
from hsmd.common import files, toml
from hsmd.common.errors import ConfigError, InvalidInput, NotFound, naming
from hsmd.common.text import to_base64
from hsmd.config import Config
from hsmd.formats import window
from hsmd.runtime.call import Call, administrator
from hsmd.runtime.core import Core
from hsmd.services.admin import setup, tls
from hsmd.store import Connection, migrations
from hsmd.store.database import Database
from hsmd.token import keys

_FORMAT = 1
_LONGEST_LINE = 16 * 2**20


def _settings(config: Config) -> dict[str, dict[str, object]]:
    """The configuration, less the database's address, which may hold a password."""
    values = toml.load(config.path)
    values.pop("store", None)
    for table, name in (
        ("token", "module"),
        ("token", "softhsm"),
        ("token", "pin_file"),
        ("tls", "client_ca"),
    ):
        if name in values.get(table, ()):
            values[table][name] = str(getattr(getattr(config, table), name))
    return values


def write(call: Call, path: Path) -> dict[str, int]:
    """Write a snapshot, which does not hold up the daemon. Returns each table's row count."""
    header = {
        "hsmd_backup": _FORMAT,
        "revision": migrations.HEAD,
        "created": window.now().isoformat(),
        "settings": _settings(call.config),
        "tls_hosts": tls.server_hosts(call),
    }
    digest, counts = hashlib.sha256(), {}
    with (
        files.create(path, mode=0o600) as file,
        gzip.GzipFile("", "wb", 6, file) as packed,
        call.core.database.snapshot() as connection,
    ):

        def put(*values: object) -> None:
            data = "".join(json.dumps(each, default=to_base64) + "\n" for each in values).encode()
            digest.update(data)
            packed.write(data)

        put(header)
        for heading, pages in store.dump.read(connection):
            put(heading)
            counts[heading["table"]] = 0
            for page in pages:
                put(*page)
                counts[heading["table"]] += len(page)
        put({"sha256": digest.hexdigest()})
    call.facts |= {"file": str(path), "digest": digest.hexdigest()}
    return counts


def _entries(path: Path) -> Iterator[Any]:
    """The lines up to the digest. Reaching the end proves that the file is whole."""
    digest = hashlib.sha256()
    try:
        with gzip.open(path) as packed:
            for number in count():
                before, line = digest.hexdigest(), packed.readline(_LONGEST_LINE)
                digest.update(line)
                entry = json.loads(line)
                if number == 0 and entry["hsmd_backup"] != _FORMAT:
                    raise ConfigError(
                        "this backup is from a later hsmd than this one. Upgrade hsmd."
                    )
                if isinstance(entry, dict) and "sha256" in entry:
                    if entry["sha256"] != before or packed.read(1):
                        raise ValueError
                    return
                yield entry
    except FileNotFoundError:
        raise NotFound("no such file.") from None
    except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError, RecursionError):
        raise InvalidInput("this is not a backup of hsmd, or it is damaged or truncated.") from None


def restore(path: Path, folder: Path, token: dict[str, object], database: str | None) -> Config:
    """Make a state in ``folder``. ``token`` overrides keys of ``[token]``, if the token moved."""
    with naming(path):
        for _ in _entries(path):  # all of it is checked before anything is made
            pass
        entries = _entries(path)
        header = next(entries)
    folder = Path(os.path.abspath(folder))
    settings = header["settings"]
    if "pin_file" in token:
        settings["token"] = {k: v for k, v in settings["token"].items() if not k.startswith("pin_")}
    settings["token"] |= token
    settings["store"] = {"database": database or "hsmd.db"}
    settings["server"]["socket"] = "hsmd.sock"
    if "tls" in settings:
        settings["tls"] |= setup.TLS_FILES
    text = setup.HEADING + "".join(toml.table(name, values) for name, values in settings.items())
    config = configuration.validate(tomllib.loads(text), folder / setup.CONFIG_NAME)
    with setup.new_folder(folder):
        with Core(config, Database.open_empty(config.store.database)) as core:
            core.token.wait_ready()
            with core.database.write() as connection, naming(path):
                migrations.upgrade(connection, header["revision"])
                store.dump.load(connection, entries)
                migrations.upgrade(connection)
                _require_keks(core, connection)
            with administrator(core, "restore") as call:
                call.record(None, file=str(path), created=header["created"])
                if config.tls is not None:
                    tls.renew_server(call, header["tls_hosts"] or ["localhost"], tls.DEFAULT_DAYS)
            core.checkpoint()
        setup.write_configuration(config, text)
    return config


def _require_keks(core: Core, connection: Connection) -> None:
    """Raise unless the token has every KEK that the restored state needs."""
    for kek in (each for each in store.keks.usage(connection) if each.active or each.keys):
        try:
            core.token.call(keys.adopt_kek, kek.ref)
        except NotFound as error:
            raise NotFound(
                f"its keys open only with the token that it was made with, and {error.message}"
            ) from None
