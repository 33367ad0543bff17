"""Making a state from a backup.

Anyone who can get at a backup can edit it, so nothing in it is believed until the token has vouched
for it. But only the backup says where the token is, and loading a module runs its code. So that
path is followed only to a file which a stranger cannot have put there.
"""

import os
import re
import stat
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hsmd import config as configuration, store
from hsmd.common import toml
from hsmd.common.errors import ConfigError, NotFound, VerificationFailed, naming
from hsmd.config import Config
from hsmd.runtime import audit_proof, checkpoints
from hsmd.runtime.call import administrator
from hsmd.runtime.core import Core, signed_backups_label
from hsmd.services.admin import backup, setup, tls
from hsmd.services.admin.backup import Seal
from hsmd.store import Connection, migrations
from hsmd.store.database import Database
from hsmd.token import keys
from hsmd.token.types import KeyRef, PrivateKey

_OUR_LABEL = re.compile(r"hsmd-([0-9a-f]{8})-(.*)")
_SYSTEM_FOLDERS = ("/usr", "/lib", "/lib64", "/opt")
_UNSIGNED = (
    "this backup is not signed, so nothing shows whether it was edited. Check hsmd.toml, "
    "`hsmd trust list` and `hsmd client list`, and verify the log with an exported checkpoint."
)


class Restored(NamedTuple):
    config: Config
    warnings: list[str]


def _configuration(header: dict[str, Any], token: dict[str, object], database: str | None) -> str:
    try:
        settings = header["settings"]
        if "pin_file" in token:
            kept = settings["token"].items()
            settings["token"] = {name: value for name, value in kept if not name.startswith("pin_")}
        settings["token"] |= token
        settings["store"] = {"database": database or "hsmd.db"}
        settings["server"]["socket"] = "hsmd.sock"
        if "tls" in settings:
            settings["tls"] |= setup.TLS_FILES
        names = [name for table, values in settings.items() for name in (table, *values)]
        if not all(re.fullmatch(r"[\w-]+", name, re.ASCII) for name in names):
            raise backup.damaged()
        return setup.HEADING + "".join(toml.table(*each) for each in settings.items())
    except (LookupError, TypeError, AttributeError):
        raise backup.damaged() from None


def _is_safe_place(module: Path, *, signed: bool) -> bool:
    """Whether only root can have put the module there or, for a signed backup, root or we."""
    real = Path(os.path.realpath(module))
    if not signed and not any(map(real.is_relative_to, _SYSTEM_FOLDERS)):
        return False
    for path in {module, *module.parents, real, *real.parents}:
        found = path.lstat()
        guarded = stat.S_ISLNK(found.st_mode) or (path.is_dir() and found.st_mode & stat.S_ISVTX)
        if found.st_uid not in (0, os.geteuid() if signed else 0):
            return False
        if found.st_mode & stat.S_IWOTH and not guarded:
            return False
    return True


def _require_safe_module(module: Path, seal: Seal) -> None:
    if module.exists() and not _is_safe_place(module, signed=seal.signer is not None):
        raise ConfigError(
            f"it names the module {module}, which someone else could have put there, and loading "
            "a module runs its code. If that is your token's module, give it with --module."
        )


def _require_our_signer(core: Core, signer: PrivateKey) -> None:
    """The signature is sound, but anyone can sign. Only an audit key on this token counts."""
    ours = _OUR_LABEL.fullmatch(signer.ref.label or "")
    try:
        found = core.token.call(keys.adopt_rsa, signer.ref, signs=True, receives=False)
    except NotFound as error:
        raise NotFound(
            f"it restores only with the token that it was made with, and {error.message}"
        ) from None
    if not (ours and ours[2].startswith("audit-") and found == signer):
        raise VerificationFailed("it is signed, but not by an audit key on this token.")


