"""What an exception means for a piece of work, and what its user may be told."""

import errno
import sqlite3

from sqlalchemy.exc import DBAPIError, InterfaceError, OperationalError, SQLAlchemyError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from vopkit.errors import VopkitError
from vopkit.store.files import StorageError

# What says that the machines around the service are in trouble, not the work.
OUTAGES = (SQLAlchemyError, StorageError, OSError)
_SQLITE_DISK_FULL = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE)
_POSTGRESQL_DISK_FULL = "53100"


def setback(error: BaseException | None) -> str | None:
    """The cause, if it is one that may pass. Libraries wrap such errors in their own, so all of the chain counts."""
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
    if isinstance(error, VopkitError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the worker ran out of memory"
    return f"an internal error ({type(error).__name__}) stopped the work; the worker's log has the details"


def is_full_disk(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    cause = error.orig if isinstance(error, DBAPIError) else error
    sqlite_code, postgresql_code = getattr(cause, "sqlite_errorcode", None), getattr(cause, "sqlstate", None)
    return sqlite_code in _SQLITE_DISK_FULL or postgresql_code == _POSTGRESQL_DISK_FULL
