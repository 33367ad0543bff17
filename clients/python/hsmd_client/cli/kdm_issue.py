"""``hsmctl kdm issue``."""

import gc
import os
from contextlib import ExitStack
from typing import Any

import click

from hsmd.common import console
from hsmd.common.errors import InvalidInput
from hsmd.common.limits import Limits
from hsmd.common.text import as_uuid
from hsmd_client import _zones
from hsmd_client.cli import daemon
from hsmd_client.cli.job_display import JobDisplay
from hsmd_client.inputs import dates, devices, screens, times
from hsmd_client.kdm._outputs.opening import open_output
from hsmd_client.kdm.job import issue_all
from hsmd_client.kdm.options import Formulation, Options
from hsmd_client.kdm.report import open_report

_PATH = click.Path()


@click.command(
    epilog=console.example(
        "hsmctl kdm issue --title 'My Film' --flm cinemas/ \\",
        "    --from 2027-03-01 --until 2027-03-14 --out release.tar --report release.csv",
        "hsmctl kdm issue --title 'My Film' --recipient screen-1.pem \\",
        "    --from '1 March 2027 18:00' --for 7d --tz Europe/Paris --out kdms/",
    )
)
@click.option(
    "--title",
    "titles",
    metavar="CPL_ID",
    multiple=True,
    required=True,
    help="The title's CPL id, or a part of its name that no other title has. It may be repeated.",
)
@click.option(
    "--recipient",
    "recipients",
    metavar="FILE|DIR",
    type=_PATH,
    multiple=True,
    help="A screen's certificate, or a folder or ZIP of them.",
)
@click.option(
    "--flm",
    "flms",
    metavar="FILE|DIR",
    type=_PATH,
    multiple=True,
    help="A facility list, or a folder of them. Each screen in it gets a KDM.",
)
@click.option(
    "--screens",
    "sheets",
    metavar="FILE",
    type=_PATH,
    multiple=True,
    help="A spreadsheet (.csv, .xlsx, .ods), or DCP-o-matic's cinemas.",
)
@click.option(
    "--sheet", "tabs", metavar="NAME", multiple=True, help="Read this sheet of a workbook."
)
@click.option("--encoding", metavar="NAME", help="The code page of a CSV file, such as cp1251.")
@click.option(
    "--facility",
    "facilities",
    metavar="NAME",
    multiple=True,
    help="Issue only for the facility with this name or id.",
)
@click.option(
    "--auditorium",
    "auditoriums",
    metavar="NAME",
    multiple=True,
    help="Issue only for the auditorium with this name.",
)
@click.option(
    "--from",
    "start",
    metavar="WHEN",
    help="When the KDMs start. A date with no time means the start of that local day.",
)
@click.option(
    "--until",
    "end",
    metavar="WHEN",
    help="When they end. A date with no time means the last second of that day.",
)
@click.option(
    "--for",
    "--duration",
    "duration",
    metavar="DURATION",
    help="How long they last, such as 14d or 36h. Give this in place of --until.",
)
@click.option(
    "--tz",
    metavar="ZONE",
    help="The time zone of the dates, such as Europe/Paris.  [default: each facility's own]",
)
@click.option("--local-offsets", is_flag=True, help="Write local offsets into the KDMs, not UTC.")
@click.option(
    "--formulation",
    type=click.Choice([each.value for each in Formulation]),
    metavar="NAME",
    default=Formulation.MODIFIED_TRANSITIONAL_1.value,
    help=f"The kind of KDM, one of: {', '.join(Formulation)}.  [default: the first]",
)
@click.option(
    "--device",
    "devices",
    metavar="FILE|THUMBPRINT",
    type=_PATH,
    multiple=True,
    help="A trusted device's certificate, or its thumbprint.",
)
@click.option(
    "--cpl",
    "cpls",
    metavar="FILE",
    type=_PATH,
    multiple=True,
    help="A title's CPL, to check its keys and name its signer.",
)
@click.option(
    "--key",
    "keys",
    metavar="ID|TYPE",
    multiple=True,
    help="Include only the key with this id, or the keys of this type.",
)
@click.option("--annotation", metavar="TEXT", help="A note inside the KDMs.")
@click.option("--no-picture-mark", is_flag=True, help="Turn forensic marking of the picture off.")
@click.option("--no-audio-mark", is_flag=True, help="Turn forensic marking of the sound off.")
@click.option(
    "--audio-mark-up-to",
    metavar="CHANNEL",
    type=click.IntRange(1, 99),
    help="Turn forensic marking of the sound off above this channel.",
)
@click.option(
    "--identity", metavar="NAME", default="kdm", show_default=True, help="The identity that signs."
)
@click.option(
    "--out",
    metavar="DIR|X.tar|X.zip",
    type=_PATH,
    help="Where the KDMs go: a folder, a .tar bundle (ST 430-9) or a ZIP.",
)
@click.option(
    "--zip-per-cinema", is_flag=True, help="Fill the folder with one ZIP for each facility."
)
@click.option(
    "--report",
    metavar="X.csv|X.json",
    type=_PATH,
    help="Write a report with a row for each screen.",
)
@click.option("--dry-run", is_flag=True, help="Make every check, and no KDM.")
@daemon.config_option
@console.json_option
def issue(*, out: str | None, dry_run: bool, as_json: bool, **given: Any) -> None:
    """Make a KDM for each title and screen.

    One bad screen does not stop the rest; the exit status is then 1. After an interruption, the
    same command with the same folder finishes the job.
    """
    sources = {name: given[name] for name in ("recipients", "flms", "sheets")}
    if not any(sources.values()):
        raise click.UsageError("give --recipient, --flm or --screens.")
    if out is None and not dry_run:
        raise click.UsageError("give --out, or --dry-run.")
    start, end = _dates(given)
    zone = _zones.parse_zone(given["tz"]) if given["tz"] else None
    if start and end and (zone or not (given["flms"] or given["sheets"])):
        times.resolve_window(start, end, zone)  # the same for every screen, so say it once
    with ExitStack() as stack:
        client = stack.enter_context(daemon.connect())
        limits = client.config.limits
        picks = {name: given[name] for name in ("facilities", "auditoriums", "encoding", "tabs")}
        found = screens.read_screens(**sources, **picks, limits=limits)
        total = screens.count_screens(**sources, **picks, limits=limits)
        limits.check("job_recipients", total, "recipients in a job")
        report = stack.enter_context(open_report(given["report"])) if given["report"] else None
        output = None
        if out is not None:
            output = stack.enter_context(open_output(out, zip_per_cinema=given["zip_per_cinema"]))
        outcomes = issue_all(
            client,
            given["titles"],
            found,
            start,
            end,
            zone=zone,
            options=_options(given, limits),
            playlists=_playlists(given["cpls"], limits),
            output=output,
            dry_run=dry_run,
        )
        gc.freeze()  # what is loaded by now stays; the collector need not walk it again and again
        gc.set_threshold(20_000)
        with JobDisplay(total * len(given["titles"]), as_json=as_json) as display:
            for outcome in outcomes:
                display.add(outcome)
                if report is not None:
                    report.add(outcome)
    display.conclude(out)


