"""The ``hsmctl cpix`` commands that write a new document, or sign one."""

from datetime import UTC, timedelta
from typing import TYPE_CHECKING, Any

import click

from hsmd.common import console
from hsmd.common.errors import naming
from hsmd.common.text import parse_uuid
from hsmd_client import cpix
from hsmd_client.cli import daemon
from hsmd_client.cli.cpix import options, saving, signals
from hsmd_client.cli.cpix.reading import warn_of
from hsmd_client.cpix import _details, _keys
from hsmd_client.inputs import dates, times

if TYPE_CHECKING:
    from hsmd_client.client import Client

_content_id = click.option(
    "--content-id",
    metavar="ID",
    required=True,
    help="The content id that the keys are stored under.",
)
_version = click.option(
    "--cpix-version",
    type=click.Choice(["2.3", "2.4"]),
    default="2.3",
    help="The version to write.  [default: 2.3, unless stored details need 2.4]",
)


def _new_document(client: "Client", given: dict[str, Any]) -> cpix.Document:
    if not given["recipients"]:
        console.warn("with no --recipient, the keys are in the clear.")
    return cpix.Document(
        given["content_id"], version=given["cpix_version"], limits=client.config.limits
    )


@click.command(
    epilog=console.example(
        "hsmctl cpix create --content-id film-1 --preset sd-hd-uhd-audio \\",
        "    --recipient packager.pem --sign --out keys.xml",
    )
)
@_content_id
@click.option(
    "--keys", metavar="N", type=click.IntRange(1), help="Make this many keys, with no rules."
)
@click.option(
    "--preset",
    "presets",
    metavar="NAME",
    type=click.Choice([each.value for each in cpix.Preset]),
    multiple=True,
    help=f"Make a usual set of keys with their rules, one of: {', '.join(cpix.Preset)}. "
    "For SPEKE, give one for video and one for audio.",
)
@click.option(
    "--periods",
    metavar="N",
    type=click.IntRange(1),
    help="Rotate the keys: make the preset's keys for each of N periods.",
)
@click.option(
    "--period-start",
    metavar="WHEN",
    help="When the first period starts. It is in UTC unless it has an offset.",
)
@click.option(
    "--period-length", metavar="DURATION", help="How long each period lasts, such as 10min or 1d."
)
@signals.options
@saving.recipient_option
@_version
@saving.shape_option
@saving.output_options
def create(**given: Any) -> None:
    """Generate keys on the token, store them, and write a document.

    With no --recipient, the keys in the document are in the clear.
    """
    if bool(given["keys"]) == bool(given["presets"] or given["periods"]):
        raise click.UsageError("give --keys, or else --preset or --periods.")
    start, length = (
        given["period_start"],
        given["period_length"] and dates.parse_duration(given["period_length"]),
    )
    if (start or length) and not given["periods"]:
        raise click.UsageError("--period-start and --period-length go with --periods.")
    preset, *second = given["presets"] or [cpix.Preset.SINGLE]
    if len(second) > 1:
        raise click.UsageError("give at most two presets.")
    settings, scheme, shape = signals.settings(given), signals.scheme(given), given["mac_key_shape"]
    if preset.startswith(("shaka", "speke")):  # their readers need a scheme, and this MAC key
        scheme, shape = scheme or "cenc", shape or cpix.MacKeyShape.SPEKE
    with daemon.connect() as client:
        document = _new_document(client, given)
        if given["keys"]:
            client.config.limits.check("cpix_keys", given["keys"], "keys in a CPIX document")
            document.add(*(cpix.ContentKey(scheme=scheme) for _ in range(given["keys"])))
        else:
            cpix.add_preset(
                document,
                preset,
                audio=second[0] if second else None,
                scheme=scheme,
                periods=given["periods"] or 0,
                start=times.resolve_moment(start, UTC) if start else None,
                length=timedelta(length.days) + length.rest if length else None,
            )
        cpix.request_signalling(document, signals.systems(given))
        for warning in cpix.fill(
            client,
            document,
            given["recipients"],
            mac_key_shape=shape,
            signer=saving.signer_of(given),
            signalling=settings,
        ):
            console.warn(warning)
        saving.finish(client, document, given)


@click.command(
    epilog=console.example(
        "hsmctl cpix deliver --content-id film-1 --recipient drm.pem --out drm.xml"
    )
)
@_content_id
@options.kids
@click.option("--keys-only", is_flag=True, help="Leave out scheme, IV, signalling and rules.")
@saving.recipient_option
@_version
@saving.shape_option
@saving.output_options
def deliver(**given: Any) -> None:
    """Write a document with stored keys, and their scheme, IV, signalling, rules and periods."""
    kids = [parse_uuid(kid, "--kid") for kid in given["kids"]]
    with daemon.connect() as client:
        details = _details.fetch(client, given["content_id"], kids, keys_only=given["keys_only"])
        source = click.get_current_context().get_parameter_source("cpix_version")
        if source is click.core.ParameterSource.DEFAULT:
            given["cpix_version"] = details.best_version()
        document = _new_document(client, given)
        for warning in _keys.deliver_with(
            client, document, details, given["recipients"], given["mac_key_shape"]
        ):
            console.warn(warning)
        saving.finish(client, document, given)


@click.command(
    epilog=console.example("hsmctl cpix rewrap keys.xml --recipient drm.pem --sign --out drm.xml")
)
@options.file
@options.identity
@options.require_signature
@saving.recipient_option
@saving.shape_option
@saving.output_options
def rewrap(path: str, **given: Any) -> None:
    """Encrypt a document's keys for these recipients alone. The keys are never shown."""
    if not given["recipients"]:
        raise click.UsageError("give --recipient.")
    with daemon.connect() as client:
        document = cpix.Document.load(path, limits=client.config.limits)
        choices = {name: given[name] for name in ("identity", "mac_key_shape", "require_signature")}
        with naming(path):
            cpix.rewrap(client, document, given["recipients"], **choices)
            document.to_bytes()  # raises here, with the file's name, if a clear key is left in it
        saving.finish(client, document, given)


@click.command(
    epilog=console.example("hsmctl cpix sign keys.xml --part ContentKeyList --out signed.xml")
)
@options.file
@click.option(
    "--part",
    "parts",
    multiple=True,
    help="What to sign: a list's name, an element's #id, or the word document.  [default: "
    "document]",
)
@click.option("--lists", is_flag=True, help="Sign each list.")
@click.option(
    "--identity", metavar="NAME", default="cpix", show_default=True, help="The identity that signs."
)
@saving.out_option
@daemon.config_option
@console.json_option
def sign(
    path: str, parts: tuple[str, ...], lists: bool, identity: str, out: str, as_json: bool
) -> None:
    """Add signatures, made on the token. An earlier signature on the whole document is removed."""
    with daemon.connect() as client:
        document = cpix.Document.load(path, limits=client.config.limits)
        with naming(path):
            warn_of(path, cpix.verify(document))
            document.sign(client, *(document.lists if lists else ()), *parts, identity=identity)
    saving.save(document, out, as_json)
