"""A prepared statement stores, reads and fails as SQLAlchemy's own execution does."""

from datetime import UTC, datetime

import pytest
import sqlalchemy as sa

from freqclear.db.database import Database, insert_many
from freqclear.db.prepared import Prepared
from freqclear.db.schema import Time

TABLE = sa.Table(
    "things",
    sa.MetaData(),
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("at", Time),
    sa.Column("counts", sa.JSON),
    sa.Column("is_new", sa.Boolean),
)
FIND = Prepared(TABLE.select().filter_by(id=sa.bindparam("id")))
UPDATE = Prepared(TABLE.update().filter_by(id=sa.bindparam("of_id")))
FULL = {"at": datetime.fromisoformat("2030-06-01T01:00+01:00"), "counts": {"é": 1}, "is_new": True}
EMPTY = dict.fromkeys(FULL)


@pytest.fixture
def connection(database_url):
    database = Database(database_url)
    with database.reading() as connection:
        TABLE.create(connection)
        yield connection
    database.engine.dispose()


def test_values_pass_between_both_ways_of_running_a_statement(connection):
    connection.execute(TABLE.insert(), {"id": "usual"} | FULL)
    insert_many(connection, TABLE, [{"id": "':id"} | FULL, {"id": "empty"} | EMPTY])
    full = datetime(2030, 6, 1, tzinfo=UTC), {"é": 1}, True
    expected = {"usual": full, "':id": full, "empty": (None, None, None)}
    assert {row.id: row[1:] for row in connection.execute(TABLE.select())} == expected
    assert {id: FIND.first(connection, id=id)[1:] for id in expected} == expected
    assert FIND.first(connection, id="other") is None


def test_an_update_sets_the_columns_that_it_is_given_and_counts_its_rows(connection):
    insert_many(connection, TABLE, [{"id": "a"} | FULL])
    assert UPDATE.change(connection, {"of_id": "a", "is_new": False}) == 1
    assert UPDATE.change(connection, {"of_id": "a", "counts": {}}) == 1
    assert UPDATE.change(connection, {"of_id": "b", "is_new": True}) == 0
    assert FIND.first(connection, id="a")[1:] == (FULL["at"], {}, False)


def test_a_failure_is_sqlalchemys_and_quotes_no_value(connection):
    with pytest.raises(sa.exc.IntegrityError) as failure:
        insert_many(connection, TABLE, [{"id": "a", "counts": {"sealed": 1}}] * 2)
    assert "sealed" not in str(failure.value)
