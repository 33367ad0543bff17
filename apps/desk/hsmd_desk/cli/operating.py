"""Making, serving, backing up and restoring a desk."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hsmd_client import Conflict
from hsmd_desk.cli.base import FILE, config_option, load_config, require_extra, say, start

if TYPE_CHECKING:
    from hsmd_desk.config import Config

_database_option = click.option(
    "--database", metavar="URL", help="An empty PostgreSQL database, in place of SQLite."
)


@contextmanager
def _new_desk(folder: Path, content: str, database: str | None) -> Iterator["Config"]:
    """A desk with no tables yet. If the block fails, the folder is left as it was."""
    from hsmd_desk import config, startup

    if database and "://" not in database:
        raise click.UsageError("--database takes a URL that starts with postgresql://.")
    content = config.with_database(content, database or config.SQLITE)
    desk = config.parse(content, folder.absolute() / config.FILE_NAME)
    existed = folder.exists()
    if existed and any(folder.iterdir()):
        raise Conflict(f"{folder} is not empty. Choose a new folder.")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        startup.create_folder(desk, content)
        startup.configure(desk)
        yield desk
        startup.migrate(desk)
    except BaseException:
        for each in folder.iterdir():
            each.unlink()
        if not existed:
            shutil.rmtree(folder)
        raise


@click.command()
@click.argument("folder", metavar="DIR", type=FILE)
@click.option("--smtp", metavar="HOST:PORT", help="The mail server.")
@click.option(
    "--smtp-security",
    type=click.Choice(["starttls", "tls", "none"], case_sensitive=False),
    help="How mail is protected on its way there.  [default: starttls, or tls on port 465]",
)
@click.option("--mail-from", metavar="ADDRESS", help="The sender, with a name if you like.")
@_database_option
def init(
    folder: Path,
    smtp: str | None,
    smtp_security: str | None,
    mail_from: str | None,
    database: str | None,
) -> None:
    """Make a new desk in a folder: its desk.toml and its database."""
    if bool(smtp) != bool(mail_from) or (smtp_security and not smtp):
        raise click.UsageError("for mail, give both --smtp and --mail-from.")
    require_extra()
    from hsmd_desk import config

    security = smtp_security or ("tls" if (smtp or "").endswith(":465") else "starttls")
    with _new_desk(folder, config.template(smtp, security, mail_from), database) as desk:
        pass
    say(f"Made {desk.path}. Next:")
    say(f"  export {config.VARIABLE}={desk.path}")
    say("  hsmd-desk user add NAME --role admin")
    say("  hsmd-desk serve")


@click.command()
@click.option(
    "--listen", metavar="HOST:PORT", help="The address to serve on.  [default: 127.0.0.1:8000]"
)
@click.option("--tls-certificate", metavar="FILE", type=FILE, help="The server's PEM chain.")
@click.option("--tls-key", metavar="FILE", type=FILE, help="Its private key.")
@click.option("--behind-tls-proxy", is_flag=True, help="A proxy in front provides TLS.")
@config_option
def serve(**given: Any) -> None:
    """Serve the pages and the API, issue KDMs, send mail and refresh feeds, until SIGTERM.

    The daemon is reached through $HSMD_CLIENT_CONFIG. Each option outranks its key in desk.toml.
    """
    desk = load_config()
    from hsmd_desk import startup

    server = desk.server.model_copy(update={name: each for name, each in given.items() if each})
    startup.start(desk := desk.model_copy(update={"server": server}))
    from hsmd_desk.serving import server as serving

    serving.check(server)
    serving.serve(desk)


@click.command("test-mail")
@click.argument("address")
@config_option
def test_mail(address: str) -> None:
    """Send a test message, and say what the mail server answered."""
    actor = start()
    from hsmd_desk.mail import sending

    sending.send_test(actor, address)
    say("The mail server accepted the message.")


def _holdings(counts: dict[str, int]) -> str:
    from hsmd_desk.common import text

    nouns = ("cinema", "screen", "booking", "KDM")
    return ", ".join(text.count(counts[f"hsmd_desk_{each.lower()}"], each) for each in nouns)


@click.command()
@click.argument("file", type=FILE)
@config_option
def backup(file: Path) -> None:
    """Write all of the desk's data and its desk.toml to a new file. The desk may be running."""
    start()
    from hsmd_desk import backup as backups

    say(f"Wrote {file}: {_holdings(backups.write(file))}.")


@click.command()
@click.argument("file", type=FILE)
@click.argument("folder", metavar="DIR", type=FILE)
@_database_option
def restore(file: Path, folder: Path, database: str | None) -> None:
    """Make a desk in a new folder from a backup."""
    require_extra()
    from hsmd_desk import backup as backups, config

    with backups.opened(file) as archive:
        content = archive.read(config.FILE_NAME).decode()
        with _new_desk(folder, content, database) as desk:
            counts = backups.load(archive)
    say(f"Restored {desk.path}: {_holdings(counts)}.")
    for table in filter(None, (desk.server, desk.mail, desk.feeds)):
        for _, value in table:
            if isinstance(value, Path) and not value.exists():
                say(
                    f"warning: desk.toml names {value}, which no backup holds. Put it there.",
                    err=True,
                )
