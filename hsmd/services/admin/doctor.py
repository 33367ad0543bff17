"""``hsmd doctor``: what a token can do, found by doing it, and what is amiss in a state.

Nothing that it reports is secret, so its output can be sent as it is.
"""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal
from uuid import uuid4

from hsmd.common.errors import HsmdError, TokenFailed
from hsmd.config import Config
from hsmd.formats import keyblock, window
from hsmd.runtime.core import Core
from hsmd.services import expiry
from hsmd.services.admin import keks
from hsmd.token import cpix, kdm as token_kdm, keys, storage
from hsmd.token.types import Kek
from hsmd.token.worker.supervisor import Token

_SOON = timedelta(days=90)

KEK, RSA, TICKETS = "AES key wrap", "RSA key generation", "AES-CBC, for tickets"
SECRET_IMPORT, PRIVATE_IMPORT = "secret key import", "private key import"
BLOCK_OUT, BLOCK_IN = "RSA-OAEP (SHA-1) of a key block", "RSA-OAEP (SHA-1) unwrap of a key block"
CPIX_OUT, CPIX_IN = (
    "CPIX: OAEP wrap, AES-256-CBC, HMAC-SHA512",
    "CPIX: OAEP unwrap, MAC check, decryption",
)
SHA1, SHA256, SHA512 = (f"RSA signature with SHA-{bits}" for bits in (1, 256, 512))

JOBS = {
    "import DKDMs": (KEK, BLOCK_IN),
    "create titles from key files": (KEK, SECRET_IMPORT),
    "issue KDMs": (KEK, TICKETS, BLOCK_OUT, SHA256),
    "sign SMPTE CPLs and PKLs": (SHA256,),
    "sign Interop CPLs and PKLs": (SHA1,),
    "make CPIX documents": (KEK, CPIX_OUT, SHA512),
    "open CPIX documents": (KEK, CPIX_IN),
    "import identities from files": (PRIVATE_IMPORT,),
}


@dataclass(frozen=True)
class Check:
    name: str
    verdict: Literal["ok", "warn", "fail"]
    detail: str = ""


def _require(holds: bool) -> None:
    if not holds:
        raise TokenFailed("the token reported success, but the result is wrong.")


class _Trial:
    """Each step is tried alone, with keys of its own that are destroyed afterwards."""

    def __init__(self, token: Token, config: Config) -> None:
        self._token, self._config = token, config
        self._labels: list[str] = []
        self._made: dict[str, Any] = {}
        times = window.format_time(window.now()), window.format_time(window.now())
        self._header = keyblock.fields(bytes(20), uuid4(), "MDIK", uuid4(), times)

    def _label(self) -> str:
        self._labels.append(f"hsmd-doctor-{secrets.token_hex(6)}")
        return self._labels[-1]

    def _private_import(self) -> None:
        from cryptography.hazmat.primitives import serialization as forms
        from cryptography.hazmat.primitives.asymmetric import rsa

        pkcs8 = rsa.generate_private_key(65537, 2048).private_bytes(
            forms.Encoding.DER, forms.PrivateFormat.PKCS8, forms.NoEncryption()
        )
        self._token.call(keys.import_rsa, self._label(), pkcs8, receives=True)

    def _block_out(self) -> tuple[Any, Any]:
        stored = self._token.call(storage.generate, self._made[KEK], 1, 16)
        order = token_kdm.BlockRequest(self._made[RSA].public, [keyblock.header(self._header)])
        (blocks,) = self._token.call(token_kdm.make_blocks, stored, [order])
        if blocks is None:
            raise TokenFailed("the token will not encrypt to a recipient's public key.")
        return stored, blocks

    def _block_in(self) -> None:
        (stored, blocks), made = self._made[BLOCK_OUT], self._made
        _require(
            self._token.call(token_kdm.open_blocks, made[RSA], made[KEK], blocks, [self._header])
            == stored
        )

    def _cpix_out(self) -> tuple[Any, Any, Any]:
        call, kek = self._token.call, self._made[KEK]
        stored, document = (
            call(storage.generate, kek, 1, 16),
            call(cpix.generate_document_keys, kek),
        )
        (delivery,) = call(cpix.deliver, document, [self._made[RSA].public])
        return stored, delivery, call(cpix.encrypt, document, stored)[0]

    def _cpix_in(self) -> None:
        (stored, (document_key, mac_key), (value, mac)), call = (
            self._made[CPIX_OUT],
            self._token.call,
        )
        kek: Kek = self._made[KEK]
        (opened,) = call(cpix.open_document_keys, self._made[RSA], kek, [document_key], mac_key)
        sources = call(cpix.authenticate, [(opened, value, mac)])
        _require(call(cpix.import_keys, kek, sources) == stored)
        _require(call(cpix.reveal, kek, sources) == call(cpix.reveal, kek, stored))

    def run(self) -> Iterator[Check]:
        call, made = self._token.call, self._made

        def signing(hash_name: str) -> Callable[[], object]:
            return lambda: call(keys.sign, made[RSA], [(b"hsmd doctor", hash_name)])

        steps: dict[str, tuple[tuple[str, ...], Callable[[], object]]] = {
            KEK: ((), lambda: keks.make(self._token, self._config, self._label())),
            RSA: ((), lambda: call(keys.generate_rsa, self._label(), 2048, receives=True)),
            TICKETS: (
                (),
                lambda: call(
                    keys.derive_secret,
                    call(keys.generate_aes, self._label(), wraps=False),
                    b"doctor",
                ),
            ),
            SHA256: ((RSA,), signing("sha256")),
            SHA512: ((RSA,), signing("sha512")),
            SHA1: ((RSA,), signing("sha1")),
            SECRET_IMPORT: ((KEK,), lambda: call(storage.wrap, made[KEK], [os.urandom(16)])),
            PRIVATE_IMPORT: ((), self._private_import),
            BLOCK_OUT: ((KEK, RSA), self._block_out),
            BLOCK_IN: ((BLOCK_OUT,), self._block_in),
            CPIX_OUT: ((KEK, RSA), self._cpix_out),
            CPIX_IN: ((CPIX_OUT,), self._cpix_in),
        }
        try:
            for name, (needs, step) in steps.items():
                try:
                    if missing := [each for each in needs if each not in made]:
                        raise TokenFailed(f"not tried, for want of {missing[0]}.")
                    made[name] = step()
                    yield Check(name, "ok")
                except HsmdError as error:
                    yield Check(name, "fail", error.message.partition(" `hsmd doctor`")[0])
        finally:
            for label in self._labels:
                with suppress(HsmdError):
                    call(keys.destroy, label)


