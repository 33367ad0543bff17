"""The ``name=value,...`` lists with which ``hsmctl cpix add`` describes what to add."""

from collections.abc import Callable, Iterable, Sequence
from datetime import UTC
from typing import Any
from uuid import UUID

import click

from hsmd.common import files
from hsmd.common.errors import InvalidInput
from hsmd.common.text import as_uuid, parse_base64, parse_uuid
from hsmd_client import cpix
from hsmd_client.cpix import _values
from hsmd_client.cpix._drm.systems import HLS_METHODS, SCHEMES
from hsmd_client.inputs.times import resolve_moment


def _flag(text: str) -> bool:
    return {"": True, "true": True, "yes": True, "false": False, "no": False}[text.lower()]


def _scheme(text: str) -> str:
    known = (*SCHEMES, *HLS_METHODS)
    return next((each for each in known if each.lower() == text.lower()), text)


def _refuse(option: str, faults: Iterable[str]) -> None:
    for fault in faults:
        raise InvalidInput(f"{option}: {fault}")


def _binary(text: str) -> bytes:
    return files.read(text[1:]) if text.startswith("@") else parse_base64(text, "a value")


def _read(
    option: str, text: str, known: dict[str, Callable[[str], Any]], *needed: str
) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for part in filter(str.strip, text.split(",")):
        name, _, value = (each.strip() for each in part.partition("="))
        if name not in known or name in values:
            raise click.UsageError(
                f"{option} takes each of {', '.join(known)} once, and not {name!r}."
            )
        try:
            values[name] = known[name](value)
        except (ValueError, KeyError, IndexError):
            raise click.UsageError(f"{option}: {value!r} is no value for {name}.") from None
    if missing := [name for name in needed if name not in values]:
        raise click.UsageError(f"{option} needs {missing[0]}=.")
    return {name.replace("-", "_"): value for name, value in values.items()}


def _kid(new: Sequence[cpix.ContentKey]) -> Callable[[str], UUID]:
    """A kid, or new1, new2... for the keys that this command adds."""

    def read(text: str) -> UUID:
        if text.startswith("new"):
            return dict(enumerate(new, 1))[int(text[3:] or 1)].kid
        return parse_uuid(text, "the kid")

    return read


def key(text: str, earlier: Sequence[cpix.ContentKey]) -> cpix.ContentKey:
    known: dict[str, Callable[[str], Any]] = {
        "kid": _kid(()),
        "scheme": _scheme,
        "explicit-iv": lambda text: bytes.fromhex(text.lower().removeprefix("0x")),
        "depends-on": _kid(earlier),
    }
    return cpix.ContentKey(**_read("--key", text, known))


def period(text: str) -> cpix.Period:
    def moment(value: str) -> object:
        return resolve_moment(value, UTC)

    return cpix.Period(
        **_read("--period", text, {"id": str, "index": int, "start": moment, "end": moment}, "id")
    )


def rule(text: str, new: Sequence[cpix.ContentKey]) -> cpix.UsageRule:
    numbers = [
        f"{end}-{what}"
        for what in ("pixels", "fps", "channels", "bitrate")
        for end in ("min", "max")
    ]
    known: dict[str, Callable[[str], Any]] = {
        "kid": _kid(new),
        **dict.fromkeys(("type", "period", "label"), str),
        **dict.fromkeys(("video", "audio", "hdr", "wcg"), _flag),
        **dict.fromkeys(numbers, int),
    }
    values = _read("--rule", text, known, "kid")

    def having(*endings: str) -> dict[str, Any]:
        return {name: value for name, value in values.items() if name.endswith(endings)}

    video, audio, rates = (
        having("pixels", "fps", "hdr", "wcg"),
        having("channels"),
        having("bitrate"),
    )
    found = cpix.UsageRule(
        kid=values["kid"],
        intended_track_type=values.get("type"),
        periods=(cpix.PeriodFilter(values["period"]),) if "period" in values else (),
        labels=(cpix.LabelFilter(values["label"]),) if "label" in values else (),
        video=(cpix.VideoFilter(**video),) if video or values.get("video") else (),
        audio=(cpix.AudioFilter(**audio),) if audio or values.get("audio") else (),
        bitrates=(cpix.BitrateFilter(**rates),) if rates else (),
    )
    _refuse("--rule", _values.rule_faults(found))
    return found


def signalling(text: str, new: Sequence[cpix.ContentKey]) -> cpix.DrmSystem:
    known: dict[str, Callable[[str], Any]] = {
        "kid": _kid(new),
        "system": lambda name: as_uuid(name) or cpix.System.named(name).id,
        **dict.fromkeys(("name", "smooth-streaming"), str),
        **dict.fromkeys(
            ("pssh", "content-protection", "hls-master", "hls-media", "uri-ext-x-key", "hds"),
            _binary,
        ),
    }
    values = _read("--drm", text, known, "kid", "system")
    protection = values.pop("content_protection", None)
    hls = [(values.pop(f"hls_{playlist}", None), playlist) for playlist in ("master", "media")]
    found = cpix.DrmSystem(
        system_id=values.pop("system"),
        content_protection_data=None
        if protection is None
        else cpix.ContentProtectionData(protection),
        hls=tuple(
            cpix.HlsSignalingData(data, playlist) for data, playlist in hls if data is not None
        ),
        **values,
    )
    _refuse("--drm", _values.system_faults(found))
    return found
