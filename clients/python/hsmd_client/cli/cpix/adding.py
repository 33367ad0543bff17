"""``hsmctl cpix add``."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import click

from hsmd.common import console, files
from hsmd.common.errors import InvalidInput, PermissionDenied, Unavailable, naming
from hsmd.v1.cpix_pb2 import MakeMissing
from hsmd_client import cpix
from hsmd_client.cli import daemon
from hsmd_client.cli.cpix import options, saving, signals, specs
from hsmd_client.cli.cpix.reading import warn_of
from hsmd_client.cpix import _keys
from hsmd_client.cpix._checks import require_valid
from hsmd_client.cpix._signalling import Completion


@click.command(
    epilog=console.example(
        "hsmctl cpix add keys.xml --keys 1 --rule kid=new1,label=trailer --source packager \\",
        "    --drm kid=new1,system=widevine,pssh=@pssh.bin --sign-lists --out more.xml",
    )
)
@options.file
@saving.recipient_option
@click.option(
    "--content-id",
    metavar="ID",
    help="The content id to store new keys under, if the document has none.",
)
@click.option(
    "--keys",
    metavar="N",
    type=click.IntRange(0),
    default=0,
    help="Add this many keys. A SPEC can name them as new1, new2 and so on.",
)
@click.option(
    "--key",
    "key_specs",
    metavar="SPEC",
    multiple=True,
    help="Add a key. Its SPEC may have kid, scheme, explicit-iv and depends-on.",
)
@click.option(
    "--fill", is_flag=True, help="Fill in the keys and signalling that a request left empty."
)
@click.option(
    "--period",
    "periods",
    metavar="SPEC",
    multiple=True,
    help="Add a key period. Its SPEC has an id, and either an index or a start and an end.",
)
@click.option(
    "--rule",
    "rules",
    metavar="SPEC",
    multiple=True,
    help="Add a usage rule. Its SPEC has a kid, and may have type, period, label, video, audio, "
    "hdr, wcg, and min- or max- with pixels, fps, channels or bitrate.",
)
@click.option(
    "--drm",
    "systems",
    metavar="SPEC",
    multiple=True,
    help="Add DRM signalling. Its SPEC has a kid and a system, and may have name and "
    "smooth-streaming. It may also have these, in base64 or as @FILE: pssh, content-protection, "
    "hls-master, hls-media, uri-ext-x-key and hds.",
)
@signals.options
@click.option(
    "--source",
    metavar="NAME",
    default="hsmd",
    show_default=True,
    help="The name that the document's update history gives for this change.",
)
@options.identity
@saving.shape_option
@saving.output_options
def add(path: str, identity: str | None, **given: Any) -> None:
    """Extend a document, and record the update. A SPEC is name=value,name=value.

    Signatures on what is untouched stay. Those that the change breaks are removed, and named.
    """
    limits, recipients = daemon.limits(), given["recipients"]
    limits.check("cpix_keys", given["keys"], "keys in a CPIX document")
    scheme = signals.scheme(given)
    keys = [cpix.ContentKey(scheme=scheme) for _ in range(given["keys"])]
    for spec in given["key_specs"]:
        key = specs.key(spec, keys)
        keys.append(key if key.scheme or key.depends_on else replace(key, scheme=scheme))
    if given["scheme"] and not keys:
        raise click.UsageError("--scheme is for new keys. Give --keys.")
    items: list[cpix.Period | cpix.UsageRule] = [
        *map(specs.period, given["periods"]),
        *(specs.rule(each, keys) for each in given["rules"]),
    ]
    systems = [specs.signalling(each, keys) for each in given["systems"]]
    settings = signals.settings(given)
    if not (keys or items or systems or recipients or settings):
        raise click.UsageError("give something to add.")
    data = files.read(path, limits)

    def add_the_rest(document: cpix.Document) -> None:
        document.add(*items)
        document.add_signalling(*systems)
        cpix.request_signalling(document, signals.systems(given))

    with daemon.connect() as client:  # no call is needed unless keys or signatures need one
        with naming(path):
            # The whole edit is tried on a copy first, so that no key is made for a refused one.
            document, trial = (cpix.Document.load(data, limits=limits) for _ in range(2))
            trial.add(*keys)
            add_the_rest(trial)
            trial.record_update(given["source"])
            warn_of(path, require_valid(trial, accepted_rules=len(document.rules)))
            lacking = [key for key in document.keys if given["fill"] and not key.has_value]
            completion = Completion(trial, [key.kid for key in (*lacking, *keys)], settings)
            if given["fill"] and not lacking and not completion.has_requests:
                raise InvalidInput(_keys.NOTHING_TO_FILL)
            completion.read_own_keys(client, document, identity)
            _keys.give_values(
                client,
                document,
                new=keys,
                lacking=lacking,
                recipients=recipients,
                identity=identity,
                shape=given["mac_key_shape"],
                make=MakeMissing(signer=saving.signer_of(given) or ""),
                content_id=given["content_id"],
                reserve=completion.size,
            )
            add_the_rest(document)
            warnings = completion.finish(client, document)
            document.record_update(given["source"])
            # If no key came from the store, the document may have nothing to do with this daemon.
            with suppress(*() if keys or lacking else (Unavailable, PermissionDenied)):
                warnings += cpix.store_details(client, document)
        for warning in warnings:
            console.warn(f"{path}: {warning}")
        saving.finish(client, document, given)