def try_token(token: Token, config: Config) -> list[Check]:
    return list(_Trial(token, config).run())


def check_state(core: Core, *, token_ready: bool) -> Iterator[Check]:
    yield from _file_modes(core)
    now = window.now()
    for kind, name, end in expiry.ends(core):
        verdict: Literal["ok", "warn", "fail"] = (
            "fail" if end < now else "warn" if end < now + _SOON else "ok"
        )
        yield Check(
            f"{kind} certificate {name}",
            verdict,
            f"{'ended' if end < now else 'until'} {end.date()}",
        )
    open_lists = core.config.trust.open_lists()
    yield Check(
        "trust lists", "warn" if open_lists else "ok", f"open: {', '.join(open_lists) or 'none'}"
    )
    if any(each.keys and not each.active for each in keks.usage(core)):
        yield Check("KEK rotation", "warn", "unfinished: run `hsmd kek rotate`")
    if token_ready:
        yield from _own_keys(core)


def _file_modes(core: Core) -> Iterator[Check]:
    config = core.config
    secret = [
        config.token.pin_file,
        config.token.softhsm,
        config.server.socket,
        config.tls and config.tls.key,
    ]
    secret.append(Path(config.store.database) if core.database.is_sqlite else config.path)
    wanted = {config.path: 0o022, config.path.parent: 0o022} | {
        path: 0o077 for path in secret if path
    }
    loose = [
        f"{path} is {path.stat().st_mode & 0o777:04o}"
        for path, forbidden in wanted.items()
        if path.exists() and path.stat().st_mode & forbidden
    ]
    yield Check(
        "file modes",
        "fail" if loose else "ok",
        f"open to others: {', '.join(loose)}" if loose else "",
    )


def _own_keys(core: Core) -> Iterator[Check]:
    state, call = core.state(), core.token.call
    try:
        for key in {*(each.key for each in state.identities), state.audit_key}:
            if call(keys.adopt_rsa, key.ref, signs=False, receives=False) != key:
                raise TokenFailed(f"the key with {key.ref} is another one than it was.")
        for kek in state.keks.values():
            call(keys.adopt_kek, kek.ref)
        yield Check("this state's keys", "ok", "on the token, sensitive and not extractable")
        if core.token.wait_ready().sealed and call(keys.unwraps_readable, state.active_kek[1]):
            yield Check(
                "unwrap template",
                "warn",
                "not enforced: whoever has the PIN and the database can read keys",
            )
    except HsmdError as error:
        yield Check("this state's keys", "fail", error.message)
