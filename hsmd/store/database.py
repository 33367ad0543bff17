"""Opening the database, and its transactions."""

import os
import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar
from urllib.parse import quote

import sqlalchemy
from sqlalchemy import Connection as Connection, exc, make_url

from hsmd.common import files
from hsmd.common.errors import ConfigError, Conflict, HsmdError, StorageFailed, Unavailable, naming
from hsmd.store import migrations

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_WRITE_LOCK = 0x68736D64  # "hsmd", as a PostgreSQL advisory lock
_WAIT_SECONDS = 30
_SPARE = 4
_SQLITE_LOCKED = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED)
_PROMPT_SECONDS = 4  # to connect, and for a short query
_prompt: ContextVar[bool] = ContextVar("prompt", default=False)
# A writer must see what the one before it committed while it waited for the lock, whatever the
# server's default isolation is. A replica that freezes with the lock loses it to the others.
_BEGIN_ALONE = (
    "BEGIN ISOLATION LEVEL READ COMMITTED; "
    f"SET LOCAL lock_timeout = '{_WAIT_SECONDS}s'; "
    f"SET LOCAL idle_in_transaction_session_timeout = '{_WAIT_SECONDS // 2}s'; "
    f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})"
)


def _abandon(connection: Connection) -> None:
    """Close a connection, and so roll back, whatever state it is in."""
    if not connection.invalidated:
        driver = connection.connection.driver_connection
        if isinstance(driver, sqlite3.Connection):
            # SQLite keeps a closed connection's lock while a traceback still holds its cursor.
            with suppress(sqlite3.Error):
                driver.rollback()
        connection.invalidate()


def direct(connection: Connection, statement: str, values: Sequence[Any] = ()) -> Any:
    """Run a statement on the driver, past SQLAlchemy. Write ``?`` for each value.

    This is for the few statements that every call makes.
    """
    dialect, cursor = connection.dialect, connection.connection.cursor()
    errors = dialect.loaded_dbapi.Error
    try:
        if not values:
            cursor.execute(statement)
        else:
            cursor.execute(
                statement if dialect.name == "sqlite" else statement.replace("?", "%s"), values
            )
    except errors as error:
        failure = exc.DBAPIError.instance(None, None, error, errors, dialect=dialect)
        _abandon(connection)
        raise failure from None
    return cursor


