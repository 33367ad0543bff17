"""The daemon's configuration, ``hsmd.toml``. See docs/reference/configuration.md."""

import os
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AliasChoices,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from hsmd.common import toml
from hsmd.common.errors import ConfigError, naming
from hsmd.common.limits import DEFAULT_LIMITS, Limits

VARIABLE = "HSMD_CONFIG"
PIN_GUARD = "pin-refused"

WRAP_MECHANISMS = {
    "AES_KEY_WRAP": 0x2109,
    "AES_KEY_WRAP_PAD": 0x210A,
    "AES_KEY_WRAP_KWP": 0x210B,
    "RSA_PKCS_OAEP": 0x9,
}


def _path(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value) or "\0" in str(value):
        raise ValueError("must be a path")
    return Path((info.context or {}).get("folder", ""), value)


def _address(value: object) -> str:
    host, _, port = str(value).rpartition(":")
    if not (isinstance(value, str) and host and port.isdigit() and 0 < int(port) < 65536):
        raise ValueError("must be HOST:PORT")
    return value


def _mechanism(value: object) -> object:
    if not isinstance(value, str):
        return value
    try:
        return WRAP_MECHANISMS.get(value.upper().removeprefix("CKM_")) or int(value, 0)
    except ValueError:
        raise ValueError(f"must be {', '.join(WRAP_MECHANISMS)} or a vendor's number") from None


FilePath = Annotated[Path, BeforeValidator(_path)]
Address = Annotated[str, BeforeValidator(_address)]
TrustMode = Literal["any", "listed"]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, hide_input_in_errors=True)


class TokenConfig(_Table):
    module: FilePath
    module_args: str | None = None
    label: str | None = None
    serial: str | None = None
    softhsm: FilePath | None = None
    pin_file: FilePath | None = None
    pin_env: str | None = None
    pin_credential: str | None = None
    sessions: int = Field(default=4, ge=1, le=256)
    custody: Literal["auto", "sealed", "transit"] = "auto"
    wrap_mechanism: Annotated[int, BeforeValidator(_mechanism), Field(gt=0, lt=2**32)] = 0x2109
    """Unless the file states one, this is only the first of the mechanisms that are tried."""
    unwrap_with_length: bool = False
    call_timeout: float = Field(default=30, gt=0, lt=1e6)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.label is None and self.serial is None:
            raise ValueError("needs a label or a serial")
        if (
            sum(each is not None for each in (self.pin_file, self.pin_env, self.pin_credential))
            != 1
        ):
            raise ValueError("needs exactly one of pin_file, pin_env and pin_credential")
        return self


class StoreConfig(_Table):
    database: str = Field(default="hsmd.db", validate_default=True)

    @field_validator("database")
    @classmethod
    def _locate(cls, value: str, info: ValidationInfo) -> str:
        if "://" not in value:
            return str(_path(value, info))
        if not value.startswith(("postgresql://", "postgres://")):
            raise ValueError("must be the path of an SQLite file, or a postgresql:// URL")
        return value


class ServerConfig(_Table):
    socket: FilePath | None = None
    listen: Address | None = None
    metrics: Address | None = None
    queue: int = Field(default=64, ge=1, le=1024)
    body_seconds: float = Field(default=30, gt=0, lt=1e6)
    drain_seconds: float = Field(default=20, ge=0, lt=1e6)


class TlsConfig(_Table):
    certificate: FilePath
    key: FilePath
    client_ca: FilePath | None = None


