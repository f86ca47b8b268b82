"""Connecting to SQLite or PostgreSQL, and bringing the schema up to date."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from filelock import FileLock
from sqlalchemy import URL, ColumnElement, Connection, Double, Engine, create_engine, event, literal_column, make_url
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, DBAPIError
from sqlalchemy.orm import Session

from vopkit.errors import InputError, VopkitError
from vopkit.settings import Settings

_MIGRATION_LOCK = int.from_bytes(b"vopkit")
# Connections open only when needed. Transactions are short, so the API's 40 threads can take turns at half as many,
# and four busy APIs stay within the 100 that PostgreSQL allows by default.
_POOL_SIZE = 20
_CLOCKS = {
    "sqlite": "((julianday('now') - 2440587.5) * 86400.0)",
    "postgresql": "CAST(EXTRACT(EPOCH FROM clock_timestamp()) AS double precision)",
}


def connect(settings: Settings) -> Engine:
    url = _database_url(settings)
    if url.get_backend_name() == "sqlite":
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
        connect_args={name: value for name, value in timeouts.items() if name not in url.query},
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
    """Apply the missing revisions in one transaction. Processes that start together take turns."""
    try:
        if engine.dialect.name == "sqlite":
            # SQLite does not wait for its own lock when it changes the journal mode.
            with FileLock(f"{engine.url.database}.lock"), engine.begin() as connection:
                connection.exec_driver_sql("PRAGMA journal_mode = WAL")
                connection.exec_driver_sql("BEGIN IMMEDIATE")
                _upgrade(connection)
        else:
            with engine.begin() as connection:
                connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})")
                _upgrade(connection)
    except DBAPIError as error:
        raise VopkitError(f"the database cannot be used: {str(error.orig).splitlines()[0]}") from error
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
    connection.commit()


def _upgrade(connection: Connection) -> None:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    command.upgrade(config, "head")
