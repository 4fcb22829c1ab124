"""Database failures that are no fault of the request, which may succeed later."""

import shutil
import sqlite3
from enum import Enum
from pathlib import Path

import psycopg
from sqlalchemy import exc

DATABASE_FAILURES = (exc.OperationalError, exc.InterfaceError, exc.TimeoutError)
"""The errors that SQLAlchemy raises for such a failure. `DatabaseFailure.of` says which it is."""
LOCK_TIMEOUT_S = 30

# SQLite grows its files by 32 KiB at most, so with more room than this a failure has another cause.
_NO_ROOM_BYTES = 2**20
_PRIMARY_CODE = 0xFF


class DatabaseFailure(Enum):
    """The kinds of failure, each with its cause in words."""

    SILENT = "the database does not answer"
    LOCKED = f"another transaction has held a lock in the database for {LOCK_TIMEOUT_S} s"
    DISK_FULL = "the database's disk is full"
    DISK_FAILED = "the database cannot use its disk, which may be full or over a quota"
    READ_ONLY = "the database is read-only"

    @property
    def is_of_disk(self) -> bool:
        return self in (DatabaseFailure.DISK_FULL, DatabaseFailure.DISK_FAILED)

    @classmethod
    def of(cls, error: BaseException) -> "DatabaseFailure":
        """Classify such an error. Unlike the error's own text, this never quotes an offer."""
        if isinstance(error, exc.TimeoutError):
            return cls.LOCKED
        match error.orig if isinstance(error, exc.DBAPIError) else None:
            case psycopg.Error(sqlstate=str(state)):
                return _POSTGRESQL_STATES.get(state, cls.SILENT)
            case psycopg.Error() as refusal if "No space left on device" in str(refusal):
                return cls.DISK_FULL  # A refused connection has only its text.
            case sqlite3.Error(sqlite_errorcode=int(code)):
                return _SQLITE_CODES.get(code & _PRIMARY_CODE, cls.SILENT)
        return cls.SILENT


_POSTGRESQL_STATES: dict[str | None, DatabaseFailure] = {
    psycopg.errors.DiskFull.sqlstate: DatabaseFailure.DISK_FULL,
    psycopg.errors.IoError.sqlstate: DatabaseFailure.DISK_FAILED,
    psycopg.errors.LockNotAvailable.sqlstate: DatabaseFailure.LOCKED,
    psycopg.errors.ReadOnlySqlTransaction.sqlstate: DatabaseFailure.READ_ONLY,
}
_SQLITE_CODES = {
    sqlite3.SQLITE_FULL: DatabaseFailure.DISK_FULL,
    sqlite3.SQLITE_IOERR: DatabaseFailure.DISK_FAILED,
    sqlite3.SQLITE_CANTOPEN: DatabaseFailure.DISK_FAILED,
    sqlite3.SQLITE_BUSY: DatabaseFailure.LOCKED,
    sqlite3.SQLITE_READONLY: DatabaseFailure.READ_ONLY,
}


def is_busy(error: BaseException) -> bool:
    """Whether the error is only a wait for a lock that timed out, in a healthy database."""
    is_failure = isinstance(error, DATABASE_FAILURES)
    return is_failure and DatabaseFailure.of(error) is DatabaseFailure.LOCKED


def relabel_full_disk(error: BaseException, file: Path) -> None:
    """Mark SQLite's I/O error as a full disk if it is one, as when its log's index cannot grow."""
    if not isinstance(error, sqlite3.OperationalError) or not file.parent.is_dir():
        return
    failure = _SQLITE_CODES.get(error.sqlite_errorcode & _PRIMARY_CODE)
    if (
        failure is DatabaseFailure.DISK_FAILED
        and shutil.disk_usage(file.parent).free < _NO_ROOM_BYTES
    ):
        error.sqlite_errorcode, error.args = sqlite3.SQLITE_FULL, ("database or disk is full",)
