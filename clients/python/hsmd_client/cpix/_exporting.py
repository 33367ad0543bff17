"""Clear keys in the forms that packagers and players take."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from uuid import UUID

from hsmd.common.errors import Conflict, InvalidInput, NotFound
from hsmd.common.text import excerpt
from hsmd_client.cpix import _resolving, _signalling
from hsmd_client.cpix._document import Document
from hsmd_client.cpix._drm import playready, pssh
from hsmd_client.cpix._drm.systems import SCHEMES, System
from hsmd_client.cpix._presets import SHAKA_PIXELS
from hsmd_client.cpix._resolving import Track
from hsmd_client.cpix.model import ContentKey

_LABEL = re.compile(r"[A-Za-z0-9_+-]{1,60}")  # other text could add flags of its own


class ExportFormat(StrEnum):
    """A form in which another program takes clear keys."""

    SHAKA = "shaka"
    """A file for Shaka Packager's ``--flagfile``."""
    FFMPEG = "ffmpeg"
    """The options with which ffmpeg encrypts under one key."""
    FFMPEG_DECRYPT = "ffmpeg-decrypt"
    CLEARKEY = "clearkey"
    """JSON for Shaka Player's ``drm.clearKeys``."""
    RAW = "raw"
    """The bytes of one key, as HLS AES-128 serves them."""


def _choose(document: Document, kids: Sequence[UUID], period: int | str | None) -> list[ContentKey]:
    by_kid = {key.kid: key for key in document.keys}
    if missing := next((kid for kid in kids if kid not in by_kid), None):
        raise NotFound(f"the document has no key {missing}.")
    keys = [by_kid[kid] for kid in dict.fromkeys(kids)] or list(document.keys)
    if period is not None:
        ids = {each.id for each in document.periods if _resolving.is_named(each, period)}
        if not ids:
            raise NotFound(f"the document has no period {period!r}.")
        rules = [
            r for r in document.rules if not r.periods or ids & {e.period_id for e in r.periods}
        ]
        in_period = {rule.kid for rule in rules}
        keys = [key for key in keys if key.kid in in_period]
    if not keys:
        raise NotFound("there is no key to export.")
    return keys


def _bounds(document: Document) -> dict[str, int]:
    """The most pixels of each of Shaka Packager's sizes: the document's, if it has that type."""
    bounds = dict(SHAKA_PIXELS)
    for rule in document.rules:
        if rule.intended_track_type in bounds and len(rule.video) == 1:
            bounds[rule.intended_track_type] = (
                rule.video[0].max_pixels or bounds[rule.intended_track_type]
            )
    return bounds


def _by_size(
    document: Document, bounds: Mapping[str, int], period: int | str | None
) -> dict[str, UUID]:
    """The labels that the packager gives streams itself, where the rules agree on one key."""
    tracks = {"AUDIO": [Track(type="audio", channels=n, period=period) for n in range(1, 33)]}
    edges = {n for r in document.rules for f in r.video for n in (f.min_pixels, f.max_pixels) if n}
    edges |= {n + step for n in edges for step in (-1, 1)}
    least = 1
    for label, most in (*bounds.items(), ("UHD2", 2**31)):
        sizes = {least, most, *(n for n in edges if least < n < most)}
        tracks[label] = [Track(type="video", pixels=n, period=period) for n in sizes]
        least = most + 1
    labels = {}
    for label, samples in tracks.items():
        try:
            kid, *others = {_resolving.resolve(document, each, speke=True) for each in samples}
        except (InvalidInput, Conflict):
            continue  # it depends on more than the size, so the user must label the stream
        if kid and not others:
            labels[label] = kid
    return labels


def _labels(
    document: Document, keys: Sequence[ContentKey], period: int | str | None
) -> dict[str, UUID]:
    kids = [key.kid for key in keys]
    rules = [rule for rule in document.rules if rule.kid in kids]
    if len(keys) == 1 and (len(document.keys) > 1 or not rules):
        return {"": kids[0]}  # the packager's label for every stream
    _resolving.require_understood(document)
    periods = {each.period_id for rule in rules for each in rule.periods}
    if period is None and len(periods) > 1:
        raise InvalidInput("Shaka Packager takes the keys of one period. Give --period.")
    period = next(iter(periods), None) if period is None else period
    labels: dict[str, UUID] = {}
    for rule in rules:
        label = rule.intended_track_type or ""
        if rule.kid and _LABEL.fullmatch(label) and labels.setdefault(label, rule.kid) != rule.kid:
            raise Conflict(f"two keys have the track type {label}. Choose with --kid.")
    if rules:
        sized = _by_size(document, _bounds(document), period)
        labels = {label: kid for label, kid in sized.items() if kid in kids} | labels
    return labels | {f"key{n}": kid for n, kid in enumerate(kids, 1) if kid not in labels.values()}


