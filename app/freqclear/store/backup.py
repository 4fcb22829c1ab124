"""A consistent copy of a SQLite database. A plain copy would miss its write-ahead log."""

import errno
import os
from pathlib import Path

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError

from freqclear.files.saving import drafting
from freqclear.store.database import Database, DatabaseError
from freqclear.store.outages import Outage
from freqclear.store.schema import auctions


def back_up(database: Database, file: Path) -> None:
    if not database.is_sqlite:
        raise DatabaseError("it is PostgreSQL, so back it up with pg_dump --format=custom")
    with database.reading() as connection:
        if not sa.inspect(connection).has_table(auctions.name):
            raise DatabaseError(f"{database.url.database} holds no freqclear data")
        if os.path.lexists(file):
            raise DatabaseError(f"cannot create {file}: {os.strerror(errno.EEXIST)}")
        try:
            with drafting(file) as draft:  # Half a copy must not pass for a back-up.
                draft.chmod(0o600)
                connection.exec_driver_sql("VACUUM INTO ?", (str(draft),))
        except OSError as error:
            raise DatabaseError(f"cannot create {file}: {error.strerror}") from None
        except DBAPIError as error:
            if Outage.of(error) is Outage.DISK_FULL:
                raise DatabaseError(f"cannot write {file}: its disk is full") from None
            raise
