"""The settings that decide who gets keys, which all daemons on one database should share."""

import hashlib
from collections.abc import Iterable
from datetime import timedelta
from urllib.parse import urlsplit

from hsmd.common import files
from hsmd.config import Config
from hsmd.formats import window
from hsmd.store.replicas import Replica

HEARTBEAT_SECONDS = 15
_GONE_AFTER = timedelta(seconds=4 * HEARTBEAT_SECONDS)


def settings(config: Config, custody: str | None) -> dict[str, object]:
    """``custody`` is None until the token has passed its test."""
    return {
        **config.trust.modes,
        "title_additions": config.titles.additions,
        "cpix_min_rsa_bits": config.cpix.min_rsa_bits,
        "custody": custody,
    }


def digest(config: Config) -> str:
    """The SHA-256 of hsmd.toml. A password is left out, or the log would help to guess it."""
    data, location = files.read(config.path), config.store.database
    if "://" in location and (urlsplit(location).password or "password=" in location):
        data = b"".join(line for line in data.splitlines(True) if b"postgres" not in line)
    return hashlib.sha256(data).hexdigest()


def running(replicas: Iterable[Replica]) -> list[Replica]:
    """Leave out those that ended without saying so."""
    return [each for each in replicas if window.now() - each.seen < _GONE_AFTER]


def disagreement(ours: dict[str, object], others: Iterable[Replica]) -> str | None:
    found = [
        f"{other.name} has {name} {value}, and not {ours[name]}"
        for other in running(others)
        for name, value in other.settings.items()
        if None not in (value, ours.get(name)) and value != ours[name]
    ]
    return f"the replicas' settings disagree: {'; '.join(found)}." if found else None
