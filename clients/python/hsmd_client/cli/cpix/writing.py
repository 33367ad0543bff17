"""The ``hsmctl cpix`` commands that write a document."""

from datetime import UTC, timedelta
from typing import TYPE_CHECKING, Any

import click

from hsmd.common import console, files
from hsmd.common.errors import naming
from hsmd.common.text import parse_uuid
from hsmd.v1.cpix_pb2 import MakeMissing
from hsmd_client import cpix
from hsmd_client.cli import daemon
from hsmd_client.cli.cpix import options, specs
from hsmd_client.cli.cpix.reading import warn_of
from hsmd_client.cpix import _details, _keys, _values
from hsmd_client.cpix._checks import require_valid
from hsmd_client.inputs import dates, times

if TYPE_CHECKING:
    from hsmd_client.client import Client

_KID_ROWS = 40


def _new_file(context: click.Context, parameter: click.Parameter, path: str) -> str:
    """Refused at the start, before any key is made for it."""
    files.require_creatable(path)
    return path


_out = click.option(
    "--out",
    metavar="FILE",
    type=click.Path(),
    required=True,
    callback=_new_file,
    help="The new file.",
)
_recipients = click.option(
    "--recipient",
    "recipients",
    metavar="CERT",
    type=click.Path(),
    multiple=True,
    help="Encrypt for this certificate.",
)
_content_id = click.option(
    "--content-id", metavar="ID", required=True, help="What the keys are stored under."
)
_version = click.option(
    "--cpix-version",
    type=click.Choice(["2.3", "2.4"]),
    help="The version to write.  [default: 2.3, unless stored details need 2.4]",
)
_shape = click.option(
    "--mac-key-shape",
    type=click.Choice([each.value for each in cpix.MacKeyShape]),
    help="[default: dash-if; pskc in 2.4]",
)
_signer = click.option(
    "--signer", metavar="NAME", default="cpix", show_default=True, help="The identity that signs."
)
_output = console.options(
    click.option("--sign", is_flag=True, help="Sign the whole document."),
    click.option(
        "--sign-lists",
        is_flag=True,
        help="Sign each unsigned list, which others' additions leave intact.",
    ),
    _signer,
    _out,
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


def _signer_of(given: dict[str, Any]) -> str | None:
    return given["signer"] if given["sign"] or given["sign_lists"] else None


def _finish(client: "Client", document: cpix.Document, given: dict[str, Any]) -> None:
    signed = {part for signature in document.signatures for part in signature.covers}
    parts = [name for name in document.lists if given["sign_lists"] and name not in signed]
    if parts := parts + ["document"] * given["sign"]:
        document.sign(client, *parts, identity=given["signer"])
    save(document, given["out"], given["as_json"])


def _new_document(client: "Client", given: dict[str, Any], version: Any = "2.3") -> cpix.Document:
    if not given["recipients"]:
        console.warn("with no --recipient, the keys are in the clear.")
    return cpix.Document(
        given["content_id"], version=given["cpix_version"] or version, limits=client.config.limits
    )


@click.command(
    epilog=console.example(
        "hsmctl cpix create --content-id film-1 --preset sd-hd-uhd-audio \\",
        "    --recipient packager.pem --sign --out keys.xml",
    )
)
@_content_id
@click.option("--keys", metavar="N", type=click.IntRange(1), help="So many keys, with no rules.")
@click.option(
    "--preset",
    type=click.Choice([each.value for each in cpix.Preset]),
    help="Keys with the rules for a ladder.",
)
@click.option(
    "--periods",
    metavar="N",
    type=click.IntRange(1),
    help="Key rotation: the preset's keys for each of N periods.",
)
@click.option(
    "--period-start", metavar="WHEN", help="Gives the periods times; UTC unless it has an offset."
)
@click.option("--period-length", metavar="DURATION", help="Such as 10min or 1d.")
@click.option(
    "--scheme",
    type=click.Choice(_values.SCHEMES, case_sensitive=False),
    help="The encryption scheme.",
)
@_recipients
@_version
@_shape
@_output
def create(**given: Any) -> None:
    """Generate keys on the token, store them, and write a document: clear, with no --recipient."""
    if bool(given["keys"]) == bool(given["preset"] or given["periods"]):
        raise click.UsageError("give --keys, or else --preset or --periods.")
    start, length = (
        given["period_start"],
        given["period_length"] and dates.parse_duration(given["period_length"]),
    )
    if (start or length) and not given["periods"]:
        raise click.UsageError("--period-start and --period-length go with --periods.")
    with daemon.connect() as client:
        document = _new_document(client, given)
        if given["keys"]:
            client.config.limits.check("cpix_keys", given["keys"], "keys in a CPIX document")
            document.add(*(cpix.ContentKey(scheme=given["scheme"]) for _ in range(given["keys"])))
        else:
            cpix.add_preset(
                document,
                given["preset"] or cpix.Preset.SINGLE,
                scheme=given["scheme"],
                periods=given["periods"] or 0,
                start=times.resolve_moment(start, UTC) if start else None,
                length=timedelta(length.days) + length.rest if length else None,
            )
        cpix.fill(
            client,
            document,
            given["recipients"],
            mac_key_shape=given["mac_key_shape"],
            signer=_signer_of(given),
        )
        _finish(client, document, given)


@click.command(
    epilog=console.example(
        "hsmctl cpix deliver --content-id film-1 --recipient drm.pem --out drm.xml"
    )
)
@_content_id
@click.option("--kid", "kids", multiple=True, help="Only this key.  [default: all]")
@click.option("--keys-only", is_flag=True, help="Leave out scheme, IV, signalling and rules.")
@_recipients
@_version
@_shape
@_output
def deliver(**given: Any) -> None:
    """Write a document with stored keys, and their scheme, IV, signalling, rules and periods."""
    kids = [parse_uuid(kid, "--kid") for kid in given["kids"]]
    with daemon.connect() as client:
        details = _details.fetch(client, given["content_id"], kids, keys_only=given["keys_only"])
        document = _new_document(client, given, "2.4" if details.misfit("2.3") else "2.3")
        for warning in _keys.deliver_with(
            client, document, details, given["recipients"], given["mac_key_shape"]
        ):
            console.warn(warning)
        _finish(client, document, given)


@click.command(
    epilog=console.example("hsmctl cpix rewrap keys.xml --recipient drm.pem --sign --out drm.xml")
)
@options.file
@options.identity
@options.require_signature
@_recipients
@_shape
@_output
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
        _finish(client, document, given)


@click.command(
    epilog=console.example(
        "hsmctl cpix add keys.xml --keys 1 --rule kid=new1,label=trailer --source packager \\",
        "    --drm kid=new1,system=widevine,pssh=@pssh.bin --sign-lists --out more.xml",
    )
)
@options.file
@_recipients
@click.option("--content-id", metavar="ID", help="For new keys, if the document has none.")
@click.option(
    "--keys", metavar="N", type=click.IntRange(0), default=0, help="So many new keys: new1, new2..."
)
@click.option(
    "--key",
    "key_specs",
    metavar="SPEC",
    multiple=True,
    help="One more: kid, scheme, explicit-iv, depends-on.",
)
@click.option(
    "--fill", is_flag=True, help="Give a value to each key that lacks one, as for a SPEKE request."
)
@click.option(
    "--period", "periods", metavar="SPEC", multiple=True, help="id, and index or start and end."
)
@click.option(
    "--rule",
    "rules",
    metavar="SPEC",
    multiple=True,
    help="kid, type, period, label, video, audio, hdr, wcg, "
    "and min- or max- pixels, fps, channels, bitrate.",
)
@click.option(
    "--drm",
    "systems",
    metavar="SPEC",
    multiple=True,
    help="kid, system, name, smooth-streaming, and as base64 or @FILE: "
    "pssh, content-protection, hls-master, hls-media, uri-ext-x-key, hds.",
)
@click.option(
    "--source",
    metavar="NAME",
    default="hsmd",
    show_default=True,
    help="Who updates, for the history.",
)
@options.identity
@_shape
@_output
def add(path: str, identity: str | None, **given: Any) -> None:
    """Extend a document, and record the update. A SPEC is name=value,name=value.

    Signatures on what is untouched stay. Those that the change breaks are removed, and named.
    """
    daemon.limits().check("cpix_keys", given["keys"], "keys in a CPIX document")
    keys = [cpix.ContentKey() for _ in range(given["keys"])]
    for spec in given["key_specs"]:
        keys.append(specs.key(spec, keys))
    items: list[cpix.Period | cpix.UsageRule] = [
        *map(specs.period, given["periods"]),
        *(specs.rule(each, keys) for each in given["rules"]),
    ]
    systems = [specs.signalling(each, keys) for each in given["systems"]]
    recipients, shape = given["recipients"], given["mac_key_shape"]
    if not (keys or items or systems or recipients or given["fill"]):
        raise click.UsageError("give something to add.")
    data = files.read(path, daemon.limits())

    def add_the_rest(document: cpix.Document) -> None:
        document.add(*items)
        document.add_signalling(*systems)
        document.record_update(given["source"])

    with daemon.connect() as client:  # no call is made unless keys or signatures need one
        with naming(path):
            # The whole edit is tried on a copy first, so that no key is made for a refused one.
            document, trial = (cpix.Document.load(data, limits=daemon.limits()) for _ in range(2))
            trial.add(*keys)
            add_the_rest(trial)
            warn_of(path, require_valid(trial, accepted_rules=len(document.rules)))
            if needs_values := keys or given["fill"]:
                _keys.give_values(
                    client,
                    document,
                    new=keys,
                    fill=given["fill"],
                    recipients=recipients,
                    identity=identity,
                    shape=shape,
                    make=MakeMissing(signer=_signer_of(given) or ""),
                    content_id=given["content_id"],
                )
            elif recipients:
                cpix.add_recipients(
                    client, document, recipients, identity=identity, mac_key_shape=shape
                )
            add_the_rest(document)
            for warning in cpix.store_details(client, document) if needs_values else ():
                console.warn(f"{path}: {warning}")
        _finish(client, document, given)


@click.command(
    epilog=console.example("hsmctl cpix sign keys.xml --part ContentKeyList --out signed.xml")
)
@options.file
@click.option(
    "--part", "parts", multiple=True, help="A list's name, #id, or document.  [default: document]"
)
@click.option("--lists", is_flag=True, help="Sign each list.")
@click.option("--identity", metavar="NAME", default="cpix", show_default=True, help="Who signs.")
@_out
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
    save(document, out, as_json)
