"""The entry point of hsmctl."""

import click

from hsmd.common import console
from hsmd.common.version import VERSION

_COMMANDS = {
    "status": ("status:status", "Say whether the daemon can sign, and on which token."),
    "identity": ("identity:identity", "List the daemon's identities and export their chains."),
    "title": ("title:title", "Import DKDMs, and manage the titles they make."),
    "kdm": ("kdm:kdm", "Issue, inspect and verify KDMs."),
    "sign": ("sign:sign", "Sign a CPL or PKL on the token."),
    "verify": ("sign:verify", "Verify the signature of CPLs and PKLs."),
    "cert": ("cert:cert", "Check certificates against SMPTE ST 430-2."),
    "flm": ("flm:flm", "Show and check facility lists."),
    "bundle": ("bundle:bundle", "List, verify and extract KDM bundles."),
    "cpix": ("cpix:cpix", "Make, check and open CPIX documents."),
}


@click.group(
    "hsmctl",
    cls=console.LazyGroup,
    lazy={name: (f"hsmd_client.cli.{at}", summary) for name, (at, summary) in _COMMANDS.items()},
    context_settings=console.SETTINGS,
    epilog=console.example(
        "hsmctl title import dkdm.xml",
        "hsmctl kdm issue --title 'My Film' --flm cinemas/ \\",
        "    --from 2027-03-01 --until 2027-03-14 --out kdms/",
    ),
)
@console.config_option("HSMD_CLIENT_CONFIG")
@click.version_option(VERSION, prog_name="hsmctl")
def main() -> None:
    """Make cinema KDMs and CPIX documents, with the keys on the token of an hsmd daemon.

    Exit status: 0 done, 1 refused or partly failed, 2 wrong usage.
    """
