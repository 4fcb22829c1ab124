"""What is due while no API process runs, and what the front page and the metrics then say."""

import re
from datetime import UTC, datetime, timedelta

from freqclear.access.callers import OPERATOR
from freqclear.actions import auctions, schedules
from freqclear.schedules import alerts
from freqclear.settings import Settings
from freqclear.store import database as store
from freqclear.store.database import Database
from freqclear.store.migrate import migrate
from tests.clearing.markets import market, response
from tests.harness.clients import Client, ok
from tests.harness.processes import Api, until
from tests.service.timetables import plan


def counted(client):
    found = re.findall(r'freqclear_alerts\{kind="(\w+)"} (\d+)', client.get("/metrics").text)
    return {kind: int(count) for kind, count in found if count != "0"}


def test_failed_and_late_clearings_are_shown(database_url, tmp_path, monkeypatch):
    database, settings, now = Database(database_url), Settings(), datetime.now(UTC)
    migrate(database)
    book = market() | {"clear_at_gate": True}
    hour_ago = {"gate_closure": now - timedelta(hours=1)}
    documents = [
        book | hour_ago | {"name": "Slow"},
        book | hour_ago | {"name": "Broken", "rules": {"time_limit_s": 0.001}},
        book | hour_ago | {"name": "By hand", "clear_at_gate": False},
        book | {"name": "To come", "gate_closure": now + timedelta(hours=1)},
    ]
    with monkeypatch.context() as patch, database.writing() as connection:
        patch.setattr(store, "clock", lambda: now - timedelta(hours=2))
        for document in documents:
            document["offers"] = [response("r", 2000, 3)]
            auctions.create(connection, OPERATOR, settings, *auctions.read_new(document, settings))
        schedules.create(connection, OPERATOR, settings, plan(clear_at_gate=False))
    with database.reading() as connection:
        before = alerts.counts(connection, settings)
    database.engine.dispose()
    assert before == {
        "held": 0,
        "failed": 0,
        "late": 2,
        "not_opened": 1,
        "shortfall": 0,
        "cleared_late": 0,
    }

    with Api(tmp_path, database_url=database_url, overrun_grace_s=0.001, wrapper=()) as api:
        operator = Client(api.ready().url)
        until(lambda: counted(operator) == {"failed": 1, "cleared_late": 1}, "both clearings")
        public = Client(api.url, key=None).get("/").text
        assert re.search(r"Broken</strong></a>: Its clearing failed", public)
        assert re.search(r"Slow</strong></a>: Its result was published late", public)
        assert "overran" not in public
        assert "overran" in Client(api.url, key=None).signed_in(operator.key).get("/").text

        (broken,) = [x["id"] for x in operator.items("/v1/auctions") if x["name"] == "Broken"]
        assert len(operator.items(f"/v1/auctions/{broken}/clearings")) == 1
        ok(operator.post(f"/v1/auctions/{broken}/cancellation"))
        assert counted(operator) == {"cleared_late": 1}
