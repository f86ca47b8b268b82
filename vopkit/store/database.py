"""Connecting to SQLite or PostgreSQL, refusing a database that cannot work, and bringing the schema up to date."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from filelock import FileLock
from sqlalchemy import (
    URL,
    ColumnElement,
    Connection,
    Double,
    Engine,
    create_engine,
    event,
    func,
    inspect,
    literal_column,
    make_url,
    select,
)
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, DBAPIError
from sqlalchemy.orm import Session

from vopkit.errors import InputError, VopkitError
from vopkit.settings import Settings
from vopkit.store.models import Base

_MIGRATION_LOCK = int.from_bytes(b"vopkit")
# Connections open only when needed. Transactions are short, so the API's 40 threads can take turns at half as many,
# and four busy APIs stay within the 100 that PostgreSQL allows by default.
_POOL_SIZE = 20
_OLDEST_SQLITE = (3, 35)  # which brought RETURNING
_OLDEST_POSTGRESQL = 10  # that psycopg supports
_NAME_LENGTH = 255  # of the columns that hold users' names, in characters
_PRIVILEGES = ("SELECT", "INSERT", "UPDATE", "DELETE")
_INSUFFICIENT_PRIVILEGE = "42501"
_GRANT = "make the user in VOPKIT_DATABASE_URL the owner of the database and its tables"
_LET_WRITE = "let this user write to the database's file and its folder"
_CLOCKS = {
    "sqlite": "((julianday('now') - 2440587.5) * 86400.0)",
    "postgresql": "CAST(EXTRACT(EPOCH FROM clock_timestamp()) AS double precision)",
}

log = logging.getLogger(__name__)


def connect(settings: Settings) -> Engine:
    url = _database_url(settings)
    if url.get_backend_name() == "sqlite":
        _require_recent_sqlite()
        engine = create_engine(url, connect_args={"timeout": 30}, pool_size=_POOL_SIZE, max_overflow=-1)
        event.listen(engine, "connect", _configure_sqlite)
        return engine
    # A server that vanishes without closing its connections must not hold a thread for the system's quarter hour.
    timeouts = {"connect_timeout": 5, "tcp_user_timeout": 20_000, "keepalives_idle": 10, "keepalives_interval": 5}
    engine = create_engine(
        url.set(drivername="postgresql+psycopg"),
        pool_size=_POOL_SIZE,
        max_overflow=0,
        pool_pre_ping=True,
        isolation_level="READ COMMITTED",  # whatever the server's default: a statement after a lock must see anew
        connect_args={name: value for name, value in timeouts.items() if name not in url.query}
        | {"client_encoding": "utf8"},
    )
    event.listen(engine, "connect", _configure_postgresql)
    return engine


@contextmanager
def transaction(engine: Engine) -> Iterator[Session]:
    """Yield a session that commits at the end of the block. The objects that it has read stay usable afterwards."""
    with Session(engine, expire_on_commit=False) as session, session.begin():
        yield session


def clock(engine: Engine) -> ColumnElement[float]:
    """Return an SQL expression for the database's time in seconds since 1970, so workers' clocks need not agree."""
    return literal_column(_CLOCKS[engine.dialect.name], Double)


def upsert(session: Session, table: type, key: dict[str, Any], first: dict[str, Any], later: dict[str, Any]) -> None:
    """Insert the row `key` with the values `first`, or, if it exists, set the values `later`."""
    insert = sqlite.insert if session.get_bind().dialect.name == "sqlite" else postgresql.insert
    session.execute(insert(table).values(**key, **first).on_conflict_do_update(index_elements=list(key), set_=later))


def migrate(engine: Engine) -> None:
    """Check the database, and apply the missing revisions in one transaction. Concurrent processes take turns."""
    try:
        if engine.dialect.name == "sqlite":
            # SQLite does not wait for its own lock when it changes the journal mode.
            with FileLock(f"{engine.url.database}.lock"), engine.begin() as connection:
                connection.exec_driver_sql("PRAGMA journal_mode = WAL")
                connection.exec_driver_sql("BEGIN IMMEDIATE")
                _upgrade(connection)
                connection.exec_driver_sql("UPDATE alembic_version SET version_num = version_num")  # is it writable?
        else:
            with engine.begin() as connection:
                _require_usable_postgresql(connection)
                connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})")
                _upgrade(connection)
                _require_privileges(connection)
                _make_room_for_bytes(connection)
    except OSError as error:
        raise VopkitError(f"the database's folder cannot be used ({error.strerror}); {_LET_WRITE}") from error
    except DBAPIError as error:
        raise VopkitError(f"the database cannot be used: {_cause_and_remedy(error)}") from error
    except CommandError as error:
        raise VopkitError("the database was written by a later version of vopkit; upgrade this one") from error


def _database_url(settings: Settings) -> URL:
    if settings.database_url is None:
        return URL.create("sqlite", database=str(settings.data_dir / "vopkit.sqlite"))
    refusal = InputError("VOPKIT_DATABASE_URL must look like sqlite:///FILE or postgresql://HOST/NAME")
    try:
        url = make_url(settings.database_url.replace("postgres://", "postgresql://", 1))
    except (ArgumentError, ValueError):
        raise refusal from None
    if url.get_backend_name() not in _CLOCKS or url.database in (None, "", ":memory:"):
        raise refusal
    return url


def _configure_sqlite(connection: Any, _record: object) -> None:
    connection.execute("PRAGMA foreign_keys = ON")


def _configure_postgresql(connection: Any, _record: object) -> None:
    # A worker that freezes or is cut off inside a transaction would keep its job's row locked against the sweeper.
    connection.execute("SET idle_in_transaction_session_timeout = '30s'")
    connection.execute("SET DateStyle = ISO")  # psycopg reads times with a zone in no other
    connection.commit()


def _require_recent_sqlite() -> None:
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        found, needed = (".".join(map(str, version)) for version in (sqlite3.sqlite_version_info, _OLDEST_SQLITE))
        raise InputError(
            f"the service needs SQLite {needed} or later, and this Python has {found}; use a Python with a newer one, "
            "such as uv's or conda's, or set VOPKIT_DATABASE_URL to a PostgreSQL database"
        )


def _require_usable_postgresql(connection: Connection) -> None:
    if int(_setting(connection, "server_version_num")) < _OLDEST_POSTGRESQL * 10_000:
        raise InputError(
            f"the service needs PostgreSQL {_OLDEST_POSTGRESQL} or later, and the server is "
            f"{_setting(connection, 'server_version')}; upgrade it"
        )
    if _setting(connection, "transaction_read_only") == "on":
        raise InputError(
            "the database is read-only; name the primary server in VOPKIT_DATABASE_URL, and not a standby, "
            "and turn default_transaction_read_only off"
        )
    # SQL_ASCII stores whatever bytes it is given.
    if (encoding := _setting(connection, "server_encoding")) not in ("UTF8", "SQL_ASCII"):
        fault = (
            f"the database's encoding is {encoding}, which cannot hold every name and label; make one with `createdb "
            "--encoding=UTF8 --locale=C --template=template0 NEW`, copy any data with `pg_dump OLD | psql NEW`, "
            "and name it in VOPKIT_DATABASE_URL"
        )
        if not inspect(connection).has_table("alembic_version"):
            raise InputError(fault)
        log.warning(fault)  # the first release accepted it, so what it holds must still open


def _require_privileges(connection: Connection) -> None:
    for table in Base.metadata.tables:
        if not all(connection.execute(select(*(func.has_table_privilege(table, p) for p in _PRIVILEGES))).one()):
            raise InputError(f"the database's user may not read and change the table {table}; {_GRANT}")


def _make_room_for_bytes(connection: Connection) -> None:
    """In SQL_ASCII a column's length counts bytes, of which a character takes up to four. No row is rewritten."""
    if _setting(connection, "server_encoding") != "SQL_ASCII":
        return
    inspector = inspect(connection)
    for table in Base.metadata.tables:
        for column in inspector.get_columns(table):
            if getattr(column["type"], "length", None) == _NAME_LENGTH:
                connection.exec_driver_sql(
                    f"ALTER TABLE {table} ALTER {column['name']} TYPE varchar({4 * _NAME_LENGTH})"
                )


def _setting(connection: Connection, name: str) -> str:
    return connection.scalars(select(func.current_setting(name))).one()


def _cause_and_remedy(error: DBAPIError) -> str:
    cause = str(error.orig).splitlines()[0]
    if getattr(error.orig, "sqlite_errorname", "").startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN")):
        return f"{cause}; {_LET_WRITE}"
    return f"{cause}; {_GRANT}" if getattr(error.orig, "sqlstate", None) == _INSUFFICIENT_PRIVILEGE else cause


def _upgrade(connection: Connection) -> None:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    command.upgrade(config, "head")
