"""Brings a database to this release's schema."""

from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from freqclear.store.database import Database, DatabaseError

_ADVISORY_LOCK = 0x66726571
_PACKAGE = Path(__file__).resolve().parents[1]


def migrate(database: Database) -> None:
    """In one transaction, and one process at a time."""
    config = Config()
    config.set_main_option("script_location", str(_scripts()).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    with database.writing() as connection:
        if not database.is_sqlite:
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_ADVISORY_LOCK)))
        revision = MigrationContext.configure(connection).get_current_revision()
        if revision is not None and revision not in known:
            raise DatabaseError(f"its schema, {revision}, is from a later release of freqclear")
        config.attributes["connection"] = connection
        command.upgrade(config, "head")


def _scripts() -> Path:
    """The wheel has them inside this package, and a checkout has them beside `app`."""
    shipped = _PACKAGE / "migrations"
    return shipped if shipped.is_dir() else _PACKAGE.parents[1] / "migrations"
