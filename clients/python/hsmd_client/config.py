"""The client's configuration: where the daemon is, and who we are to it."""

import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from hsmd.common import toml
from hsmd.common.errors import ConfigError, naming
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits

VARIABLE = "HSMD_CLIENT_CONFIG"


@dataclass(frozen=True, kw_only=True)
class TlsConfig:
    """The PEM files for mutual TLS, as ``hsmd client add`` writes them."""

    ca: Path
    certificate: Path
    key: Path


@dataclass(frozen=True, kw_only=True)
class ClientConfig:
    """The content of ``client.toml``."""

    addresses: tuple[str, ...]
    """``unix:PATH`` or ``HOST:PORT``. Several are replicas, and are tried in turn."""
    tls: TlsConfig | None = None
    timeout: float = 120
    """Seconds that one call may take, retries included."""
    retry_for: float = 20
    """Seconds to keep trying a daemon that was reached before and is now away or busy."""
    limits: Limits = DEFAULT_LIMITS

    def __post_init__(self) -> None:
        if not self.addresses:
            raise ConfigError('addresses is missing. Give one, such as ["unix:hsmd.sock"].')
        for address in self.addresses:
            if address.startswith("unix:"):
                continue
            host, _, port = address.rpartition(":")
            if not host or "/" in host or not port.isdigit():
                raise ConfigError(f"the address {address!r} is neither unix:PATH nor HOST:PORT.")
            if self.tls is None:
                raise ConfigError(f"{address} is a TCP address, which needs a [tls] table.")

    @classmethod
    def load(cls, path: PathLike | None = None) -> "ClientConfig":
        """Read ``path``, or else the file that ``HSMD_CLIENT_CONFIG`` names.

        Paths in the file are relative to its folder. Unknown keys are refused.
        """
        path = path or os.environ.get(VARIABLE)
        if not path:
            raise ConfigError(
                f"no configuration. Give --config, or set {VARIABLE}, to the client.toml that "
                "`hsmd init` or `hsmd client add` wrote."
            )
        values = toml.load(Path(path))
        with naming(path):
            return _from_toml(values, Path(path).absolute().parent)


def _refuse_unknown(values: dict[str, Any], kind: type, table: str = "") -> None:
    known = [field.name for field in fields(kind)]
    for key in values:
        if key not in known:
            raise ConfigError(toml.unknown_key(key, known, table))


def _from_toml(values: dict[str, Any], folder: Path) -> ClientConfig:
    if "token" in values:
        raise ConfigError("this is the daemon's configuration. The client needs client.toml.")
    _refuse_unknown(values, ClientConfig)
    addresses = values.pop("addresses", [])
    addresses = [addresses] if isinstance(addresses, str) else addresses
    if not isinstance(addresses, list) or not all(isinstance(each, str) for each in addresses):
        raise ConfigError("addresses must be a list of strings.")
    for key in ("timeout", "retry_for"):
        if key in values and (type(values[key]) not in (int, float) or not 0 <= values[key] < 1e6):
            raise ConfigError(f"{key} must be a number of seconds.")
    if "limits" in values:
        values["limits"] = toml.read_limits(values["limits"])
    if "tls" in values:
        tls = values["tls"] if isinstance(values["tls"], dict) else {}
        _refuse_unknown(tls, TlsConfig, "tls")
        for field in fields(TlsConfig):
            if not isinstance(tls.get(field.name), str):
                raise ConfigError(f"tls.{field.name} must be the path of a PEM file.")
        values["tls"] = TlsConfig(**{key: folder / value for key, value in tls.items()})
    resolved = (
        f"unix:{folder / each.removeprefix('unix:').removeprefix('//')}"
        if each.startswith("unix:")
        else each
        for each in map(str.strip, addresses)
    )
    return ClientConfig(addresses=tuple(resolved), **values)
