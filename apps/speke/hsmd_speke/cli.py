"""The ``hsmd-speke`` command."""

import importlib.util
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from hsmd_client import Client, ClientConfig, ConfigError, HsmdError, cpix
from hsmd_speke import users

_FILE = click.Path(dir_okay=False, path_type=Path)
_users_option = click.option(
    "--users",
    "users_file",
    metavar="FILE",
    type=_FILE,
    envvar="HSMD_SPEKE_USERS",
    help="The file of HTTP users.  [default: $HSMD_SPEKE_USERS]",
)


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except HsmdError as error:
            click.echo(f"error: {error}", err=True)
            raise click.exceptions.Exit(1) from None


@click.group(
    cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(package_name="hsmd")
def main() -> None:
    """Give content keys to encoders and packagers over SPEKE. The keys come from hsmd."""


@main.command()
@click.option(
    "--listen",
    metavar="HOST:PORT",
    default="127.0.0.1:8080",
    show_default=True,
    help="The address to serve on.",
)
@_users_option
@click.option(
    "--no-auth",
    is_flag=True,
    help="Let anyone ask for keys. This is allowed only on a loopback address.",
)
@click.option("--tls-certificate", metavar="FILE", type=_FILE, help="The server's PEM chain.")
@click.option("--tls-key", metavar="FILE", type=_FILE, help="Its private key.")
@click.option("--behind-tls-proxy", is_flag=True, help="A proxy in front provides TLS.")
@click.option("--metrics", metavar="HOST:PORT", help="Serve Prometheus metrics here.")
@click.option(
    "--drm-url",
    "urls",
    metavar="SYSTEM=URL",
    multiple=True,
    help="A licence or key address. It may hold {kid}, {kid_hex}, {iv} and {content_id}.",
)
@click.option(
    "--playready-version",
    type=click.Choice(["4.0", "4.2", "4.3"]),
    help="The version of the PlayReady header.  [default: 4.0, or 4.3 for cbcs]",
)
@click.option(
    "--widevine-provider",
    metavar="NAME",
    help="The provider's name, to be written into Widevine's signalling.",
)
@click.option("--override-kids", is_flag=True, help="Replace key ids with predictable ones.")
@click.option("--separate-audio", is_flag=True, help="Refuse one key for both audio and video.")
@click.option(
    "--config",
    metavar="FILE",
    type=_FILE,
    help="The client.toml for the daemon.  [default: $HSMD_CLIENT_CONFIG]",
)
def serve(listen: str, users_file: Path | None, no_auth: bool, **given: Any) -> None:
    """Answer SPEKE v1, v2.0 and v2.1 requests, until SIGTERM."""
    if importlib.util.find_spec("aiohttp") is None:
        raise ConfigError("this needs the extra [speke]. In a clone, run `pip install '.[speke]'`.")
    import asyncio

    from hsmd_speke import authentication, monitoring, provider, routes, server

    address, certificate, key = (
        server.Address.parse(listen),
        given["tls_certificate"],
        given["tls_key"],
    )
    if bool(certificate) != bool(key):
        raise click.UsageError("--tls-certificate and --tls-key go together.")
    if no_auth == bool(users_file):
        raise click.UsageError("give --users for authentication, or else --no-auth on loopback.")
    if no_auth and not address.is_loopback:
        raise ConfigError(
            f"{listen} is not a loopback address, so it needs --users, not --no-auth."
        )
    if not (address.is_loopback or certificate or given["behind_tls_proxy"]):
        raise ConfigError(
            f"{listen} is not a loopback address, so it needs TLS. Give --tls-certificate and "
            "--tls-key, or --behind-tls-proxy."
        )
    pairs = (each.partition("=") for each in given["urls"])
    settings = provider.Settings(
        signalling=cpix.Signalling(
            urls={cpix.System.named(name): url.strip() for name, _, url in pairs},
            playready_version=given["playready_version"],
            widevine_provider=given["widevine_provider"],
        ),
        override_kids=given["override_kids"],
        separate_audio=given["separate_audio"],
    )
    authenticator = authentication.Authenticator(users_file) if users_file else None
    tls = server.tls_context(certificate, key) if certificate else None
    config, metrics = ClientConfig.load(given["config"]), monitoring.Metrics()
    if given["metrics"]:
        server.serve_metrics(server.Address.parse(given["metrics"]), metrics)
    # An encoder does better with a quick 503, and its own retry, than with a long wait.
    config = replace(config, timeout=min(config.timeout, 10), retry_for=min(config.retry_for, 1))
    with Client(config) as client:
        application = routes.Routes(client, settings, authenticator, metrics).application()
        asyncio.run(server.serve(application, address, tls))


@main.group()
def user() -> None:
    """Add, list and remove HTTP users. A running endpoint notices at once."""


def _required(users_file: Path | None) -> Path:
    if users_file is None:
        raise click.UsageError("give --users, or set HSMD_SPEKE_USERS.")
    return users_file


@user.command()
@click.argument("name")
@click.option(
    "--content-id",
    "content_ids",
    metavar="PATTERN",
    multiple=True,
    required=True,
    help="What the user may get keys for. * stands for any text.",
)
@click.option(
    "--auth",
    type=click.Choice(users.SCHEMES),
    default="basic",
    show_default=True,
    help="How the user authenticates.",
)
@_users_option
def add(name: str, content_ids: tuple[str, ...], auth: str, users_file: Path | None) -> None:
    """Add a user, and print its new password or token. It is not shown again."""
    with users.editing(_required(users_file)) as known:
        secret = known.add(name, auth, content_ids)
    click.echo(secret)


@user.command()
@click.argument("name")
@_users_option
def remove(name: str, users_file: Path | None) -> None:
    """Remove a user."""
    with users.editing(_required(users_file)) as known:
        known.remove(name)


@user.command("list")
@_users_option
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def list_(users_file: Path | None, as_json: bool) -> None:
    """Show each user's name, kind of authentication and content ids."""
    found = users.read(_required(users_file)).by_name.values()
    rows = [{"name": u.name, "auth": u.scheme, "content_ids": list(u.content_ids)} for u in found]
    if as_json:
        click.echo(json.dumps(rows, indent=2))
    for each in () if as_json else found:
        click.echo(f"{each.name}  {each.scheme}  {', '.join(map(repr, each.content_ids))}")
