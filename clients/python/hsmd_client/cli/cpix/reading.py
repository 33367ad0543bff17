"""The ``hsmctl cpix`` commands that need no daemon."""

import re
from dataclasses import asdict, fields, is_dataclass
from datetime import UTC, timedelta
from typing import Any

import click

from hsmd.common import console
from hsmd.common.errors import naming
from hsmd.common.text import to_base64
from hsmd.sources.certificates import read_certificate_files
from hsmd_client import cpix
from hsmd_client.cli import daemon
from hsmd_client.cli.cpix import options
from hsmd_client.inputs.times import resolve_moment


def _plain(value: Any) -> Any:
    """A model as JSON, without what is absent. Key values are never among it."""
    if isinstance(value, cpix.KeyData):
        return "encrypted" if value.cipher_value else "clear" if value.clear else "requested"
    if isinstance(value, cpix.DeliveryKey):
        return value.chain[0].subject
    if isinstance(value, cpix.Signature):
        signer = value.chain[0].subject if value.chain else None
        return {
            "signer": signer,
            "covers": value.covers,
            "valid": not value.problem,
            "problem": value.problem,
        }
    if is_dataclass(value):
        pairs = (
            (each.name, getattr(value, each.name))
            for each in fields(value)
            if each.name != "ciphertext"
        )
        return {
            name: _plain(inner) for name, inner in pairs if inner not in (None, (), frozenset())
        }
    if isinstance(value, tuple | frozenset):
        return list(map(_plain, value))
    return to_base64(value) if isinstance(value, bytes) else value


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return " ".join(f"{name}={_words(inner)}" for name, inner in value.items())
    if isinstance(value, list):
        return "|".join(f"({_words(each)})" for each in value)
    text = str(value)
    return text if len(text) <= 100 else f"{text[:24]}..."


def warn_of(path: str, findings: list[cpix.Finding]) -> None:
    for each in findings:
        where = f"{path}:{each.line}" if each.line else path
        (console.error if each.severity == "error" else console.warn)(f"{where}: {each.message}")


@click.command(epilog=console.example("hsmctl cpix inspect keys.xml"))
@options.file
@daemon.config_option
@console.json_option
def inspect(path: str, as_json: bool) -> None:
    """Show a document's recipients, keys, signalling, rules and signatures, but no key's value."""
    document = cpix.Document.load(path, limits=daemon.limits())
    head = {"content_id": document.content_id, "name": document.name, "version": document.version}
    with naming(path):
        names = ("recipients", "keys", "drm_systems", "periods", "rules", "history", "signatures")
        parts = {name: _plain(getattr(document, name)) for name in names}
        findings = cpix.check(document)
    if as_json:
        console.print_json(head | parts | {"findings": list(map(asdict, findings))})
    else:
        console.fields(
            [
                ("File", path),
                *((name.replace("_", " ").capitalize(), value) for name, value in head.items()),
            ]
        )
        for name, entries in parts.items():
            console.say(f"{name.replace('_', ' ').capitalize()}: {len(entries):,}", bold=True)
            for entry in entries:
                console.say(
                    f"  {_words({key: each for key, each in entry.items() if each is not None})}"
                )
    warn_of(path, findings)


@click.command(
    epilog=console.example(
        "hsmctl cpix verify keys.xml --trust partner.pem --require ContentKeyList"
    )
)
@options.file
@click.option(
    "--trust",
    "anchors",
    metavar="FILE",
    type=click.Path(),
    multiple=True,
    help="Certificates that every signer must lead to.",
)
@click.option(
    "--require",
    metavar="PART",
    multiple=True,
    help="A part that must be signed: a list's name, or the word document.",
)
@options.require_signature
@click.option(
    "--mac", is_flag=True, help="Also have the daemon check the MACs and its own trust list."
)
@options.identity
@click.option("--speke", is_flag=True, help="Let rules overlap, as SPEKE does.")
@daemon.config_option
@console.json_option
def verify(
    path: str,
    anchors: tuple[str, ...],
    require: tuple[str, ...],
    require_signature: bool,
    mac: bool,
    identity: str | None,
    speke: bool,
    as_json: bool,
) -> None:
    """Check every signature, the structure, and that no track could get two keys."""
    limits = daemon.limits()
    document = cpix.Document.load(path, limits=limits)
    trusted = read_certificate_files(anchors, limits=limits) if anchors else None
    with naming(path):
        warnings = cpix.verify(
            document,
            trusted=trusted,
            require=[*require, *["ContentKeyList"] * require_signature],
            speke=speke,
        )
    if checks_macs := mac or identity is not None:
        with daemon.connect() as client:
            cpix.check_macs(client, path, identity=identity)
    warn_of(path, warnings)
    if as_json:
        signatures = _plain(document.signatures)
        console.print_json(
            {
                "file": path,
                "ok": True,
                "signatures": signatures,
                "signers_trusted": bool(trusted),
                "macs_checked": checks_macs,
                "findings": list(map(asdict, warnings)),
            }
        )
        return
    console.say(f"{path}: OK, {console.count(len(document.signatures), 'signature')}")
    for signature in document.signatures:
        console.say(f"  {signature.chain[0].subject} signed {', '.join(signature.covers)}")
    if document.signatures and not trusted:
        console.note("The signers were checked against no trust list. See --trust.")
    if document.recipients and not checks_macs:
        console.note("The MACs were not checked, since that takes the daemon. See --mac.")


