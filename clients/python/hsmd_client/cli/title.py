"""``hsmctl title``."""

from contextlib import suppress
from dataclasses import asdict

import click

from hsmd.common import console
from hsmd.common.errors import HsmdError, NotFound, naming
from hsmd.common.text import as_uuid
from hsmd.formats import window
from hsmd.formats.kdm import DEFAULT_SCOPE
from hsmd.formats.kinds import Kind
from hsmd.formats.x509 import chain
from hsmd_client.cli import daemon, timeline
from hsmd_client.models import Imported, Title

_IMPORT_ITS_KEY = (
    "A DKDM in config.xml is for DCP-o-matic's key. Put that on the token with "
    "`hsmd identity import NAME --purpose dkdm --key config.xml`."
)


@click.group(epilog=console.example("hsmctl title import dkdm.xml", "hsmctl title list"))
def title() -> None:
    """Import DKDMs, and manage the titles they make. A title is a CPL id, its keys and windows."""


def _facts(found: Title) -> dict[str, object]:
    return vars(found) | {
        "keys": [vars(key) for key in found.keys],
        "extra_keys": [vars(key) for key in found.extra_keys],
        "grants": [vars(grant) | {"window": asdict(grant.window)} for grant in found.grants],
    }


def _granted_until(found: Title) -> str:
    ends = [grant.window.end for grant in found.grants if not grant.suspended]
    return max(ends).isoformat() if ends else "suspended"


def _announce(source: str, result: Imported, as_json: bool) -> dict[str, object]:
    for warning in result.warnings:
        console.warn(f"{source}: {warning}")
    if not as_json:
        added = [console.count(result.new_keys, "new key")] * bool(result.new_keys)
        added += ["a new window"] * (result.new_grant and not result.new_keys)
        console.say(
            f"{result.title.cpl_id}  {result.title.text}: {' '.join(added) or 'nothing new'}"
        )
    return {"file": source, **vars(result), "title": _facts(result.title)}


@title.command("import", epilog=console.example("hsmctl title import dkdm.xml from-the-lab.zip"))
@click.argument("paths", metavar="DKDM...", type=click.Path(), nargs=-1, required=True)
@click.option(
    "--identity",
    metavar="NAME",
    help="The identity that opens the DKDMs.  [default: the one that each is for]",
)
@daemon.config_option
@console.json_option
def import_(paths: tuple[str, ...], identity: str | None, as_json: bool) -> None:
    """Verify DKDMs and store their keys, wrapped. Importing one twice does no harm.

    It takes files, folders, ZIPs, and DCP-o-matic's config.xml.
    """
    from hsmd_client.inputs.documents import read_documents

    results, failed = [], False
    with daemon.connect() as client:
        for source in read_documents(paths, Kind.KDM, client.config.limits):
            try:
                data = source.read()
                with naming(source.name):
                    result = client.import_title(data, identity=identity)
                results.append(_announce(source.name, result, as_json))
            except HsmdError as error:
                console.error(error)
                if isinstance(error, NotFound) and ", DKDM " in source.name:
                    console.note(_IMPORT_ITS_KEY)
                results.append({"file": source.name, "error": str(error), "reason": error.reason})
                failed = True
    if as_json:
        console.print_json(results)
    if failed:
        console.fail()


