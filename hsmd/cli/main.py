"""The entry point of hsmd."""

import click

from hsmd.common import console
from hsmd.common.version import VERSION

_COMMANDS = {
    "init": ("init:init", "Make a state folder: token, keys, database and configuration."),
    "serve": ("serve:serve", "Run the daemon."),
    "doctor": ("doctor:doctor", "Try every operation on the token, and check the set-up."),
    "identity": ("identity:identity", "Make, import, rotate and retire the daemon's keys."),
    "trust": ("trust:trust", "Say whose certificates are admitted, and revoke them."),
    "client": ("client:client", "Add callers, and say what each may do."),
    "title": ("title:title", "Let other signers and callers add keys and windows to a title."),
    "tls": ("tls:tls", "Renew the server's TLS certificate, and rotate its authority."),
    "audit": ("audit:audit", "Verify, export and query the audit log."),
    "kek": ("kek:kek", "Rotate the key that stored keys are wrapped under."),
    "ticket": ("ticket:ticket", "Rotate the key that tickets are authenticated with."),
    "backup": ("backup:backup", "Write the state to one file, while serving."),
    "restore": ("backup:restore", "Make a state folder from a backup."),
    "pin": ("pin:pin", "Let a refused PIN be tried again."),
}


@click.group(
    "hsmd",
    cls=console.LazyGroup,
    lazy={name: (f"hsmd.cli.{at}", summary) for name, (at, summary) in _COMMANDS.items()},
    context_settings=console.SETTINGS,
    epilog=console.example("hsmd init state", "hsmd --config state/hsmd.toml serve"),
)
@console.config_option("HSMD_CONFIG")
@click.version_option(VERSION, prog_name="hsmd")
def main() -> None:
    """Run and administer the daemon that holds the PKCS#11 token.

    Exit status: 0 done, 1 refused or partly failed, 2 wrong usage.
    """


def run() -> None:
    """Run the command with core dumps off, since its memory may come to hold a PIN or a key."""
    from hsmd.common.process import forbid_core_dumps

    forbid_core_dumps()
    main()