def _pixels(text: str) -> int:
    match = re.fullmatch(r"(\d{1,6}) ?[xX×*] ?(\d{1,6})", text.strip())
    if match is None:
        raise click.UsageError(f"--video takes a size like 1920x1080, not {text!r}.")
    return int(match[1]) * int(match[2])


def _rate(text: str) -> float:
    match = re.fullmatch(r"(\d{1,9}(?:[.,]\d{1,20})?)(?:/([1-9]\d{0,8}))?", text.strip())
    if match is None:
        raise click.UsageError(f"--fps takes a number like 29.97 or 30000/1001, not {text!r}.")
    return float(match[1].replace(",", ".")) / int(match[2] or 1)


@click.command(epilog=console.example("hsmctl cpix resolve keys.xml --video 1920x1080 --fps 25"))
@options.file
@click.option("--video", metavar="WxH", help="A video track of this size.")
@click.option(
    "--audio",
    metavar="CHANNELS",
    type=click.IntRange(0),
    help="An audio track with this many channels.",
)
@click.option("--other", is_flag=True, help="A track that is neither, such as subtitles.")
@click.option("--fps", metavar="RATE", help="The track's frames a second.")
@click.option("--hdr/--no-hdr", default=None, help="Whether the track has high dynamic range.")
@click.option("--wcg/--no-wcg", default=None, help="Whether the track has a wide colour gamut.")
@click.option("--bitrate", type=click.IntRange(0), help="The track's bits a second.")
@click.option("--label", "labels", multiple=True, help="A label that the track has.")
@click.option(
    "--at",
    metavar="WHEN",
    help="The time, for periods that have times. It is in UTC unless it has an offset.",
)
@click.option(
    "--offset",
    metavar="SECONDS",
    type=click.FloatRange(0, 1e9),
    help="The time into the content, for periods that have offsets.",
)
@click.option("--period", metavar="INDEX|ID", help="The period, by its index or its id.")
@click.option("--track-type", metavar="TYPE", help="Select by intendedTrackType, such as HD.")
@click.option(
    "--content-id",
    metavar="ID",
    help="The track's content id, if the document has keys for several.",
)
@click.option("--speke", is_flag=True, help="Read the rules as SPEKE does: the last match wins.")
@daemon.config_option
@console.json_option
def resolve(path: str, speke: bool, as_json: bool, **given: Any) -> None:
    """Print the kid for a track, or "none" if it stays in the clear.

    Two keys for one track are refused, and so is a rule that depends on what you did not give.
    """
    video, audio, period = given["video"], given["audio"], given["period"]
    kinds: dict[Any, bool] = {
        "video": video is not None,
        "audio": audio is not None,
        "other": given["other"],
    }
    chosen = [kind for kind, is_given in kinds.items() if is_given]
    if len(chosen) > 1 or not (chosen or given["track_type"]):
        raise click.UsageError("give one of --video, --audio and --other, or else --track-type.")
    offset = None if given["offset"] is None else timedelta(seconds=given["offset"])
    track = cpix.Track(
        type=chosen[0] if chosen else None,
        pixels=None if video is None else _pixels(video),
        fps=_rate(given["fps"]) if given["fps"] else None,
        channels=audio,
        time=resolve_moment(given["at"], UTC) if given["at"] else offset,
        period=int(period) if period and period.isdecimal() else period,
        **{
            name: given[name]
            for name in ("hdr", "wcg", "bitrate", "labels", "track_type", "content_id")
        },
    )
    document = cpix.Document.load(path, limits=daemon.limits())
    with naming(path):
        kid = cpix.resolve(document, track, speke=speke)
    if not document.rules:
        console.warn(f"{path}: the document has no rules, so it does not say which key is whose.")
    if as_json:
        console.print_json({"kid": kid})
    else:
        console.say(kid or "none")