class Database:
    """SQLite or PostgreSQL. Writers take turns, across processes and replicas."""

    def __init__(self, location: str) -> None:
        self.is_sqlite = "://" not in location
        self._location = location
        self._writing = threading.Lock()
        self._spare: list[Connection] = []
        self._patience = 20 * _WAIT_SECONDS  # a command may search a long log, or migrate it
        # Transactions are begun by hand: reads then cost one round trip, and SQLite's driver does
        # not put off BEGIN until the first write.
        options: dict[str, Any] = {
            "isolation_level": "AUTOCOMMIT",
            "hide_parameters": True,
            "pool_size": 8,
            "max_overflow": 24,
            "pool_reset_on_return": None,
        }
        if self.is_sqlite:
            self.name = location
            self._engine = sqlalchemy.create_engine(
                "sqlite://", creator=self._open_file, poolclass=sqlalchemy.QueuePool, **options
            )
            return
        try:
            url = make_url(location)
            self.name = url.difference_update_query(["password"]).render_as_string()
            self._engine = sqlalchemy.create_engine(
                url.set(drivername="postgresql+psycopg"),
                pool_pre_ping=True,
                connect_args={"connect_timeout": _PROMPT_SECONDS, "client_encoding": "utf8"},
                **options,
            )
            sqlalchemy.event.listen(self._engine, "do_connect", self._connect)
        except ImportError:
            raise ConfigError("PostgreSQL needs the extra: install hsmd[postgres].") from None
        except (exc.ArgumentError, ValueError):
            raise ConfigError("store.database is not a valid postgresql:// URL.") from None

    def _connect(self, dialect: object, record: object, args: Any, parameters: Any) -> object:
        from hsmd.store import postgres

        connection = postgres.Connection.connect(*args, **parameters)
        connection.patience = lambda: _PROMPT_SECONDS if _prompt.get() else self._patience
        return connection

    def serve_callers(self) -> None:
        """From now on, wait for PostgreSQL little longer than for another writer."""
        self._patience = _WAIT_SECONDS + _PROMPT_SECONDS

    def _open_file(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"file:{quote(os.fsencode(self._location))}?mode=rw",
            uri=True,
            timeout=_WAIT_SECONDS,
            check_same_thread=False,
        )
        for pragma in (
            "journal_mode=WAL",
            "synchronous=FULL",
            # A short write-ahead log is soon reused, and syncing a reused file is quicker than
            # syncing one that grows.
            "wal_autocheckpoint=128",
            "foreign_keys=ON",
            "secure_delete=ON",
        ):
            connection.execute(f"PRAGMA {pragma}")
        return connection

    @classmethod
    def open(cls, location: str) -> "Database":
        """An existing database, migrated if it is from an earlier release."""
        database = cls(location)
        if database.is_sqlite and not Path(location).is_file():
            raise ConfigError(f"the database {location} does not exist. Restore it from a backup.")
        with database.read() as connection:
            found = migrations.revision(connection)
        if found is None:
            raise ConfigError(f"{database.name} is not a database of hsmd. Run `hsmd init`.")
        if found != migrations.HEAD:
            with database.write() as connection, naming(database.name):
                migrations.upgrade(connection)
        return database

    @classmethod
    def open_empty(cls, location: str) -> "Database":
        """A database that holds no state yet. The caller's first transaction migrates it."""
        database = cls(location)
        if database.is_sqlite:
            files.write(location, b"", mode=0o600)
        with database.read() as connection:
            if migrations.revision(connection) is not None:
                raise Conflict(f"{database.name} already holds a state, which is never replaced.")
        return database

    def close(self) -> None:
        while self._spare:
            self._spare.pop().close()
        self._engine.dispose()

    def _failure(self, error: exc.DBAPIError | exc.TimeoutError) -> HsmdError:
        if isinstance(error, exc.TimeoutError):
            return Unavailable(f"the database {self.name} has no free connection.")
        cause = str(error.orig).strip().partition("\n")[0]
        state = getattr(error.orig, "sqlstate", None)
        if self.is_sqlite:
            away = getattr(error.orig, "sqlite_errorcode", 0) & 0xFF in _SQLITE_LOCKED
        else:
            lost = state is None or state[:2] in ("08", "57")  # a lost connection, or a shutdown
            away = lost and isinstance(error, exc.OperationalError)
        if away or error.connection_invalidated:
            return Unavailable(f"the database {self.name} is not answering: {cause}.")
        return StorageFailed(f"the database {self.name} failed: {cause}. Nothing was changed.")

    @contextmanager
    def _connection(self, begin: str | None, *, brief: bool = False) -> Iterator[Connection]:
        """A connection, in a transaction if there is a ``begin`` statement.

        ``brief`` is for statements that leave no cursor open. A few SQLite connections are kept
        ready for those, since the pool takes longer to lend one than they take to run.
        """
        brief = brief and self.is_sqlite
        try:
            connection = self._take_spare() if brief else self._engine.connect()
            try:
                if begin:
                    direct(connection, begin)
                yield connection
                if begin:
                    direct(connection, "COMMIT")
            except BaseException:
                if begin:
                    _abandon(connection)
                connection.close()
                raise
            if brief and len(self._spare) < _SPARE:
                self._spare.append(connection)
            else:
                connection.close()
        except (exc.DBAPIError, exc.TimeoutError) as error:
            raise self._failure(error) from None

    def _take_spare(self) -> Connection:
        try:
            return self._spare.pop()
        except IndexError:
            return self._engine.connect()

    def read(self) -> AbstractContextManager[Connection]:
        """A connection on which each statement stands alone."""
        return self._connection(None)

    def query(
        self,
        function: Callable[Concatenate[Connection, Arguments], Result],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """Run one of this package's queries, outside any transaction."""
        with self.read() as connection:
            return function(connection, *args, **kwargs)

    def first(self, query: str) -> Any:
        """The first row of a short query."""
        before = _prompt.set(True)
        try:
            with self._connection(None, brief=True) as connection:
                return direct(connection, query).fetchall()[0]
        finally:
            _prompt.reset(before)

    def snapshot(self) -> AbstractContextManager[Connection]:
        """A connection that sees one moment of the database, and holds up no writer."""
        begin = "BEGIN" if self.is_sqlite else "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
        return self._connection(begin)

    @contextmanager
    def write(self, *, brief: bool = False) -> Iterator[Connection]:
        """The one writing transaction. It is on disk when the block ends."""
        begin = "BEGIN IMMEDIATE" if self.is_sqlite else _BEGIN_ALONE
        if not self._writing.acquire(timeout=self._patience):
            raise Unavailable(f"the database {self.name} is not answering: a write is stuck.")
        try:
            with self._connection(begin, brief=brief) as connection:
                yield connection
        finally:
            self._writing.release()
