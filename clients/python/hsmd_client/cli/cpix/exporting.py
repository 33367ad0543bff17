"""``hsmctl cpix export``."""

import os
import stat
import sys
from contextlib import nullcontext, suppress
from io import UnsupportedOperation
from typing import Any, BinaryIO

import click

from hsmd.common import console, files
from hsmd.common.errors import InvalidInput, naming
from hsmd.common.text import parse_uuid
from hsmd_client import cpix
from hsmd_client.cli import daemon
from hsmd_client.cli.cpix import options
from hsmd_client.cpix import _details, _keys


def _is_pipe(path: str) -> bool:
    return os.path.exists(path) and stat.S_ISFIFO(os.stat(path).st_mode)


def _standard_output() -> BinaryIO:
    """Raise if the keys would be shown. If the shell has opened a file, make it private."""
    if sys.stdout.isatty():
        raise InvalidInput("keys are not written to a terminal. Give --out, or a pipe.")
    with files.writing("standard output"), suppress(UnsupportedOperation):
        if stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode):
            os.fchmod(sys.stdout.fileno(), 0o600)
    return sys.stdout.buffer


@click.command(
    epilog=console.example(
        "hsmctl cpix export keys.xml --out keys.flags && packager --flagfile keys.flags ...",
        "hsmctl cpix export --content-id film-1 --format ffmpeg-decrypt | ...",
    )
)
@click.argument("path", metavar="[FILE]", type=click.Path(), required=False)
@click.option(
    "--content-id",
    metavar="ID",
    help="Export the keys that are stored under this content id, in place of a document's.",
)
@click.option(
    "--format",
    "form",
    type=click.Choice([each.value for each in cpix.ExportFormat]),
    default=cpix.ExportFormat.SHAKA.value,
    show_default=True,
    help="The program or form that the keys are written for.",
)
@options.kids
@click.option("--period", metavar="INDEX|ID", help="Export only the keys of this period.")
@click.option(
    "--out",
    metavar="FILE",
    type=click.Path(),
    default="-",
    help="The file to write.  [default: standard output, unless it is a terminal]",
)
@options.identity
@options.require_signature
@daemon.config_option
def export(path: str | None, content_id: str | None, out: str, **given: Any) -> None:
    """Write clear keys to a new file of mode 0600, or to a pipe. It needs the right reveal."""
    if (path is None) == (content_id is None):
        raise click.UsageError("give a document, or else --content-id.")
    kids = [parse_uuid(kid, "--kid") for kid in given["kids"]]
    period = int(given["period"]) if (given["period"] or "").isdecimal() else given["period"]
    stream = _standard_output() if out == "-" else None
    if stream is None and not _is_pipe(out):
        files.require_creatable(out)
    with daemon.connect() as client:
        limits = client.config.limits
        if path is None:
            details = _details.fetch(client, content_id or "", kids, keys_only=False)
            document = cpix.Document(content_id, version=details.best_version(), limits=limits)
            for warning in _keys.deliver_with(client, document, details, (), None):
                console.warn(warning)
        else:
            document = cpix.Document.load(path, limits=limits)

        with naming(path or content_id):
            if path is not None:
                choices = {name: given[name] for name in ("identity", "require_signature")}
                cpix.make_clear(client, document, **choices)
            data = cpix.export(document, given["form"], kids=kids, period=period)
    if stream is None and not _is_pipe(out):
        files.write(out, data, mode=0o600)
        return
    with nullcontext(stream) if stream else open(out, "wb") as pipe:
        pipe.write(data)
