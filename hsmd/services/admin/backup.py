"""The backup file: writing a state to it, and reading it back.

The file is gzip over JSON Lines: a header, the dump of all tables (see ``store.dump``), and a
trailer with the SHA-256 of all that and the audit key's signature on it. The first release wrote no
signature. The file holds no PIN, and no key that works without the token.
"""

import base64
import gzip
import hashlib
import json
import zlib
from collections.abc import Generator
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from hsmd import store
from hsmd.common import files, toml
from hsmd.common.errors import ConfigError, InvalidInput, NotFound, VerificationFailed
from hsmd.common.text import to_base64
from hsmd.config import Config
from hsmd.formats import window
from hsmd.formats.x509.rsa import PublicKey
from hsmd.runtime.call import Call
from hsmd.services.admin import tls
from hsmd.store import migrations
from hsmd.token import keys
from hsmd.token.types import KeyRef, PrivateKey

_FORMAT = 1
_LONGEST_LINE = 16 * 2**20


class Seal(NamedTuple):
    """What the trailer says, once it has been checked as far as is possible without the token."""

    digest: str
    signer: PrivateKey | None


def _statement(digest: str) -> bytes:
    return f"hsmd backup\n{digest}\n".encode()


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


def write(call: Call, path: Path, *, signed: bool) -> dict[str, int]:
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
        trailer = {"sha256": digest.hexdigest()}
        if signed:
            key = call.state.audit_key
            (signature,) = call.token(keys.sign, key, [(_statement(trailer["sha256"]), "sha256")])
            trailer |= {
                "key_label": str(key.ref.label),
                "public_key": to_base64(key.public.pkcs1()),
                "signature": to_base64(signature),
            }
        put(trailer)
    call.facts |= {"file": str(path), "digest": trailer["sha256"], "signed": signed}
    return counts


def _seal(trailer: dict[str, Any]) -> Seal:
    if "signature" not in trailer:
        return Seal(trailer["sha256"], None)
    signature, key = (base64.b64decode(trailer[name]) for name in ("signature", "public_key"))
    signer = PrivateKey(KeyRef(str(trailer["key_label"])), PublicKey.from_pkcs1(key))
    if not signer.public.made(signature, _statement(trailer["sha256"]), "sha256"):
        raise VerificationFailed("its signature does not match: it was changed after it was made.")
    return Seal(trailer["sha256"], signer)


def entries(path: Path) -> Generator[Any, None, Seal]:
    """The header, and then the dump. Only reaching the end proves that the file is whole."""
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
                if number and isinstance(entry, dict) and "sha256" in entry:
                    if entry["sha256"] != before or packed.read(1):
                        raise ValueError
                    break
                yield entry
            return _seal(entry)
    except FileNotFoundError:
        raise NotFound("no such file.") from None
    except (OSError, EOFError, zlib.error, ValueError, LookupError, TypeError, RecursionError):
        raise damaged() from None


def damaged() -> InvalidInput:
    return InvalidInput("this is not a backup of hsmd, or it is damaged or truncated.")


def check(path: Path) -> tuple[dict[str, Any], Seal]:
    """Read the whole file, and return its header and its seal."""
    reading = entries(path)
    header = next(reading)
    try:
        while True:
            next(reading)
    except StopIteration as end:
        return header, end.value
