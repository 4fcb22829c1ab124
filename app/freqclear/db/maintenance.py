"""Migrating a database to this release's schema, and backing it up."""

import errno
import os
from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy.exc import DBAPIError

from freqclear.db.database import Database, DatabaseError
from freqclear.db.failures import DatabaseFailure
from freqclear.db.schema import auctions
from freqclear.files.saving import atomic_write

_ADVISORY_LOCK = 0x66726571
_PACKAGE = Path(__file__).resolve().parents[1]


def migrate(database: Database) -> None:
    """Upgrade the schema, in one transaction and one process at a time."""
    config = Config()
    config.set_main_option("script_location", str(_migrations_folder()).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    with database.writing() as connection:
        if not database.is_sqlite:
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_ADVISORY_LOCK)))
        revision = MigrationContext.configure(connection).get_current_revision()
        if revision is not None and revision not in known:
            raise DatabaseError(f"its schema, {revision}, is from a later release of freqclear")
        config.attributes["connection"] = connection
        command.upgrade(config, "head")


def _migrations_folder() -> Path:
    """Find the scripts, which are inside the package in a wheel, and beside `app` in a checkout."""
    shipped = _PACKAGE / "migrations"
    return shipped if shipped.is_dir() else _PACKAGE.parents[1] / "migrations"


def back_up(database: Database, file: Path) -> None:
    """Write a consistent copy of a SQLite database. A plain copy would miss the write-ahead log."""
    if not database.is_sqlite:
        raise DatabaseError("it is PostgreSQL, so back it up with pg_dump --format=custom")
    with database.reading() as connection:
        if not sa.inspect(connection).has_table(auctions.name):
            raise DatabaseError(f"{database.url.database} holds no freqclear data")
        if os.path.lexists(file):
            raise DatabaseError(f"cannot create {file}: {os.strerror(errno.EEXIST)}")
        try:
            with atomic_write(file) as draft:  # Half a copy must not pass for a back-up.
                draft.chmod(0o600)
                connection.exec_driver_sql("VACUUM INTO ?", (str(draft),))
        except OSError as error:
            raise DatabaseError(f"cannot create {file}: {error.strerror}") from None
        except DBAPIError as error:
            if DatabaseFailure.of(error) is DatabaseFailure.DISK_FULL:
                raise DatabaseError(f"cannot write {file}: its disk is full") from None
            raise
