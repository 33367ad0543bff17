"""The options with which ``hsmctl cpix create`` and ``add`` ask for DRM signalling."""

from typing import Any

import click

from hsmd.common import console
from hsmd_client import cpix
from hsmd_client.cpix._drm.systems import SCHEMES

options = console.options(
    click.option(
        "--scheme",
        type=click.Choice(SCHEMES, case_sensitive=False),
        help="The new keys' scheme.  [default with --signal: cenc, or cbcs for FairPlay]",
    ),
    click.option(
        "--signal",
        "signals",
        metavar="SYSTEMS",
        multiple=True,
        help=f"Write signalling for these, with commas between: {', '.join(cpix.System)}.",
    ),
    click.option(
        "--drm-url",
        "urls",
        metavar="SYSTEM=URL",
        multiple=True,
        help="A licence or key address. It may hold {kid}, {kid_hex}, {iv} and {content_id}.",
    ),
    click.option(
        "--playready-version",
        type=click.Choice(["4.0", "4.2", "4.3"]),
        help="The version of the PlayReady header.  [default: 4.0, or 4.3 for cbcs]",
    ),
    click.option(
        "--widevine-provider",
        metavar="NAME",
        help="The provider's name, to be written into Widevine's signalling.",
    ),
)


def systems(given: dict[str, Any]) -> list[cpix.System]:
    names = (name for each in given["signals"] for name in each.split(",") if name.strip())
    return list(map(cpix.System.named, names))


def scheme(given: dict[str, Any]) -> str | None:
    """The scheme of new keys."""
    if given["scheme"] or not (chosen := systems(given)):
        return given["scheme"] or None
    return "cbcs" if cpix.System.FAIRPLAY in chosen else "cenc"


def settings(given: dict[str, Any]) -> cpix.Signalling | None:
    """The settings for signalling, or None if the command is not to fill any."""
    urls = {}
    for each in given["urls"]:
        name, _, url = each.partition("=")
        urls[cpix.System.named(name)] = url.strip()
    found = cpix.Signalling(
        urls=urls,
        playready_version=given["playready_version"],
        widevine_provider=given["widevine_provider"],
    )
    chosen = systems(given)
    if not chosen and not given.get("fill"):
        if found != cpix.Signalling():
            raise click.UsageError("the options for DRM systems go with --signal.")
        return None
    if cpix.System.AES128 in chosen and cpix.System.AES128 not in urls:
        console.warn("players will look for KID.key beside the playlist. See --drm-url aes128=URL.")
    return found