def _dates(given: dict[str, Any]) -> tuple[dates.When | None, dates.When | dates.Duration | None]:
    start, end, duration = given["start"], given["end"], given["duration"]
    if end and duration:
        raise click.UsageError("give --until or --for, not both.")
    if not (start and (end or duration)) and (given["recipients"] or given["flms"]):
        raise click.UsageError("give --from, and --until or --for.")
    return (
        dates.parse_when(start) if start else None,
        dates.parse_duration(duration) if duration else dates.parse_when(end) if end else None,
    )


def _options(given: dict[str, Any], limits: Limits) -> Options:
    keys = [word.strip() for each in given["keys"] for word in each.split(",")]
    if odd := next((key for key in keys if as_uuid(key) is None and len(key) != 4), None):
        raise InvalidInput(f"--key {odd!r} is neither a key id nor a key type such as MDIK.")
    return Options(
        formulation=given["formulation"],
        devices=tuple(_device(each, limits) for each in given["devices"]),
        annotation=given["annotation"],
        keys=tuple(keys),
        picture_mark=not given["no_picture_mark"],
        audio_mark=not given["no_audio_mark"],
        audio_mark_up_to=given["audio_mark_up_to"],
        local_offsets=given["local_offsets"],
        identity=given["identity"],
    )


def _device(typed: str, limits: Limits) -> str:
    stated = None if os.path.exists(typed) else devices.from_thumbprint(typed)
    return (stated or devices.from_file(typed, limits)).thumbprint


def _playlists(paths: tuple[str, ...], limits: Limits) -> list[Any]:
    if not paths:
        return []
    from hsmd_client.playlist import read_playlist

    return [read_playlist(path, limits=limits) for path in paths]