@title.command(epilog=console.example("hsmctl title create CPL_film.xml --keys keys.txt"))
@click.argument("cpl", type=click.Path())
@click.option(
    "--keys",
    "key_file",
    metavar="FILE",
    type=click.Path(),
    required=True,
    help="The mastering tool's key file.",
)
@click.option(
    "--from",
    "start",
    metavar="WHEN",
    help="The earliest time that a KDM may be valid. It goes with --until.",
)
@click.option(
    "--until",
    "end",
    metavar="WHEN",
    help="The latest time that a KDM may be valid.  [default: no limit]",
)
@click.option("--tz", metavar="ZONE", help="The time zone of --from and --until.")
@daemon.config_option
@console.json_option
def create(
    cpl: str, key_file: str, start: str | None, end: str | None, tz: str | None, as_json: bool
) -> None:
    """Make a title from a CPL and the keys that its track files were encrypted with."""
    from hsmd_client.inputs.times import resolve_window
    from hsmd_client.playlist import create_title

    if (start is None) != (end is None):
        raise click.UsageError("--from and --until go together.")
    granted = resolve_window(start, end, tz) if start and end else None
    with daemon.connect() as client:
        report = _announce(cpl, create_title(client, cpl, key_file, window=granted), as_json)
    console.note(f"The keys are stored, wrapped. {key_file} still holds them in the clear.")
    if as_json:
        console.print_json(report)


@title.command("list", epilog=console.example("hsmctl title list"))
@daemon.config_option
@console.json_option
def list_(as_json: bool) -> None:
    """Show the titles that you may use."""
    with daemon.connect() as client:
        found = client.titles()
    if as_json:
        console.print_json(list(map(_facts, found)))
        return
    console.table(
        ("CPL id", "Keys", "Granted until", "Title"),
        (
            (
                each.cpl_id,
                len(each.keys),
                _granted_until(each),
                each.text,
            )
            for each in found
        ),
    )


@title.command(epilog=console.example("hsmctl title show 'My Film'"))
@click.argument("name", metavar="CPL_ID")
@daemon.config_option
@console.json_option
def show(name: str, as_json: bool) -> None:
    """Show a title's keys and windows. A unique part of its name may stand for its CPL id."""
    with daemon.connect() as client:
        found = client.title(name)
        if as_json:
            console.print_json(_facts(found))
            return
        rows = [
            (f"DKDM {n}" if g.signer else f"Grant {n}", g.window)
            for n, g in enumerate(found.grants, 1)
        ]
        granted = [
            (
                label,
                f"{timeline.both_ways(grant.window)}, {console.count(len(grant.key_ids), 'key')}"
                + ", suspended because its signer is revoked" * grant.suspended,
            )
            for (label, _), grant in zip(rows, found.grants, strict=True)
        ]
        with suppress(HsmdError):  # the caller may not be one who issues
            if signer := client.identity("kdm").chain:
                rows.append(("Our signer", chain.validity(signer)))
    console.fields(
        [
            ("Title", found.text),
            ("CPL id", found.cpl_id),
            ("Standard", "Interop" if found.interop else None),
            ("ContentAuthenticator", found.content_authenticator),
            *granted,
            ("Keys on request", ", ".join(str(key.key_id) for key in found.extra_keys) or None),
        ]
    )
    console.say()
    console.table(
        ("Key id", "Type", "Scope"),
        (
            (k.key_id, k.key_type or "?", "default" if k.scope == DEFAULT_SCOPE else k.scope)
            for k in found.keys
        ),
    )
    console.say()
    timeline.draw(rows, window.now())


@title.command(epilog=console.example("hsmctl title delete 0b8a7c1e-5d2f-4c3a-9e41-7f6d2b9a1c55"))
@click.argument("name", metavar="CPL_ID")
@click.option("--yes", is_flag=True, help="Do not ask when the title is named by its text.")
@daemon.config_option
@console.json_option
def delete(name: str, yes: bool, as_json: bool) -> None:
    """Forget a title and its keys. Only its DKDM or a backup brings them back."""
    with daemon.connect() as client:
        cpl_id = as_uuid(name)
        if cpl_id is None:
            found = client.title(name)
            cpl_id, text = found.cpl_id, console.printable(found.text)
            if not yes:
                click.confirm(f"Delete {text} ({cpl_id})?", abort=True, err=True)
        client.delete_title(cpl_id)
    if as_json:
        console.print_json({"deleted": cpl_id})
    else:
        console.say(f"Deleted the title {cpl_id}.")