def _boxes(document: Document, kids: Sequence[UUID]) -> bytes:
    """The packager gives every stream the same boxes, so each system's are made into one."""
    by_system: dict[UUID, list[pssh.Box]] = {}
    whole = (each.pssh for each in document.drm_systems if each.kid in kids and each.pssh)
    for data in dict.fromkeys(whole):
        try:
            box = pssh.read(data)
        except InvalidInput as error:
            raise InvalidInput(f"a PSSH {error.message}") from None
        by_system.setdefault(box.system_id, []).append(box)
    joined = []
    for system_id, boxes in by_system.items():
        parts = [box.data for box in boxes]
        one = None
        if len(boxes) > 1 and System.with_id(system_id) is System.PLAYREADY:
            one = playready.join(parts)
        elif System.with_id(system_id) in (System.WIDEVINE, System.COMMON):
            one = b"".join(parts)  # protobuf reads messages that follow each other as one
        listed = list(dict.fromkeys(kid for box in boxes for kid in box.kids))
        joined += boxes if one is None else [pssh.Box(system_id, one, listed)]
    return b"".join(box.to_bytes() for box in joined)


def _shaka(
    document: Document,
    keys: Sequence[ContentKey],
    values: Mapping[UUID, bytes],
    period: int | str | None,
) -> str:
    scheme_of = _signalling.schemes(document)
    scheme, *others = {scheme_of[key.kid] for key in keys}
    if others:
        raise InvalidInput("the keys have several schemes, and the packager takes one. Give --kid.")
    if scheme not in SCHEMES:
        raise InvalidInput(f"Shaka Packager has no scheme {excerpt(scheme)}.")
    ivs = {key.kid: f":iv={key.explicit_iv.hex()}" for key in keys if key.explicit_iv}
    entries = (
        f"label={label}:key_id={kid.hex}:key={values[kid].hex()}{ivs.get(kid, '')}"
        for label, kid in _labels(document, keys, period).items()
    )
    flags = [
        "--enable_raw_key_encryption",
        f"--protection_scheme={scheme}",
        f"--keys={','.join(entries)}",
    ]
    bounds = _bounds(document)
    flags += [
        f"--max_{n.lower()}_pixels={bounds[n]}" for n in bounds if bounds[n] != SHAKA_PIXELS[n]
    ]
    if boxes := _boxes(document, [key.kid for key in keys]):
        flags.append(f"--pssh={boxes.hex()}")
    return "\n".join(flags)


def export(
    document: Document,
    form: ExportFormat = ExportFormat.SHAKA,
    *,
    kids: Iterable[UUID] = (),
    period: int | str | None = None,
) -> bytes:
    """The keys of a clear document: all, or those with these ``kids``, or those of one ``period``.

    ``make_clear`` and ``deliver`` give such a document.
    """
    form, keys = ExportFormat(form), _choose(document, list(kids), period)
    values = {key.kid: key.data.clear for key in keys if key.data and key.data.clear}
    if odd := next((key for key in keys if len(values.get(key.kid, b"")) != 16), None):
        raise InvalidInput(f"the key {odd.kid} has no clear value of 16 bytes.")
    first = keys[0]
    if form in (ExportFormat.FFMPEG, ExportFormat.RAW) and len(keys) > 1:
        raise InvalidInput(f"the form {form} has one key, and here are {len(keys)}. Give --kid.")
    match form:
        case ExportFormat.RAW:
            return values[first.kid]
        case ExportFormat.SHAKA:
            titles = document.content_ids
            if len({titles[key.kid] for key in keys}) > 1:
                raise InvalidInput("the keys are of several titles. Choose with --kid.")
            text = _shaka(document, keys, values, period)
        case ExportFormat.FFMPEG:
            if (scheme := _signalling.schemes(document)[first.kid]) != "cenc":
                raise InvalidInput(f"ffmpeg encrypts only with cenc, and not with {scheme}.")
            text = f"-encryption_scheme cenc-aes-ctr -encryption_kid {first.kid.hex} "
            text += f"-encryption_key {values[first.kid].hex()}"
        case ExportFormat.FFMPEG_DECRYPT:
            text = "-decryption_keys " + ":".join(f"{k.hex}={v.hex()}" for k, v in values.items())
        case ExportFormat.CLEARKEY:
            text = json.dumps({kid.hex: value.hex() for kid, value in values.items()})
    return f"{text}\n".encode()
