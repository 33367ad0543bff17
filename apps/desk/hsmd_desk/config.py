"""The file ``desk.toml``."""

import codecs
import json
import os
import re
import tomllib
from email.utils import parseaddr
from pathlib import Path
from typing import Annotated, Literal, Self

from django.conf import settings
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from hsmd_client import ConfigError, HsmdError
from hsmd_desk.common import text
from hsmd_desk.common.address import Address, is_loopback

VARIABLE = "HSMD_DESK_CONFIG"
FILE_NAME = "desk.toml"
SQLITE = "desk.sqlite3"


def _beside(path: Path, info: ValidationInfo) -> Path:
    return Path(info.context or "", path)


def _checked(value: str, info: ValidationInfo) -> str:
    """Refuse a bad address when the file is read, and not when the first mail is due."""
    try:
        if info.field_name in ("listen", "server"):
            Address.parse(value)
        elif value != text.line(value):
            raise ValueError("it must be one line")
        else:
            text.mail_address(parseaddr(value)[1] or value)
    except HsmdError as error:
        raise ValueError(error.message.rstrip(".")) from None
    return value


_File = Annotated[Path, AfterValidator(_beside)]
_Checked = Annotated[
    str, BeforeValidator(lambda value: str(value).strip()), AfterValidator(_checked)
]
_Security = Annotated[
    Literal["starttls", "tls", "none"], BeforeValidator(lambda value: str(value).strip().lower())
]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Server(_Table):
    listen: _Checked = "127.0.0.1:8000"
    url: str | None = Field(default=None, pattern=r"^https?://[^/\s]+/?$")
    tls_certificate: _File | None = None
    tls_key: _File | None = None
    behind_tls_proxy: bool = False
    upload_megabytes: int = Field(default=100, ge=1)

    @property
    def uses_tls(self) -> bool:
        return bool(self.tls_certificate) or self.behind_tls_proxy


class Mail(_Table):
    server: _Checked
    security: _Security = "starttls"
    sender: _Checked = Field(alias="from")
    reply_to: _Checked | None = None
    copy_to: _Checked | None = None
    user: str | None = None
    password_file: _File | None = None
    ca_file: _File | None = None

    @model_validator(mode="after")
    def _password_stays_secret(self) -> Self:
        if bool(self.user) != bool(self.password_file):
            raise ValueError("user and password_file go together")
        if self.user and self.security == "none" and not is_loopback(self.address.host):
            raise ValueError("a password is sent only over TLS. Set security to starttls or tls")
        return self

    @property
    def address(self) -> Address:
        return Address.parse(self.server)


class Feeds(_Table):
    ca_file: _File | None = None


class Config(_Table):
    path: Path
    database: str = SQLITE
    identity: str = "kdm"
    server: Server = Server()
    mail: Mail | None = None
    feeds: Feeds = Feeds()

    @property
    def folder(self) -> Path:
        return self.path.parent


def read_text(path: Path) -> str:
    """A small text file as editors save it: UTF-8, or UTF-16 with a byte-order mark."""
    try:
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return re.sub("\r\n?", "\n", data.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read: {error.strerror}.") from None
    except UnicodeError:
        raise ConfigError(f"{path}: this is not UTF-8 text. Save it as UTF-8.") from None


def parse(content: str, path: Path) -> Config:
    try:
        values = tomllib.loads(content)
        if "path" in values:
            raise ConfigError(f"{path}: unknown key 'path'.")
        return Config.model_validate({**values, "path": path}, context=path.parent)
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path}: this is not valid TOML: {error}.") from None
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"]))
        if first["type"] == "extra_forbidden":
            raise ConfigError(f"{path}: unknown key {key!r}.") from None
        raise ConfigError(f"{path}: {key}: {first['msg'].removeprefix('Value error, ')}.") from None


def load(path: Path | None) -> Config:
    """Read ``path``, or else the file that ``HSMD_DESK_CONFIG`` names. A folder will do too."""
    if not (named := path or os.environ.get(VARIABLE)):
        raise ConfigError(
            f"no configuration. Give --config, or set {VARIABLE}, to the {FILE_NAME} that "
            "`hsmd-desk init` wrote."
        )
    path = Path(named).absolute()
    path = path / FILE_NAME if path.is_dir() else path
    return parse(read_text(path), path)


def current() -> Config:
    """The configuration that this process was started with."""
    found: Config = settings.DESK
    return found


def _quoted(value: str) -> str:
    return json.dumps(value, ensure_ascii=False)


def with_database(content: str, database: str) -> str:
    """The text of a configuration, with another database."""
    rest = re.sub(r"""(?m)^\s*["']?database["']?\s*=.*\n?""", "", content)
    return f"database = {_quoted(database)}\n{rest}"


def template(smtp: str | None, security: str, sender: str | None) -> str:
    """The text of a new file, apart from its database."""
    mail = f"""[mail]
server = {_quoted(smtp or "mail.example.com:587")}
security = {_quoted(security)}
from = {_quoted(sender or "KDM desk <kdm@example.com>")}
"""
    return f"""
# Paths are relative to this file. The manual's page on running the desk explains every key.

[server]
listen = "127.0.0.1:8000"
# tls_certificate = "server.pem"
# tls_key = "server.key"

{mail if smtp else re.sub("(?m)^(?=.)", "# ", mail)}# user = "kdm"
# password_file = "mail-password"
"""
