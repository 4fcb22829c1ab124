"""Alembic's entry point, for `freqclear migrate` and for the `alembic` command."""

from alembic import context
from sqlalchemy import Connection

from freqclear.db.database import Database
from freqclear.db.schema import metadata
from freqclear.settings import Settings


def run(connection: Connection) -> None:
    context.configure(connection=connection, target_metadata=metadata, render_as_batch=True)
    context.run_migrations()


if given := context.config.attributes.get("connection"):
    run(given)
else:
    with Database(Settings().database_url.get_secret_value()).writing() as own:
        run(own)
