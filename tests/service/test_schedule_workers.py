"""A schedule as it runs in production: PostgreSQL, Redis, three API processes and two workers."""

from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import partial

import pytest
import sqlalchemy as sa

from freqclear.db.database import Database
from freqclear.market import auctions, schedules
from freqclear.market.audit import audit_database
from tests.clearing.markets import response
from tests.harness.clients import Client, ok, own
from tests.harness.clock import Clock
from tests.harness.pages import Shown, browsing
from tests.harness.processes import Api, Process, run, until
from tests.harness.servers import Redis, new_database
from tests.service.timetables import day, plan, schedule

APIS = 3
_WAITING = sa.text(
    "SELECT count(*) FROM pg_stat_activity"
    " WHERE datname = current_database() AND wait_event_type = 'Lock'"
)


@contextmanager
def all_at_once(database, lock):
    """Holds a lock until every API process waits for it, so that they surely race."""

    def all_wait():
        with database.reading() as connection:
            return connection.scalar(_WAITING) >= APIS

    with database.writing() as connection:
        lock(connection)
        yield
        until(all_wait, "every process to reach the lock", timeout_s=60)


@pytest.mark.slow
def test_each_day_is_opened_once_and_cleared_once(tmp_path):
    clock = Clock(tmp_path / "ahead_s").set("2031-01-10T12:00Z")
    with ExitStack() as stack:
        enter = stack.enter_context
        url, broker = enter(new_database("postgresql", tmp_path)), enter(Redis())
        settings = {"database_url": url, "broker_url": broker.url}
        assert run("migrate", **settings).returncode == 0
        apis = [enter(Api(tmp_path, wrapper=clock.wrapper, **settings)) for _ in range(APIS)]
        operator, *_ = (Client(each.ready().url) for each in apis)
        database = Database(url)
        stack.callback(database.engine.dispose)
        dates = [f"2031-01-{number}" for number in range(13, 19)]
        document = plan({"length_minutes": 720}, first_date=dates[0], last_date=dates[-1])
        path, seller = schedule(operator, document), operator.provider()
        ok(seller.put(f"{path}/offers", json=[own(response("r", 2000, 3, 1))]))

        with all_at_once(
            database, partial(schedules.find_schedule, schedule_id=path[-16:], lock=True)
        ):
            clock.set("2031-01-11T00:00Z")
        first = day(operator, path, dates[0])
        with all_at_once(database, partial(auctions.lock_auction, auction_id=first[-16:])):
            clock.set("2031-01-12T14:00Z")

        # With no worker yet, the day is late, and the front page says why.
        until(lambda: operator.items(f"{first}/clearings"), "a clearing")
        clock.set("2031-01-12T14:16Z")
        page = Shown(browsing(operator), "/")
        assert "Its clearing has waited for a solver since 12 Jan 2031, 14:00" in page.text
        assert page.red_badges == ["closed, late"]
        workers = [
            enter(Process(tmp_path, "worker", wrapper=clock.wrapper, **settings)) for _ in range(2)
        ]
        day(operator, path, dates[0], "cleared")

        # As after an outage, every process finds several days to open and to clear.
        clock.set("2031-01-17T14:00Z")
        cleared = [day(operator, path, date, "cleared") for date in dates]

        assert len(operator.items("/v1/auctions")) == len(dates)
        opened = operator.items("/v1/history", action="day_opened")
        assert [each["document"]["date"] for each in opened] == dates
        for auction in cleared:
            (clearing,) = operator.items(f"{auction}/clearings")
            assert (clearing["state"], clearing["attempts"]) == ("done", 1)
            events = operator.items("/v1/history", auction=auction[-16:])
            once = "auction_created", "offer_submitted", "clearing_started", "clearing_done"
            assert Counter(each["action"] for each in events) == Counter(once)
        assert ok(seller.get("/v1/statement"))["total"] == f"{len(dates) * 1000 * 3 * 24}.00"

        def attempts(processes):
            return sum(x["event"] == "attempt started" for each in processes for x in each.events())

        assert (attempts(workers), attempts(apis)) == (len(dates), 0)
        # A race that only a unique index had stopped would be logged as an error.
        assert [x for each in apis for x in each.events() if x["level"] == "error"] == []
        assert audit_database(database).findings == []
