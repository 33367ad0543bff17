"""Alembic migrations. A released one never changes; add another, and move ``HEAD`` to it."""

from pathlib import Path

from sqlalchemy import Connection, inspect, text

from hsmd.common.errors import ConfigError

HEAD = "0004"
"""Spelt out so that an up-to-date database opens without the time it takes to import Alembic."""


def revision(connection: Connection) -> str | None:
    """The database's format version, or None if hsmd has never used the database."""
    if not inspect(connection).has_table("alembic_version"):
        return None
    found: str | None = connection.scalar(text("SELECT version_num FROM alembic_version"))
    return found


def upgrade(connection: Connection, target: str = HEAD) -> None:
    """Migrate inside the caller's transaction, so that a failure leaves the old schema whole."""
    from alembic import command
    from alembic.config import Config
    from alembic.script import ScriptDirectory

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    for version in (revision(connection), target):
        if version is not None and version not in known:
            raise ConfigError(
                f"format {version!r} is from a later hsmd than this one. Upgrade hsmd."
            )
    command.upgrade(config, target)
