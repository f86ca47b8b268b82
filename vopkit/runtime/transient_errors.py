"""Tells transient errors, which are worth a retry, from permanent ones, and words errors for users."""

import errno
import sqlite3

from sqlalchemy.exc import DBAPIError, InterfaceError, OperationalError, SQLAlchemyError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from vopkit.errors import VopkitError
from vopkit.store.storage.failures import StorageError

# These errors point to the database, the storage or the disk, and not to the work itself.
OUTAGES = (SQLAlchemyError, StorageError, OSError)
_SQLITE_DISK_FULL = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE)
_POSTGRESQL_DISK_FULL = "53100"


def transient_cause(error: BaseException | None) -> str | None:
    """Return the cause of a transient error, or None. Libraries wrap errors, so the whole chain is searched."""
    while error is not None:
        if is_full_disk(error):
            return "the disk is full"
        if isinstance(error, StorageError):
            return "the storage cannot be used"
        if isinstance(error, OperationalError | InterfaceError | PoolTimeoutError):
            return "the database cannot be used"
        error = error.__cause__ or error.__context__
    return None


def public_message(error: Exception) -> str:
    """Return what a user may be told about an error. The text of an unexpected one stays in the log."""
    if isinstance(error, VopkitError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the worker ran out of memory"
    return f"an internal error ({type(error).__name__}) stopped the work; the worker's log has the details"


def is_full_disk(error: BaseException) -> bool:
    """Return whether the system, SQLite or PostgreSQL reports a full disk."""
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    cause = error.orig if isinstance(error, DBAPIError) else error
    sqlite_code, postgresql_code = getattr(cause, "sqlite_errorcode", None), getattr(cause, "sqlstate", None)
    return sqlite_code in _SQLITE_DISK_FULL or postgresql_code == _POSTGRESQL_DISK_FULL
