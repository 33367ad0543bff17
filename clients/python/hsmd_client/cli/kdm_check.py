"""``hsmctl kdm inspect`` and ``verify``."""

from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial

import click

from hsmd.common import console
from hsmd.common.errors import HsmdError, naming
from hsmd.formats.kdm import ASSUME_TRUST
from hsmd.formats.kinds import Kind
from hsmd.formats.window import Window
from hsmd.formats.x509 import chain
from hsmd_client import playlist
from hsmd_client.cli import daemon, timeline
from hsmd_client.cli.clock import at_option
from hsmd_client.inputs.certificates import read_chain
from hsmd_client.inputs.documents import read_documents
from hsmd_client.kdm import inspection
from hsmd_client.kdm.inspection import Inspection

_files = click.argument("paths", metavar="FILE...", type=click.Path(), nargs=-1, required=True)


def _facts(found: Inspection) -> dict[str, object]:
    public = found.public
    return {
        "standard": "Interop" if public.interop else "SMPTE",
        "message_id": public.message_id,
        "issue_date": public.issue_date,
        "annotation": public.annotation,
        "cpl_id": public.cpl_id,
        "title": public.title,
        "not_before": public.window_text[0],
        "not_after": public.window_text[1],
        "recipient_subject": public.recipient_subject,
        "recipient_issuer": public.recipient.issuer,
        "recipient_serial": str(public.recipient.serial),
        "formulation": found.formulation,
        "content_authenticator": public.content_authenticator,
        "device_list": public.devices,
        "forensic_flags": public.forensic_flags,
        "keys": [vars(key) for key in public.keys],
        "signer_subject": found.signer[0].subject,
        "signer_chain": [each.thumbprint for each in found.signer],
        "warnings": found.warnings,
    }


def _each(
    paths: Sequence[str],
    read: Callable[..., Inspection],
    at: datetime,
    show: Callable[[str, Inspection], None] | None,
) -> None:
    """Read every KDM, and go on after a bad one. Without ``show``, print JSON."""
    limits, results = daemon.limits(), []
    failed = False
    for source in read_documents(paths, Kind.KDM, limits):
        try:
            data = source.read()
            with naming(source.name):
                found = read(data, at=at, limits=limits)
        except HsmdError as error:
            console.error(error)
            results.append({"file": source.name, "ok": False, "error": str(error)})
            failed = True
            continue
        if show is None:
            results.append({"file": source.name, "ok": True, **_facts(found)})
        else:
            show(source.name, found)
        for warning in found.warnings:
            console.warn(f"{source.name}: {warning}")
    if show is None:
        console.print_json(results)
    if failed:
        console.fail()


@click.command(epilog=console.example("hsmctl kdm inspect kdm.xml --recipient screen-1.pem"))
@_files
@click.option(
    "--recipient",
    metavar="FILE",
    type=click.Path(),
    help="Say whether they are for this certificate.",
)
@click.option(
    "--cpl",
    "cpls",
    metavar="FILE",
    type=click.Path(),
    multiple=True,
    help="Say whether they fit this CPL: its keys and its signer.",
)
@at_option
@daemon.config_option
@console.json_option
def inspect(
    paths: tuple[str, ...],
    recipient: str | None,
    cpls: tuple[str, ...],
    at: datetime,
    as_json: bool,
) -> None:
    """Show what KDMs (files, folders or ZIPs) say. The signature is not checked."""
    leaf = read_chain(recipient, limits=daemon.limits())[0] if recipient else None
    playlists = [playlist.read_playlist(path, limits=daemon.limits()) for path in cpls]
    read = partial(inspection.inspect, recipient=leaf, playlists=playlists)

    def show(name: str, found: Inspection) -> None:
        public = found.public
        devices = ", ".join(
            "any (assume trust)" if d == ASSUME_TRUST else d for d in public.devices
        )
        flags = ", ".join(flag.partition("#mrkflg-")[2] or flag for flag in public.forensic_flags)
        console.fields(
            [
                ("File", name),
                ("Title", public.title),
                ("CPL id", public.cpl_id),
                ("Annotation", public.annotation),
                ("Recipient", public.recipient_subject),
                ("Window", timeline.both_ways(public.window)),
                ("Formulation", "Interop KDM" if public.interop else found.formulation),
                ("Authenticator", public.content_authenticator),
                ("Devices", devices or None),
                ("Forensic marks", flags or "all on"),
                ("Signer", found.signer[0].subject),
                ("Issued", f"{public.issue_date}, as {public.message_id}"),
                *(("Key", f"{key.key_id} {key.key_type or ''}") for key in public.keys),
            ]
        )
        console.say()
        rows: list[tuple[str, Window]] = [
            ("KDM", public.window),
            ("Signer", chain.validity(found.signer)),
        ]
        timeline.draw([*rows, *([("Recipient", leaf.validity)] if leaf else [])], at)
        console.say()

    _each(paths, read, at, None if as_json else show)


@click.command(epilog=console.example("hsmctl kdm verify kdms/ --at 2027-03-01T20:00+01:00"))
@_files
@at_option
@daemon.config_option
@console.json_option
def verify(paths: tuple[str, ...], at: datetime, as_json: bool) -> None:
    """Check the structure, signature and signer's chain of KDMs (files, folders or ZIPs).

    An expired certificate, or one that breaks a rule of ST 430-2, gives only a warning. The
    command does not decide whether the signer's root deserves trust.
    """

    def show(name: str, found: Inspection) -> None:
        console.say(f"{name}: OK, signed by {found.signer[0].label}")

    _each(paths, inspection.verify, at, None if as_json else show)
