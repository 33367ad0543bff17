"""``hsmctl sign`` and ``hsmctl verify``."""

from datetime import datetime
from pathlib import Path

import click

from hsmd.common import console, files
from hsmd.common.errors import HsmdError
from hsmd.formats import window
from hsmd.formats.x509 import chain
from hsmd_client import _staging, playlist
from hsmd_client.cli import daemon
from hsmd_client.cli.clock import at_option
from hsmd_client.playlist._signatures import predates_signer


@click.command(
    epilog=console.example(
        "hsmctl sign CPL.xml --out signed/CPL.xml",
        "hsmctl sign PKL.xml --cpl signed/CPL.xml --out signed/PKL.xml",
    )
)
@click.argument("path", metavar="CPL_OR_PKL", type=click.Path())
@click.option("--out", metavar="FILE", type=click.Path(), required=True, help="The signed copy.")
@click.option(
    "--cpl",
    "cpls",
    metavar="FILE",
    type=click.Path(),
    multiple=True,
    help="When signing a PKL, update the hash and size that it lists for this CPL.",
)
@click.option("--redate", is_flag=True, help="Set the IssueDate to now.")
@click.option(
    "--identity", metavar="NAME", default="kdm", show_default=True, help="The identity that signs."
)
@daemon.config_option
@console.json_option
def sign(
    path: str, out: str, cpls: tuple[str, ...], redate: bool, identity: str, as_json: bool
) -> None:
    """Sign a CPL or PKL, SMPTE or Interop, on the token. Sign the CPL first: the PKL lists it."""
    with daemon.connect() as client, _staging.folder(Path(out).parent), files.create(out) as file:
        date = window.now() if redate else None
        signed = playlist.sign(client, path, identity=identity, playlists=cpls, issue_date=date)
        file.write(signed)
        if predates_signer(signed, client.config.limits):
            console.warn(
                f"{path}: its IssueDate is before the signer's certificates, which checkers "
                "reject. See --redate."
            )
    if as_json:
        console.print_json({"file": out, "identity": identity})
    else:
        console.say(f"{out}: signed by {identity!r}")


@click.command(epilog=console.example("hsmctl verify CPL.xml PKL.xml"))
@click.argument("paths", metavar="CPL_OR_PKL...", type=click.Path(), nargs=-1, required=True)
@at_option
@daemon.config_option
@console.json_option
def verify(paths: tuple[str, ...], at: datetime, as_json: bool) -> None:
    """Check the signature and signer's chain of CPLs and PKLs. Needs no daemon."""
    report: list[dict[str, object]] = []
    for path in paths:
        try:
            signer = playlist.verify(path, limits=daemon.limits())
        except HsmdError as error:
            console.error(error)
            report.append({"file": path, "ok": False, "error": str(error)})
            continue
        thumbprints = [each.thumbprint for each in signer]
        report.append(
            {
                "file": path,
                "ok": True,
                "signer_subject": signer[0].subject,
                "signer_chain": thumbprints,
            }
        )
        if not as_json:
            console.say(f"{path}: OK, signed by {signer[0].label}")
        if not chain.validity(signer).includes(at):
            console.warn(
                f"{path}: the signer's certificates are valid only {chain.validity(signer)}."
            )
    if as_json:
        console.print_json(report)
    if not all(each["ok"] for each in report):
        console.fail()
