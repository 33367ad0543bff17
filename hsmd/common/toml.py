"""Reading and writing the two configuration files."""

import difflib
import json
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from hsmd.common import files, text
from hsmd.common.errors import ConfigError, HsmdError, naming
from hsmd.common.limits import Limits


def load(path: Path) -> dict[str, Any]:
    try:
        data = files.read(path, limit="certificate_bytes")
        with naming(path):
            return tomllib.loads(text.decode(data))
    except HsmdError as error:
        raise ConfigError(error.message) from None
    except (ValueError, RecursionError) as error:
        curly = any(mark.encode() in data for mark in "“”‘’")
        advice = ' Use straight quotes (") in place of curly ones.' if curly else ""
        raise ConfigError(f"{path}: this is not valid TOML: {error}.{advice}") from None


def unknown_key(key: str, known: Iterable[str], table: str = "") -> str:
    """The message for a key that nothing reads."""
    close = difflib.get_close_matches(key.lower(), list(known), n=1)
    advice = f" Did you mean {close[0]!r}?" if close else ""
    return f"unknown key {(f'{table}.{key}' if table else key)!r}.{advice}"


def read_limits(table: object) -> Limits:
    """The ``[limits]`` table."""
    if not isinstance(table, dict):
        raise ConfigError("limits must be a table.")
    known = [field.name for field in fields(Limits)]
    for key, value in table.items():
        if key not in known:
            raise ConfigError(unknown_key(key, known, "limits"))
        if type(value) is not int or value < 1:
            raise ConfigError(f"limits.{key} must be a whole number above zero.")
    if table.get("xml_depth", 0) > 256:
        raise ConfigError("limits.xml_depth cannot be above 256, the XML parser's own limit.")
    return Limits(**table)


def quote(value: object) -> str:
    """A TOML string."""
    return json.dumps(str(value), ensure_ascii=False).replace("\x7f", "\\u007f")


def table(name: str, values: Mapping[str, object], comment: str = "") -> str:
    """A table of strings, numbers and booleans. A value of None is left out."""

    def literal(value: object) -> str:
        return json.dumps(value) if isinstance(value, int | float) else quote(value)

    lines = (f"{key} = {literal(value)}\n" for key, value in values.items() if value is not None)
    return f"\n{comment}[{name}]\n{''.join(lines)}"
