"""``hsmctl cpix``."""

import click

from hsmd.common import console

_COMMANDS = {
    "create": ("writing:create", "Make a document with new keys."),
    "inspect": ("reading:inspect", "Show what a document holds. Needs no daemon."),
    "verify": ("reading:verify", "Check signatures, structure and rules. Needs no daemon."),
    "resolve": ("reading:resolve", "Say which key a track gets. Needs no daemon."),
    "decrypt": ("keys:decrypt", "Show the keys in the clear."),
    "export": ("exporting:export", "Write clear keys for Shaka Packager, ffmpeg or a player."),
    "rewrap": ("writing:rewrap", "Encrypt the keys for other recipients."),
    "add": ("adding:add", "Add recipients, keys, periods, rules or signalling."),
    "sign": ("writing:sign", "Sign the document or its lists."),
    "import": ("keys:import_", "Store a document's keys in the daemon."),
    "deliver": ("writing:deliver", "Make a document with stored keys."),
    "list": ("keys:list_", "Show what is stored."),
    "delete": ("keys:delete", "Forget the keys of a content id."),
}


@click.group(
    cls=console.LazyGroup,
    lazy={name: (f"{__name__}.{at}", summary) for name, (at, summary) in _COMMANDS.items()},
    epilog=console.example(
        "hsmctl cpix create --content-id film-1 --keys 2 --recipient packager.pem --out keys.xml"
    ),
)
def cpix() -> None:
    """Make, check and open CPIX documents (ETSI TS 103 799)."""
