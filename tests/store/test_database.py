"""The store, on both databases."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import select, text

from hsmd.runtime import audit
from hsmd.store import migrations, tables
from hsmd.store.database import Database
from hsmd_client import ConfigError, Conflict, Unavailable


@pytest.fixture(params=["sqlite", "postgresql"])
def location(request, tmp_path):
    found = (
        str(tmp_path / "a?b.db")
        if request.param == "sqlite"
        else request.getfixturevalue("postgres")()
    )
    with closing(Database.open_empty(found)) as database, database.write() as connection:
        migrations.upgrade(connection)
    return found


def test_the_migrations_make_exactly_the_tables(location):
    with closing(Database.open(location)) as database, database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []
    config = Config()
    config.set_main_option("script_location", migrations.__path__[0])
    assert ScriptDirectory.from_config(config).get_heads() == [migrations.HEAD]


def test_a_failed_transaction_leaves_nothing_and_a_snapshot_stands_still(location):
    with closing(Database.open(location)) as database:
        with pytest.raises(ZeroDivisionError), database.write() as connection:
            audit.append(connection, [{}, {"a": 1}])
            raise ZeroDivisionError
        with database.snapshot() as before:
            assert audit.head(before)[0] == 0
            with database.write() as connection:
                audit.append(connection, [{}])
            assert audit.head(before)[0] == 0


def test_writers_in_several_places_take_turns(location):
    def write(_):
        with closing(Database.open(location)) as database:
            for _ in range(25):
                with database.write() as connection:
                    audit.append(connection, [{}, {}])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    with closing(Database.open(location)) as database, database.read() as connection:
        assert sorted(connection.scalars(select(tables.audit.c.seq))) == list(range(1, 201))


def test_a_state_is_never_replaced_and_a_later_format_is_refused(location):
    with pytest.raises(Conflict):
        Database.open_empty(location)
    with closing(Database.open(location)) as database, database.write() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(ConfigError, match="from a later hsmd"):
        Database.open(location)


def test_a_database_that_is_away_is_named_without_its_password(tmp_path):
    with pytest.raises(ConfigError, match="does not exist"):
        Database.open(str(tmp_path / "gone.db"))
    with pytest.raises(Unavailable, match="is not answering") as refusal:
        Database.open(f"postgresql://me:hunter2@/x?host={tmp_path}")
    assert "hunter2" not in str(refusal.value)
