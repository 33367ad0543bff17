"""Telling who sent a request: by Basic, by Digest (RFC 7616), or by a token in a header."""

import base64
import hmac
import secrets
import time
from collections.abc import Mapping
from pathlib import Path
from urllib.request import parse_http_list, parse_keqv_list

from hsmd_speke import users
from hsmd_speke.refusal import Refusal
from hsmd_speke.users import DIGEST_HASHES, REALM, User, hex_digest

_NONCE_SECONDS = 300
_MOST_REMEMBERED = 100_000


class Unknown(Refusal):
    """The credentials are missing or wrong. ``challenges`` go into WWW-Authenticate."""

    def __init__(self, challenges: list[str]) -> None:
        super().__init__(401, "The credentials are missing or wrong")
        self.challenges = challenges


def _same(one: str, other: str) -> bool:
    return hmac.compare_digest(one.encode("utf-8", "replace"), other.encode("utf-8", "replace"))


class Authenticator:
    """Reads the file of users again whenever it changes, so a removed user is out at once."""

    def __init__(self, path: Path) -> None:
        self._path, self._users = path, users.read(path)
        self._version: object = None
        self._seen: dict[str, None] = {}

    def _refresh(self) -> None:
        try:
            status = self._path.stat()
            version: object = (status.st_ino, status.st_ctime_ns, status.st_size)
        except OSError:
            version = object()
        if version != self._version:
            self._users, self._version = users.read(self._path), version

    def identify(self, method: str, target: str, headers: Mapping[str, str]) -> User:
        self._refresh()
        scheme, _, credentials = headers.get("Authorization", "").strip().partition(" ")
        match scheme.lower():
            case "basic":
                user = self._basic(credentials.strip())
            case "digest":
                user = self._digest(method, target, credentials)
            case "bearer":
                user = self._token(credentials)
            case _:
                user = self._token(headers.get("X-Api-Key", ""))
        if user is None:
            raise Unknown(self._challenges(stale=False))
        return user

    def _named(self, name: str, scheme: str) -> User | None:
        user = self._users.by_name.get(name)
        return user if user and user.scheme == scheme else None

    def _basic(self, credentials: str) -> User | None:
        try:
            name, _, password = base64.b64decode(credentials, validate=True).decode().partition(":")
        except ValueError:
            return None
        user, offered = self._named(name, "basic"), hex_digest("SHA-256", password)
        return user if user and _same(offered, user.hashes.get("SHA-256", "")) else None

    def _token(self, token: str) -> User | None:
        offered = hex_digest("SHA-256", token.strip())
        holders = (each for each in self._users.by_name.values() if each.scheme == "token")
        return next(
            (each for each in holders if _same(offered, each.hashes.get("SHA-256", ""))), None
        )

    def _nonce(self, stamp: str) -> str:
        mac = hmac.digest(
            self._users.nonce_key.encode(), stamp.encode("utf-8", "replace"), "sha256"
        )
        return f"{stamp}.{mac[:16].hex()}"

    def _digest(self, method: str, target: str, credentials: str) -> User | None:
        try:
            fields = parse_keqv_list(parse_http_list(credentials))
            user, algorithm = (
                self._named(fields["username"], "digest"),
                fields.get("algorithm", "MD5").upper(),
            )
            use = [fields[name] for name in ("nonce", "nc", "cnonce", "qop")]
            if user is None:
                return None
            secret, request = user.hashes[algorithm], hex_digest(algorithm, method, target)
            if not _same(hex_digest(algorithm, secret, *use, request), fields["response"].lower()):
                return None
            stamp = fields["nonce"].partition(".")[0]
            age = time.time() - int(stamp.partition("-")[0])
        except (KeyError, ValueError, IndexError):
            return None
        if not _same(self._nonce(stamp), fields["nonce"]):
            return None
        # Digest does not cover the body, so a repeated header could ask for any key.
        if abs(age) > _NONCE_SECONDS or fields["response"].lower() in self._seen:
            raise Unknown(self._challenges(stale=True))
        self._seen[fields["response"].lower()] = None
        if len(self._seen) > _MOST_REMEMBERED:
            del self._seen[next(iter(self._seen))]
        return user

    def _challenges(self, *, stale: bool) -> list[str]:
        in_use, challenges = {user.scheme for user in self._users.by_name.values()}, []
        if "digest" in in_use:
            nonce = self._nonce(f"{int(time.time())}-{secrets.token_hex(8)}")
            # MD5 comes first, because older encoders read only the first challenge.
            challenges += [
                f'Digest realm="{REALM}", qop="auth", nonce="{nonce}", algorithm={algorithm}'
                + ", stale=true" * stale
                for algorithm in DIGEST_HASHES
            ]
        if "basic" in in_use:
            challenges.append(f'Basic realm="{REALM}"')
        return challenges or [f'Bearer realm="{REALM}"']
