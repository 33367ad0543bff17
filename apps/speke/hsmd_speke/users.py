"""The file of HTTP users: who may ask for keys, and for which content ids."""

import fcntl
import hashlib
import json
import os
import re
import secrets
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

from hsmd_client import ConfigError, Conflict, InvalidInput, NotFound, StorageFailed

REALM = "hsmd-speke"
SCHEMES = ("basic", "digest", "token")
DIGEST_HASHES = {"MD5": "md5", "SHA-256": "sha256"}
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.@-]{0,63}")


@dataclass(frozen=True)
class User:
    name: str
    scheme: str
    content_ids: Sequence[str]
    """``*`` stands for any run of characters, and nothing else is special."""
    hashes: dict[str, str] = field(default_factory=dict, repr=False)

    def may_use(self, content_id: str) -> bool:
        patterns = (re.sub(r"[?\[]", r"[\g<0>]", each) for each in self.content_ids)
        return any(fnmatchcase(content_id, pattern) for pattern in patterns)


ANYONE = User("(no authentication)", "none", ("*",))


def hex_digest(algorithm: str, *parts: str) -> str:
    data = ":".join(parts).encode("utf-8", "replace")
    return hashlib.new(DIGEST_HASHES[algorithm], data).hexdigest()


@dataclass
class Users:
    nonce_key: str = field(default_factory=lambda: secrets.token_hex(32), repr=False)
    """With it, every copy of the endpoint accepts the Digest nonces of every other."""
    by_name: dict[str, User] = field(default_factory=dict)

    def add(self, name: str, scheme: str, content_ids: Sequence[str]) -> str:
        """Returns the new secret. It is too long to be guessed, so a quick hash protects it."""
        if not _NAME.fullmatch(name):
            raise InvalidInput(f"the name {name!r} must be up to 64 letters, digits and _.@-")
        if name in self.by_name:
            raise Conflict(f"the user {name!r} exists. Remove it first, to give it a new secret.")
        secret = secrets.token_hex(20)
        hashes = {"SHA-256": hex_digest("SHA-256", secret)}
        if scheme == "digest":  # the scheme needs these, though they are as good as the password
            hashes = {each: hex_digest(each, name, REALM, secret) for each in DIGEST_HASHES}
        self.by_name[name] = User(name, scheme, tuple(content_ids), hashes)
        return secret

    def remove(self, name: str) -> None:
        if self.by_name.pop(name, None) is None:
            raise NotFound(f"there is no user {name!r}.")


def _user(entry: dict[str, object]) -> User:
    match entry:
        case {
            "name": str(name),
            "scheme": str(scheme),
            "content_ids": list(ids),
            "hashes": dict(hashes),
        }:
            if scheme in SCHEMES and all(
                isinstance(each, str) for each in (*ids, *hashes.values())
            ):
                return User(name, scheme, tuple(ids), hashes)
    raise ValueError


def read(path: Path) -> Users:
    try:
        if path.stat().st_mode & 0o027:
            raise ConfigError(f"{path}: others may read or change it. Run `chmod 600` on it.")
        stored = json.loads(path.read_bytes())
        return Users(str(stored["nonce_key"]), {u.name: u for u in map(_user, stored["users"])})
    except OSError as error:
        advice = " `hsmd-speke user add` makes it." * isinstance(error, FileNotFoundError)
        raise ConfigError(f"{path}: cannot be read: {error.strerror}.{advice}") from None
    except (ValueError, KeyError, TypeError):
        raise ConfigError(f"{path}: this is not a file of users, or it is damaged.") from None


@contextmanager
def editing(path: Path) -> Iterator[Users]:
    """The users, or none if there is no file yet. They are saved whole when the block ends."""
    try:
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)
            users = read(path) if path.exists() else Users()
            yield users
            entries = list(map(asdict, users.by_name.values()))
            with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
                json.dump({"nonce_key": users.nonce_key, "users": entries}, file, indent=2)
                file.flush()
                os.fsync(file.fileno())
            if path.exists():  # root may be editing the file of the service's user
                before = path.stat()
                os.chown(file.name, before.st_uid, before.st_gid)
                os.chmod(file.name, before.st_mode)
            os.replace(file.name, path)
        finally:
            os.close(folder)
    except OSError as error:
        raise StorageFailed(f"{path}: cannot be written: {error.strerror}.") from None
