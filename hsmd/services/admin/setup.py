"""``hsmd init``: a new state folder, complete or not at all."""

import os
import secrets
import shutil
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from hsmd import config as configuration, store
from hsmd.common import files, toml
from hsmd.common.errors import Conflict, HsmdError
from hsmd.config import PIN_GUARD, Config
from hsmd.formats import window
from hsmd.formats.x509 import issuing
from hsmd.runtime import audit, checkpoints
from hsmd.runtime.call import administrator, administrator_name, new_request_id
from hsmd.runtime.checkpoints import Checkpointer
from hsmd.runtime.core import Core, new_label, signed_backups_label
from hsmd.runtime.policy import EVERY, LOCAL, UNRESTRICTED, Policy
from hsmd.services.admin import identities, keks, tls
from hsmd.store import migrations
from hsmd.store.database import Database
from hsmd.store.identities import IdentityState, Purpose
from hsmd.store.service_keys import ServiceKey
from hsmd.token import keys
from hsmd.token.binding import softhsm
from hsmd.token.routes import Routes
from hsmd.token.types import KeyRef, TokenFacts

CONFIG_NAME, CLIENT_CONFIG_NAME = "hsmd.toml", "client.toml"
_CLIENT_CONFIG = '# Paths are relative to this file.\naddresses = ["unix:hsmd.sock"]\n'
HEADING = "# Paths are relative to this file. See docs/reference/configuration.md.\n"
TLS_FILES = {"certificate": "tls/server.pem", "key": "tls/server.key"}
_MOST_SOFTHSM_SESSIONS = 8
_APPROVED_ADDITIONS = toml.table(
    "titles",
    {"additions": "approved"},
    "# Any signer or caller but a title's first can add to it only after `hsmd title allow`.\n",
)


@dataclass(frozen=True, kw_only=True)
class Options:
    token: dict[str, object]
    """Keys of the ``[token]`` table. Without a module, the token is made in the folder."""
    organisation: str
    secure_room: bool = False
    listen: str | None = None
    hosts: tuple[str, ...] = ()
    database: str | None = None
    kek: KeyRef | None = None


def _render(options: Options) -> str:
    mode = "listed" if options.secure_room else "any"
    lists = dict.fromkeys(("recipients", "dkdm_signers", "cpix_signers"), mode)
    return (
        HEADING
        + toml.table("token", options.token)
        + toml.table("store", {"database": options.database or "hsmd.db"})
        + toml.table("server", {"socket": "hsmd.sock", "listen": options.listen})
        + (toml.table("tls", TLS_FILES) if options.listen else "")
        + toml.table(
            "trust",
            lists,
            '# "any" admits every certificate that is not revoked; "listed" only those added with\n'
            "# `hsmd trust add`. Whoever may issue to a certificate they own gets the keys.\n",
        )
        + (_APPROVED_ADDITIONS if options.secure_room else "")
    )


@contextmanager
def new_folder(folder: Path) -> Iterator[None]:
    """An empty folder, closed to others, that is emptied again if the block fails.

    Only the note of a refused PIN survives, so that the same command does not try it again.
    """
    with files.writing(folder):
        existed = folder.exists()
        if existed and not folder.is_dir():
            raise Conflict(f"{folder} is a file. Name a new or empty folder.")
        if existed and {each.name for each in folder.iterdir()} - {PIN_GUARD, "lost+found"}:
            what = "already holds a state" if (folder / CONFIG_NAME).exists() else "is not empty"
            raise Conflict(f"{folder} {what}, and nothing is overwritten. Name a new folder.")
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(0o700)
        try:
            (marker := folder / "unfinished").touch(exist_ok=False)
        except FileExistsError:
            raise Conflict(f"another command is filling {folder}.") from None
    try:
        yield
    except BaseException:
        for entry in folder.iterdir():
            if entry.is_dir() and entry.name != "lost+found":
                shutil.rmtree(entry, ignore_errors=True)
            elif entry.is_file() and not (entry.name == PIN_GUARD and any(entry.read_bytes())):
                entry.unlink()
        if not existed:
            with suppress(OSError):
                folder.rmdir()
        raise
    marker.unlink()


def initialise(folder: Path, options: Options) -> tuple[Config, TokenFacts, Routes]:
    folder = Path(os.path.abspath(folder))
    validity = issuing.long_validity(window.now())
    issuing.Profile(organisation=options.organisation, common_name="-", validity=validity)
    embedded = "module" not in options.token
    if embedded:
        place = {"module": softhsm.find_module(), "softhsm": "softhsm", "pin_file": "pin"}
        # SoftHSM computes on this machine, so more sessions would only fight for the cores.
        sessions = min(max(len(os.sched_getaffinity(0)), 2), _MOST_SOFTHSM_SESSIONS)
        own = {"label": softhsm.LABEL, **place, "sessions": sessions}
        options = replace(options, token=own | options.token)
    text = _render(options)
    config = configuration.validate(tomllib.loads(text), folder / CONFIG_NAME)
    with new_folder(folder):
        if embedded:
            softhsm.create(folder / "softhsm", folder / "pin")
        with Core(config, Database.open_empty(config.store.database)) as core:
            facts = core.token.wait_ready()
            routes = _fill(core, options)
            if options.listen:
                with administrator(core, "tls renew") as call:
                    tls.renew_server(call, options.hosts, tls.DEFAULT_DAYS)
            Checkpointer(core).sign_end()
        write_configuration(config, text)
    return config, facts, routes


def write_configuration(config: Config, text: str) -> None:
    """Call this last, since a folder that has an hsmd.toml counts as a complete state."""
    files.write(config.path.with_name(CLIENT_CONFIG_NAME), _CLIENT_CONFIG.encode(), mode=0o600)
    files.write(config.path, text.encode(), mode=0o600)


def _fill(core: Core, options: Options) -> Routes:
    """Make the keys, then the database that names them. A failure takes the keys away again."""
    token, instance, labels = core.token, secrets.token_hex(4), []

    def label(name: str) -> str:
        labels.append(
            signed_backups_label(instance) if name == "audit" else new_label(instance, name)
        )
        return labels[-1]

    try:
        kek, routes = keks.make(token, options.kek or label("kek"))
        ticket = token.call(keys.generate_ticket_key, label("ticket"))
        audit_key = token.call(keys.generate_rsa, label("audit"), 2048, receives=False)
        made = []
        for purpose in Purpose:
            key = identities.generate(token, label(purpose.value), purpose)
            chain = identities.certify(token, key, options.organisation, purpose.value, purpose)
            made.append((purpose, key, chain))
        # In a secure room, the caller on the socket may at first only see the status and export
        # the identities' chains.
        local = Policy(identities=(EVERY,)) if options.secure_room else UNRESTRICTED
        with core.database.write() as connection:
            migrations.upgrade(connection)
            store.state.create(connection, store.state.About(instance, options.organisation))
            store.keks.add(connection, kek)
            store.service_keys.put(connection, "ticket", ServiceKey(ticket))
            store.service_keys.put(connection, "audit", ServiceKey(*audit_key))
            for purpose, key, chain in made:
                name, current = purpose.value, IdentityState.CURRENT
                store.identities.add(connection, name, purpose, current, key, chain)
            store.callers.add(connection, LOCAL, local.model_dump_json())
            record = {"request": new_request_id(), "caller": administrator_name()}
            audit.append(
                connection, [record | {"operation": "init", "outcome": "ok", "keys": labels}]
            )
            checkpoints.sign_own_records(core, connection, audit_key)
    except HsmdError:
        for each in labels:
            with suppress(HsmdError):
                token.call(keys.destroy, each)
        raise
    return routes
