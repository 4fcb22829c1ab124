"""Values come back from either database as they went in, and no failure quotes one."""

from datetime import UTC, datetime

import pytest
import sqlalchemy as sa

from freqclear.db.database import Database, insert_many
from freqclear.db.schema import Time

TABLE = sa.Table(
    "things",
    sa.MetaData(),
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("at", Time),
    sa.Column("counts", sa.JSON),
    sa.Column("is_new", sa.Boolean),
)
FULL = {"at": datetime.fromisoformat("2030-06-01T01:00+01:00"), "counts": {"é": 1}, "is_new": True}
EMPTY = dict.fromkeys(FULL)


@pytest.fixture
def connection(database_url):
    database = Database(database_url)
    with database.reading() as connection:
        TABLE.create(connection)
        yield connection
    database.engine.dispose()


def test_values_are_read_back_as_they_were_inserted(connection):
    connection.execute(TABLE.insert(), {"id": "usual"} | FULL)
    insert_many(connection, TABLE, [{"id": "':id"} | FULL, {"id": "empty"} | EMPTY])
    full = datetime(2030, 6, 1, tzinfo=UTC), {"é": 1}, True
    expected = {"usual": full, "':id": full, "empty": (None, None, None)}
    assert {row.id: row[1:] for row in connection.execute(TABLE.select())} == expected


def test_a_failure_is_sqlalchemys_and_quotes_no_value(connection):
    with pytest.raises(sa.exc.IntegrityError) as failure:
        insert_many(connection, TABLE, [{"id": "a", "counts": {"sealed": 1}}] * 2)
    assert "sealed" not in str(failure.value)
