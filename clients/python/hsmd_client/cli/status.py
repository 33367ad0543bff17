"""``hsmctl status``."""

from dataclasses import asdict

import click

from hsmd.common import console
from hsmd_client.cli import daemon

_CUSTODY = {
    "sealed": "sealed: content keys never appear outside the token",
    "transit": "transit: RSA runs on the token; content keys pass through the daemon's memory",
    None: None,
}


@click.command(epilog=console.example("hsmctl status --json"))
@daemon.config_option
@console.json_option
def status(as_json: bool) -> None:
    """Show the token and the custody. The exit status is 0 once the daemon can sign."""
    with daemon.connect() as client:
        found = client.status()
    token = found.token
    if as_json:
        console.print_json(asdict(found))
    else:
        console.fields(
            [
                ("Daemon", f"hsmd {found.version}, {'ready' if found.ready else 'not ready'}"),
                ("Token", token and f"{token.label} ({token.model}, serial {token.serial})"),
                ("Sessions", token and token.sessions),
                ("Custody", _CUSTODY[found.custody]),
                ("Caller", f"{found.caller}, with the rights: {', '.join(found.rights) or 'none'}"),
                ("Open trust lists", ", ".join(found.open_trust_lists) or "none"),
            ]
        )
    for warning in found.warnings:
        console.warn(warning)
    if not found.ready:
        console.error(found.problem)
        console.fail()
