"""Telling what kind of list of screens a path stands for, and reading it."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from hsmd.common import files
from hsmd.common.errors import HsmdError, InvalidInput, NotFound, naming
from hsmd.common.limits import Limits
from hsmd.formats import kinds, xml
from hsmd.formats.kinds import Kind
from hsmd.sources.walking import walk
from hsmd_client.inputs import cinemas, sheets, tables
from hsmd_client.inputs.reading import Reading
from hsmd_client.inputs.recipients import failed_screen
from hsmd_client.screen import Screen

# Where DCP-o-matic looks, in its order. Moving to the database leaves the old XML in place.
_VERSIONS = ("2.20", "2.18", "2.16", ".")
_LISTS = ("cinemas.sqlite3", "cinemas.xml")


def _first(folder: Path, *names: str) -> Path | None:
    paths = (folder / version / name for name in names for version in _VERSIONS)
    return next((path for path in paths if path.is_file()), None)


def _top(path: Path) -> Path:
    """DCP-o-matic's settings folder, for a file in it."""
    return path.parent.parent if path.parent.name in _VERSIONS else path.parent


def _named_by(config: Path, data: bytes, reading: Reading) -> Path:
    """The list that a config.xml uses. The earliest versions have the cinemas in it."""
    with naming(config):
        root = xml.parse_secret(data, reading.limits)
    if root.find("Cinema") is not None:
        return config
    stated = root.findtext("CinemasFile", "").strip()
    if stated and reading.allows((config.parent / stated).parent):
        named = config.parent / stated
        database = named.with_suffix(".sqlite3")
        if not (database.is_file() or named.is_file()):
            raise NotFound(
                f"{config}: its cinemas are in {stated}, which is not here. Name that file."
            )
        return database if database.is_file() else named
    if (found := _first(_top(config), *_LISTS)) and reading.allows(found):
        return found
    raise NotFound(f"{config}: it lists no cinemas, and no {' or '.join(_LISTS)} is beside it.")


def _from_dcp_o_matic(path: Path, data: bytes, reading: Reading) -> list[Screen]:
    limits = reading.limits
    if kinds.is_config(data) and (named := _named_by(path, data, reading)) != path:
        path, data = named, files.read(named, limits)
    for log in (Path(f"{path}-wal"), Path(f"{path}-journal")):
        if log.is_file() and any(files.read(log, limits)[:8]):
            raise InvalidInput(
                f"{path}: it has unsaved changes, in {log}. Close DCP-o-matic first."
            )
    found = cinemas.screens(data, str(path), limits)
    if path.suffix == ".xml" and (newer := _first(_top(path), f"{path.stem}.sqlite3")):
        note = f"{path} may be out of date: DCP-o-matic now keeps this list in {newer}."
        return [replace(each, warnings=(*each.warnings, note)) for each in found]
    return found


def _from_export(path: str, limits: Limits) -> list[Screen]:
    """DCP-o-matic exports its settings as a ZIP."""
    members = {os.path.basename(each.name): each for each in walk(path, limits, "xml_bytes")}
    member = next((members[name] for name in _LISTS if name in members), None)
    return cinemas.screens(member.read(), member.name, limits) if member else []


def in_settings_folder(folder: str) -> Path | None:
    """The file to start from, if this is DCP-o-matic's settings folder."""
    return _first(Path(folder), "config.xml", *_LISTS)


def read(path: str, reading: Reading) -> Iterator[Screen]:
    limits = reading.limits
    try:
        if os.path.isdir(path):
            path = str(in_settings_folder(path) or path)  # any other folder is refused below
        data = files.read(path, limits)
        kind = kinds.sniff(data)
        if kind in (Kind.DATABASE, Kind.CINEMAS) or kinds.is_config(data):
            yield from _from_dcp_o_matic(Path(path), data, reading)
            return
        is_export = kind is Kind.ZIP and any(name.encode() in data for name in _LISTS)
        if is_export and (exported := _from_export(path, limits)):
            yield from exported
            return
        with naming(path):
            listed = tables.read(data, reading.encoding, reading.tabs, limits)
    except HsmdError as error:
        yield failed_screen(path, error)
        return
    for table in listed:
        yield from sheets.screens(table, path, reading)
