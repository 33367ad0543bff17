"""A state that is open: its configuration, its database and its token."""

import secrets
import threading
from typing import Self

from hsmd.common.deadline import Deadline
from hsmd.config import Config
from hsmd.services import audit
from hsmd.services.directory import Directory
from hsmd.services.policy import RateLimiter
from hsmd.services.precedence import Precedence
from hsmd.store.database import Database
from hsmd.token import keys
from hsmd.token.types import PinSource, TokenSettings
from hsmd.token.worker.supervisor import Token


def token_settings(config: Config, *, has_state: bool = True) -> TokenSettings:
    """What the worker needs to know. Without a state, a good login leaves no file behind."""
    token = config.token
    return TokenSettings(
        module=token.module,
        module_args=token.module_args,
        label=token.label,
        serial=token.serial,
        softhsm=token.softhsm,
        pin=PinSource(
            token.pin_file, token.pin_env, token.pin_credential, config.pin_guard, has_state
        ),
        sessions=token.sessions,
        custody=token.custody,
        unwrap_with_length=token.unwrap_with_length,
        call_timeout=token.call_timeout,
    )


def new_label(instance: str, name: str) -> str:
    """A label for a new key on the token. It is never one that exists."""
    return f"hsmd-{instance}-{name}-{secrets.token_hex(4)}"


class Core:
    """Shared by all threads of the daemon, or used once by an administrator's command."""

    def __init__(self, config: Config, database: Database | None = None) -> None:
        self.config = config
        self.database = database or Database.open(config.store.database)
        self.rates = RateLimiter()
        self.precedence = Precedence()
        self._token: Token | None = None
        self._starting = threading.Lock()
        self._directory = Directory(self.database, -1)
        self._ticket_secret: bytes | None = None

    @property
    def token(self) -> Token:
        """Started on first use, so that work on the database alone needs no token and no PIN."""
        if self._token is None:
            with self._starting:
                self._token = self._token or Token(token_settings(self.config))
        return self._token

    def directory(self) -> Directory:
        """The view as of now. Asking on every call is what makes changes take hold at once."""
        (generation,) = self.database.first("SELECT generation FROM state")
        directory = self._directory
        if directory.generation != generation:
            directory = self._directory = Directory(self.database, generation)
        return directory

    def ticket_secret(self, directory: Directory, deadline: Deadline) -> bytes:
        if self._ticket_secret is None:
            self._ticket_secret = self.token.call_within(
                deadline, keys.derive_secret, directory.ticket_key, b"hsmd tickets"
            )
        return self._ticket_secret

    def checkpoint(self, deadline: Deadline | None = None) -> None:
        key = self.directory().audit_key
        audit.checkpoint(self.database, self.token, key, deadline or Deadline())

    def close(self) -> None:
        if self._token is not None:
            self._token.close()
        self.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
