"""What an exception means for a piece of work, and what its user may be told."""

import errno
import sqlite3

from sqlalchemy.exc import DBAPIError, InterfaceError, OperationalError, SQLAlchemyError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from vopkit.errors import VopkitError
from vopkit.store.files import StorageError

# What says that the machines around a worker are in trouble, not the work.
OUTAGES = (SQLAlchemyError, StorageError, OSError)


def setback(error: BaseException | None) -> str | None:
    """The cause, if it is one that may pass. Libraries wrap such errors in their own, so all of the chain counts."""
    while error is not None:
        if _is_full_disk(error.orig if isinstance(error, DBAPIError) else error):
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


def _is_full_disk(error: BaseException | None) -> bool:
    if isinstance(error, sqlite3.OperationalError):
        return getattr(error, "sqlite_errorcode", None) in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE)
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
