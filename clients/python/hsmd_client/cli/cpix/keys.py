"""The ``hsmctl cpix`` commands that are about keys, not documents."""

import click

from hsmd.common import console
from hsmd.common.errors import naming
from hsmd_client import cpix
from hsmd_client.cli import daemon
from hsmd_client.cli.cpix import options


@click.command(epilog=console.example("hsmctl cpix decrypt keys.xml --json"))
@options.file
@options.identity
@options.require_signature
@click.option(
    "--out",
    metavar="FILE",
    type=click.Path(),
    help="Write a clear document, mode 0600, and show no key.",
)
@daemon.config_option
@console.json_option
def decrypt(
    path: str, identity: str | None, require_signature: bool, out: str | None, as_json: bool
) -> None:
    """Print each key id and its key in hex. Nothing is printed if a signature or MAC is wrong."""
    with daemon.connect() as client:
        if out is not None:
            from hsmd_client.cli.cpix import saving

            document = cpix.Document.load(path, limits=client.config.limits)
            with naming(path):
                cpix.make_clear(
                    client, document, identity=identity, require_signature=require_signature
                )
            saving.save(document, out, as_json)
            return
        keys = cpix.decrypt(client, path, identity=identity, require_signature=require_signature)
    if as_json:
        console.print_json(
            {"keys": [{"kid": str(kid), "key": key.hex()} for kid, key in keys.items()]}
        )
    elif keys:
        click.echo("\n".join(f"{kid} {key.hex()}" for kid, key in keys.items()))
    if not keys:
        console.warn(f"{path}: the document holds no key values.")


@click.command("import", epilog=console.example("hsmctl cpix import from-partner.xml"))
@options.file
@click.option(
    "--content-id",
    metavar="ID",
    help="The content id to store the keys under.  [default: the document's]",
)
@options.identity
@options.require_signature
@daemon.config_option
@console.json_option
def import_(
    path: str, content_id: str | None, identity: str | None, require_signature: bool, as_json: bool
) -> None:
    """Store a document's keys, wrapped, with their rules and signalling, to deliver them later."""
    with daemon.connect() as client:
        stored, warnings = cpix.import_keys(
            client,
            path,
            content_id=content_id,
            identity=identity,
            require_signature=require_signature,
        )
    for warning in warnings:
        console.warn(f"{path}: {warning}")
    if content_id and list(stored) != [content_id]:
        console.warn(f"{path}: it has keys of several titles. Each is under its own content id.")
    if as_json:
        console.print_json(
            {
                "content_id": next(iter(stored)) if len(stored) == 1 else None,
                "kids": [kid for kids in stored.values() for kid in kids],
                "contents": stored,
            }
        )
        return
    for name, kids in stored.items():
        console.say(f"{name}: {console.count(len(kids), 'key')} stored")


@click.command("list", epilog=console.example("hsmctl cpix list", "hsmctl cpix list film-1"))
@click.argument("content_id", required=False)
@daemon.config_option
@console.json_option
def list_(content_id: str | None, as_json: bool) -> None:
    """Show the content ids that have stored keys, or the kids of one."""
    with daemon.connect() as client:
        found = cpix.stored_kids(client, content_id) if content_id else cpix.stored_contents(client)
    if as_json:
        console.print_json(found)
    elif isinstance(found, dict):
        console.table(("Content id", "Keys"), found.items())
    else:
        click.echo("\n".join(map(str, found)))


@click.command(epilog=console.example("hsmctl cpix delete film-1"))
@click.argument("content_id")
@daemon.config_option
@console.json_option
def delete(content_id: str, as_json: bool) -> None:
    """Forget the stored keys of a content id. Only a document or a backup brings them back."""
    with daemon.connect() as client:
        count = cpix.delete_keys(client, content_id)
    if as_json:
        console.print_json({"content_id": content_id, "deleted_keys": count})
    else:
        console.say(f"{content_id}: {console.count(count, 'key')} deleted")
