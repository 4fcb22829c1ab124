"""Data that a release stored opens, whole, in this one."""

import gzip
import json
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import psycopg
import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from clearing import verify
from freqclear.db.database import Database, DatabaseError
from freqclear.db.maintenance import migrate
from freqclear.db.schema import metadata
from freqclear.market.audit import audit_database
from tests.clearing.markets import demands, generator, market, response
from tests.harness.clients import Client, ok, own, refused
from tests.harness.pages import Shown, browsing
from tests.harness.processes import Api

FOLDER = Path(__file__).parent
RELEASES = [path.name[len("sqlite-") : -len(".json.gz")] for path in FOLDER.glob("sqlite-*")]


def holds(new, old):
    """A later release may add fields."""
    if isinstance(old, dict):
        return all(name in new and holds(new[name], value) for name, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def check_history(operator, release):
    """Every page of it reads, with the earlier values and the people that it did not store."""
    browser, path, rows = browsing(operator), "/history", []
    while path:
        page = Shown(browser, path)
        rows, path = rows + page.table("History"), page.link("Next page")
    assert any("Price (per MW/h): from 4 to 3" in what for what, *_ in rows)
    excluders = [who for what, _, who, *_ in rows if what.startswith("Excluded from")]
    assert len(excluders) == (release != "0.1.0")
    assert all(re.fullmatch(r"desk-\w+ for the operator", who) for who in excluders)


def check_charges(operator):
    """It stored none. Its results get them as they are read, and `verify` finds nothing new."""
    charged = {row["auction"] for row in operator.items("/v1/charges") if row["amount"]}
    assert charged
    for auction in charged:
        for clearing in operator.items(f"/v1/auctions/{auction}/clearings"):
            path = f"/v1/clearings/{clearing['id']}"
            if result := ok(operator.get(path))["result"]:
                sealed = ok(operator.get(f"{path}/market"))
                as_stored = {name: part for name, part in result.items() if name != "charges"}
                assert result["charges"]
                assert verify(sealed, result) == verify(sealed, as_stored)


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_a_released_database_gives_the_same_replies(release, database_kind, database_url, tmp_path):
    stored = json.loads(
        gzip.decompress((FOLDER / f"{database_kind}-{release}.json.gz").read_bytes())
    )
    if database_kind == "sqlite":
        with closing(sqlite3.connect(database_url.removeprefix("sqlite:///"))) as connection:
            connection.executescript(stored["sql"])
    else:
        with psycopg.connect(database_url) as connection:
            connection.execute(stored["sql"])

    with Api(tmp_path, database_url=database_url) as api:
        operator, auction = Client(api.ready().url), stored["open_auction"]
        for path, reply in stored["replies"].items():
            assert holds(ok(operator.get(path)), reply), path
        check_charges(operator)
        provider, database = Client(api.url, stored["provider_key"]), Database(database_url)
        assert provider.ids(auction) == ["r"]
        assert audit_database(database).findings == []
        check_history(operator, release)
        # It has 2,000 MW on offer, and is qualified for 5,000.
        refused(provider.post(f"{auction}/offers", json=own(response("s", 3001, 9))), 422, "5,001")
        ok(provider.post(f"{auction}/offers", json=own(response("s", 3000, 9))))
        assert operator.clear(auction)["result"]["cost"] == 2 * 1000 * 3
        # It keeps what it could do, also once its qualification has been read and sent back.
        me, energy = ok(provider.get("/v1/me")), operator.auction(market(periods=demands(9)))
        ok(provider.post(f"{energy}/offers", json=own(generator("g", 9, 1, must_run=True))))
        ok(operator.put(f"/v1/providers/{me['provider']}/qualification", json=me["qualification"]))
        ok(provider.post(f"{energy}/offers", json=own(generator("a", 9, 1, aggregate=True))))
        assert audit_database(database).findings == []

    with database.writing() as connection:
        connection.exec_driver_sql("DELETE FROM result_rows WHERE part = 'commitment'")
    damaged = [
        path for path, rows in stored["replies"].items() if "commitment" in path and rows["items"]
    ]
    findings = audit_database(database).findings
    assert len(findings) == len(damaged) > 0
    assert all("missing or added row" in finding for finding in findings)
    database.engine.dispose()


def test_the_migrations_give_the_schema_and_refuse_a_later_one(database_url):
    database = Database(database_url)
    migrate(database)
    with database.writing() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(DatabaseError, match="later release"):
        migrate(database)
    database.engine.dispose()
