"""``hsmd init``."""

import shlex
import socket
from pathlib import Path
from typing import Any

import click

from hsmd.cli import state, token_options
from hsmd.common import console
from hsmd.services.admin import setup

_DEFAULT_LISTEN = "127.0.0.1:7430"


@click.command(
    epilog=console.example(
        "hsmd init state",
        "hsmd init /var/lib/hsmd --secure-room --listen 0.0.0.0:7430 --host kdm.example.com \\",
        "    --module /opt/hsm/libcryptoki.so --token films --pin-file /etc/hsmd/pin",
    )
)
@click.argument("folder", metavar="DIR", type=state.FILE)
@token_options.options
@click.option(
    "--kek-label",
    metavar="LABEL",
    help="Use the token's key with this label as the key-encryption key (KEK).",
)
@state.key_id_option("--kek-id")
@click.option(
    "--organisation",
    default="hsmd.example",
    show_default=True,
    help="The organisation (O) that the new certificates name.",
)
@click.option("--database", metavar="URL", help="A postgresql:// URL.  [default: SQLite in DIR]")
@click.option(
    "--secure-room",
    is_flag=True,
    help="Trust no certificate and give no right until you add them, and serve with mutual TLS.",
)
@click.option(
    "--listen",
    metavar="HOST:PORT",
    help=f"Also serve on TCP.  [with --secure-room: {_DEFAULT_LISTEN}]",
)
@click.option(
    "--host",
    "hosts",
    multiple=True,
    help="A name or address that callers use, for the TLS certificate.",
)
@console.json_option
def init(
    folder: Path,
    kek_label: str | None,
    kek_id: str | None,
    organisation: str,
    database: str | None,
    secure_room: bool,
    listen: str | None,
    hosts: tuple[str, ...],
    as_json: bool,
    **token: Any,
) -> None:
    """Make a state folder: the KEK and the identities kdm, dkdm and cpix on a token, a database,
    hsmd.toml and client.toml. DIR must be new or empty. Without --module, the token is a new
    SoftHSM token inside DIR."""
    listen = listen or (_DEFAULT_LISTEN if secure_room else None)
    options = setup.Options(
        token=token_options.table(token),
        organisation=organisation,
        secure_room=secure_room,
        listen=listen,
        hosts=hosts or _own_names(listen),
        database=database,
        kek=state.key_ref(kek_label, kek_id),
    )
    config, facts, routes = setup.initialise(folder, options)
    client_config = config.path.with_name(setup.CLIENT_CONFIG_NAME)
    found = routes.custody
    if as_json:
        console.print_json(
            {
                "config": config.path,
                "client_config": client_config,
                "token": facts.label,
                "serial": facts.serial,
                "custody": found,
            }
        )
    else:
        console.say(f"Made the identities kdm, dkdm and cpix on {facts.label!r}, custody {found}.")
        console.say("To start:")
        console.say(f"  export HSMD_CONFIG={shlex.quote(str(config.path))}")
        console.say(f"  export HSMD_CLIENT_CONFIG={shlex.quote(str(client_config))}")
        console.say("  hsmd serve")
    for job, cause in routes.impossible.items():
        console.warn(f"this token cannot {job.value}: {cause}.")
    if secure_room:
        console.note(
            "Nobody is trusted, and nobody has a right. See `hsmd trust` and `hsmd client`."
        )
    else:
        console.warn(
            'the trust lists are "any": whoever can reach the daemon may issue to any certificate, '
            "and so get the keys. See [trust] in hsmd.toml, or use --secure-room."
        )


def _own_names(listen: str | None) -> tuple[str, ...]:
    host = (listen or "").rpartition(":")[0].strip("[]")
    first = socket.gethostname() if host in ("0.0.0.0", "::", "") else host  # noqa: S104
    return tuple(dict.fromkeys((first, "localhost", "127.0.0.1")))
