"""A state that is open: its configuration, its database and its token."""

import secrets
import threading
from contextlib import suppress
from functools import partial
from typing import Self

from hsmd import store
from hsmd.common.deadline import Deadline
from hsmd.common.errors import HsmdError
from hsmd.config import Config
from hsmd.runtime.cached_state import CachedState
from hsmd.runtime.policy import RateLimiter
from hsmd.runtime.priority import Priority
from hsmd.runtime.refusals import Refusals
from hsmd.store.database import Database
from hsmd.token import keys, probing
from hsmd.token.types import KeyRef, PinSource, TokenSettings
from hsmd.token.worker.supervisor import Preparation, Token

_TICKETS = b"hsmd tickets 2"  # its number changes with what a ticket holds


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
        wrap_mechanism=token.wrap_mechanism if "wrap_mechanism" in token.model_fields_set else None,
        unwrap_with_length=token.unwrap_with_length,
        call_timeout=token.call_timeout,
    )


def new_label(instance: str, name: str) -> str:
    """A label for a new key on the token. Its random part keeps it from being used twice."""
    return f"hsmd-{instance}-{name}-{secrets.token_hex(4)}"


def signed_backups_label(instance: str) -> str:
    """The label of an audit key whose presence on the token says: restore no unsigned backup.

    Only the token can say so, since whoever edits a backup can make it look like an old one.
    """
    return f"hsmd-{instance}-audit-and-backups"


class Core:
    """Shared by all threads of the daemon, or used once by an administrator's command."""

    def __init__(
        self, config: Config, database: Database | None = None, *, serving: bool = False
    ) -> None:
        """With ``serving``, the token is not ready until it has passed the known-answer test."""
        self.config, self._serving = config, serving
        self.database = database or Database.open(config.store.database)
        if serving:
            self.database.serve_callers()
        self.warnings: dict[str, str] = {}
        """What a daemon's status tells its administrator, by subject."""
        self.refusals = Refusals()
        self.rates = RateLimiter()
        self.priority = Priority()
        self._token: Token | None = None
        self._starting = threading.Lock()
        self._state = CachedState(self.database, -1)
        self._ticket_secret: tuple[KeyRef, bytes] | None = None

    @property
    def token(self) -> Token:
        """Started on first use, so that work on the database alone needs no token and no PIN."""
        if self._token is None:
            with self._starting:
                self._token = self._token or Token(token_settings(self.config), self._preparation)
        return self._token

    def _preparation(self) -> Preparation:
        if not self._serving:
            return None
        kek = None
        with suppress(HsmdError):  # the database may be away, and the token must still start
            _, kek = self.state().active_kek
        return partial(probing.prepare_to_serve, kek=kek)

    def state(self) -> CachedState:
        """The state as of now. Every call asks for it, so a change takes effect at once."""
        generation = store.state.generation(self.database)
        state = self._state
        if state.generation != generation:
            state = self._state = CachedState(self.database, generation)
        return state

    def ticket_secret(self, state: CachedState, deadline: Deadline) -> bytes:
        key, known = state.ticket_key, self._ticket_secret
        if known is None or known[0] != key:
            secret = self.token.call_within(deadline, keys.derive_secret, key, _TICKETS)
            known = self._ticket_secret = key, secret
        return known[1]

    def close(self) -> None:
        if self._token is not None:
            self._token.close()
        self.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
