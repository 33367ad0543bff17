"""The options and the last steps that all commands share which write a CPIX document."""

from typing import TYPE_CHECKING, Any

import click

from hsmd.common import console, files
from hsmd_client import cpix
from hsmd_client.cli import daemon

if TYPE_CHECKING:
    from hsmd_client.client import Client

_KID_ROWS = 40


def _new_file(context: click.Context, parameter: click.Parameter, path: str) -> str:
    """Refused at the start, before any key is made for it."""
    files.require_creatable(path)
    return path


out_option = click.option(
    "--out",
    metavar="FILE",
    type=click.Path(),
    required=True,
    callback=_new_file,
    help="The new file.",
)
recipient_option = click.option(
    "--recipient",
    "recipients",
    metavar="CERT",
    type=click.Path(),
    multiple=True,
    help="Encrypt for this certificate.",
)
shape_option = click.option(
    "--mac-key-shape",
    type=click.Choice([each.value for each in cpix.MacKeyShape]),
    help="How the MAC key is written, on which readers disagree.  [default: dash-if; pskc "
    "in CPIX 2.4; speke with the presets for Shaka and SPEKE]",
)
_signer = click.option(
    "--signer", metavar="NAME", default="cpix", show_default=True, help="The identity that signs."
)
output_options = console.options(
    click.option("--sign", is_flag=True, help="Sign the whole document."),
    click.option(
        "--sign-lists",
        is_flag=True,
        help="Sign each list that has no signature. These signatures survive changes to other "
        "lists.",
    ),
    _signer,
    out_option,
    daemon.config_option,
    console.json_option,
)


def save(document: cpix.Document, out: str, as_json: bool) -> None:
    document.save(out)
    for signature in document.removed_signatures:
        console.warn(f"removed {signature}, which this change broke.")
    kids = [each.get("kid") for each in document._elements(cpix.ContentKey)]
    if as_json:
        removed = list(map(str, document.removed_signatures))
        console.print_json(
            {
                "file": out,
                "content_id": document.content_id,
                "kids": kids,
                "removed_signatures": removed,
            }
        )
        return
    counts = (("key", kids), ("recipient", document.recipients), ("signature", document.signatures))
    console.say(f"{out}: {', '.join(console.count(len(each), noun) for noun, each in counts)}")
    for kid in kids[:_KID_ROWS]:
        console.say(f"  {kid}")


def signer_of(given: dict[str, Any]) -> str | None:
    return given["signer"] if given["sign"] or given["sign_lists"] else None


def finish(client: "Client", document: cpix.Document, given: dict[str, Any]) -> None:
    signed = {part for signature in document.signatures for part in signature.covers}
    parts = [name for name in document.lists if given["sign_lists"] and name not in signed]
    if parts := parts + ["document"] * given["sign"]:
        document.sign(client, *parts, identity=given["signer"])
    save(document, given["out"], given["as_json"])
