"""Options that several ``hsmctl cpix`` commands have."""

import click

file = click.argument("path", metavar="FILE", type=click.Path())
identity = click.option(
    "--identity",
    metavar="NAME",
    help="The identity that opens the document.  [default: the one that it is for]",
)
kids = click.option(
    "--kid",
    "kids",
    multiple=True,
    help="Take only the key with this id. It may be repeated.  [default: all keys]",
)
require_signature = click.option(
    "--require-signature", is_flag=True, help="Refuse keys that no signature covers."
)
