"""Whether the database could take an offer now."""

import sqlalchemy as sa

from freqclear.store.database import Database
from freqclear.store.schema import operator_keys


def require_ready(database: Database) -> None:
    """Raises one of `OUTAGES` if not. It changes nothing, and waits for no writer."""
    with database.reading() as connection:
        # PostgreSQL refuses FOR UPDATE where it is read-only, even of no rows.
        connection.execute(sa.select(operator_keys.c.number).where(sa.false()).with_for_update())
