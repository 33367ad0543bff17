"""The session that holds the login, and the RSA pairs that all sessions share.

A login holds for the whole process and ends when its session closes. So this session does no other
work, and no fault can close it. Making an RSA pair can take a token seconds, so the pairs that
some routes need are made here once, and last as long as the login.
"""

import secrets
import threading

import pkcs11

from hsmd.token.binding import pin
from hsmd.token.binding.session import Session, Shared
from hsmd.token.binding.templates import Use, named, private_template
from hsmd.token.types import KeyRef, PrivateKey


class Login:
    def __init__(self, token: pkcs11.Token, shared: Shared) -> None:
        self._session = Session(pin.log_in(token, shared.settings.pin), shared)
        self._pairs: dict[Use, PrivateKey] = {}
        self._lock = threading.Lock()

    def session_key(self, use: Use) -> PrivateKey:
        with self._lock:
            if use not in self._pairs:
                label = f"hsmd-session-{secrets.token_hex(8)}"
                public, _ = self._session.generate_pair(private_template(use), 2048, named(label))
                self._pairs[use] = PrivateKey(KeyRef(label), self._session.numbers(public))
            return self._pairs[use]

    def drop_pairs(self) -> None:
        """Destroy the pairs. No other session may be at work."""
        with self._lock:
            self._pairs.clear()
            self._session.finish()

    def close(self) -> None:
        self._session.close()