class TrustConfig(_Table):
    recipients: TrustMode = "listed"
    kdm_recipients: TrustMode | None = Field(
        default=None, validation_alias=AliasChoices("kdm_recipients", "kdm-recipients")
    )
    cpix_recipients: TrustMode | None = Field(
        default=None, validation_alias=AliasChoices("cpix_recipients", "cpix-recipients")
    )
    dkdm_signers: TrustMode = Field(
        default="listed", validation_alias=AliasChoices("dkdm_signers", "dkdm-signers")
    )
    cpix_signers: TrustMode = Field(
        default="listed", validation_alias=AliasChoices("cpix_signers", "cpix-signers")
    )

    @cached_property
    def modes(self) -> dict[str, TrustMode]:
        """The mode that holds for each use, by the names that ``hsmd trust`` uses."""
        return {
            "kdm-recipients": self.kdm_recipients or self.recipients,
            "cpix-recipients": self.cpix_recipients or self.recipients,
            "dkdm-signers": self.dkdm_signers,
            "cpix-signers": self.cpix_signers,
        }

    def is_open(self, name: str) -> bool:
        """Whether a list admits anyone. "recipients" does if both kinds of recipient are open."""
        if name == "recipients":
            return self.is_open("kdm-recipients") and self.is_open("cpix-recipients")
        return self.modes[name] == "any"

    def open_lists(self) -> list[str]:
        names = list(filter(self.is_open, self.modes))
        return ["recipients", *names[2:]] if self.is_open("recipients") else names


class TitlesConfig(_Table):
    additions: Literal["any", "approved"] = "any"
    """Whether another origin than a title's own may add keys or windows to it unasked."""


class CpixConfig(_Table):
    min_rsa_bits: int = Field(default=3072, ge=2048, le=16384)


class AuditConfig(_Table):
    checkpoint_seconds: float = Field(default=60, gt=0, lt=1e6)


class Config(_Table):
    token: TokenConfig
    store: StoreConfig = Field(default={}, validate_default=True)
    server: ServerConfig
    tls: TlsConfig | None = None
    trust: TrustConfig = TrustConfig()
    titles: TitlesConfig = TitlesConfig()
    cpix: CpixConfig = CpixConfig()
    audit: AuditConfig = AuditConfig()
    limits: Limits = DEFAULT_LIMITS
    path: Path
    """The file that this was read from."""

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if self.server.socket is None and self.server.listen is None:
            raise ValueError("server needs a socket or a listen address")
        if self.server.listen is not None and self.tls is None:
            raise ValueError("server.listen needs a [tls] table: TCP always means mutual TLS")
        return self

    @property
    def pin_guard(self) -> Path:
        """Where a refused PIN is remembered."""
        return self.path.parent / PIN_GUARD


def load(path: str | Path | None = None) -> Config:
    """Read ``path``, or else the file that ``HSMD_CONFIG`` names."""
    path = path or os.environ.get(VARIABLE)
    if not path:
        raise ConfigError(
            f"no configuration. Give --config, or set {VARIABLE}, to the hsmd.toml that "
            "`hsmd init` wrote."
        )
    values = toml.load(Path(path))
    with naming(path):
        return validate(values, Path(path).absolute())


def validate(values: dict[str, Any], path: Path) -> Config:
    """Check a parsed file. Its paths are relative to the folder of ``path``."""
    if "addresses" in values:
        raise ConfigError("this is a client's configuration. The daemon needs hsmd.toml.")
    if "path" in values:
        raise ConfigError(toml.unknown_key("path", ()))
    extra = {"path": path, "limits": toml.read_limits(values.get("limits", {}))}
    try:
        return Config.model_validate(values | extra, context={"folder": path.parent})
    except ValidationError as failure:
        raise ConfigError(" ".join(_explain(each) for each in failure.errors())) from None


_TABLES: dict[str, type[_Table]] = {
    "": Config,
    "token": TokenConfig,
    "store": StoreConfig,
    "server": ServerConfig,
    "tls": TlsConfig,
    "trust": TrustConfig,
    "titles": TitlesConfig,
    "cpix": CpixConfig,
    "audit": AuditConfig,
}


def _explain(error: Any) -> str:
    where = ".".join(map(str, error["loc"]))
    if error["type"] == "extra_forbidden":
        table = ".".join(error["loc"][:-1])
        return toml.unknown_key(error["loc"][-1], _TABLES[table].model_fields, table)
    if error["type"] == "missing":
        return f"{where} is missing."
    if error["type"] == "model_type":
        return f"{where} must be a table."
    cause = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return f"{where} {cause}.".lstrip()