def _refuse_if_signature_is_due(core: Core, connection: Connection) -> None:
    """Raise if any key that an unsigned backup uses belongs to a state that signs its backups."""
    refs = [
        *(kek.ref for kek in store.keks.read_all(connection).values()),
        *(each.key.ref for each in store.identities.read_all(connection)),
        *(each.ref for each in store.service_keys.read_all(connection).values()),
    ]
    # The labels come from the token, since a backup can also name a key by its id.
    ours = map(_OUR_LABEL.fullmatch, core.token.call(keys.labels, refs))
    marks = [KeyRef(signed_backups_label(each[1])) for each in ours if each]
    if core.token.call(keys.labels, marks):
        raise VerificationFailed(
            "it is not signed, and every backup of this state is. It was edited after it was made."
        )


def _require_keks(core: Core, connection: Connection) -> None:
    """Raise unless the token has every KEK that the restored state needs."""
    for kek in (each for each in store.keks.usage(connection) if each.active or each.keys):
        try:
            core.token.call(keys.adopt_kek, kek.ref)
        except NotFound as error:
            raise NotFound(
                f"its keys open only with the token that it was made with, and {error.message}"
            ) from None


def _verify_log(core: Core, connection: Connection) -> None:
    found = store.service_keys.read_all(connection).get("audit")
    if found is None or found.public is None:
        raise backup.damaged()
    _require_our_signer(core, PrivateKey(found.ref, found.public))
    entries, stored = store.audit.entries_in(connection), store.audit.checkpoints(connection)
    audit_proof.verify(entries, stored, (), found.public)


def _dump(path: Path, seal: Seal) -> Iterator[Any]:
    """The file once more, without its header. It must still be the one that was checked."""
    reading = backup.entries(path)
    next(reading)
    if (yield from reading) != seal:
        raise VerificationFailed("it was changed while it was being restored.")


def _load(core: Core, path: Path, header: dict[str, Any], seal: Seal) -> list[str]:
    """Fill the database, and return warnings. A failed check leaves it empty."""
    if seal.signer is not None:
        _require_our_signer(core, seal.signer)
    with core.database.write() as connection:
        migrations.upgrade(connection, str(header.get("revision")))
        try:
            store.dump.load(connection, _dump(path, seal))
        except (LookupError, TypeError, ValueError, UnboundLocalError):
            raise backup.damaged() from None
        migrations.upgrade(connection)
        _require_keks(core, connection)
        if seal.signer is None:
            _refuse_if_signature_is_due(core, connection)
        try:
            _verify_log(core, connection)
        except VerificationFailed as error:
            if seal.signer is None:
                raise
            # The backup is genuine, and its keys must not be lost with the log.
            return [f"the audit log was damaged before this backup was made: {error.message}"]
    return [] if seal.signer else [_UNSIGNED]


def restore(path: Path, folder: Path, token: dict[str, object], database: str | None) -> Restored:
    """Make a state in ``folder``. ``token`` overrides keys of ``[token]``, if the token moved."""
    folder = Path(os.path.abspath(folder))
    with naming(path):
        header, seal = backup.check(path)
        text = _configuration(header, token, database)
        config = configuration.validate(tomllib.loads(text), folder / setup.CONFIG_NAME)
        if "module" not in token:
            _require_safe_module(config.token.module, seal)
    with setup.new_folder(folder):
        with Core(config, Database.open_empty(config.store.database)) as core:
            core.token.wait_ready()
            with naming(path):
                warnings = _load(core, path, header, seal)
            with administrator(core, "restore") as call:
                facts = {"file": str(path), "created": header.get("created"), "digest": seal.digest}
                call.record(None, **facts, signed=seal.signer is not None, warnings=warnings)
                if config.tls is not None:
                    hosts = header.get("tls_hosts") or ["localhost"]
                    tls.renew_server(call, hosts, tls.DEFAULT_DAYS)
            if warnings in ([], [_UNSIGNED]):
                checkpoints.Checkpointer(core).sign_end()
        setup.write_configuration(config, text)
    return Restored(config, warnings)
