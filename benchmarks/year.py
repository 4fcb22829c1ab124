"""Whether daily work slows down as a year of auctions piles up in the database.

One day is cleared, and its rows are copied to each other day with new ids and dates. The copies
take the room that real days would, though their hashes would not pass an audit.
"""

import random
import secrets
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, date, datetime, timedelta
from http.client import HTTPConnection
from json import dumps
from statistics import median
from time import perf_counter
from typing import Any

import sqlalchemy as sa

from benchmarks.measuring import FREQCLEAR, print_header, print_row
from benchmarks.service import KEY, OFFER, call, serving
from freqclear.db import schema
from freqclear.db.database import Database, new_id

OFFERS, PROVIDERS, ROUNDS = 2_000, 20, 30
DAY = timedelta(days=1)
TODAY = datetime.now(UTC).date()
MONTH_START = TODAY - 29 * DAY

# In the order that their foreign keys allow.
_TABLES = (
    *(schema.auctions, schema.offers, schema.usage, schema.clearings, schema.inputs),
    *(schema.result_rows, schema.cleared_periods, schema.events, schema.chains),
)


def measure(urls: Sequence[str] = ()) -> None:
    """On SQLite, or else on these two empty databases."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        urls = urls or [f"sqlite:///{folder}/{name}.db" for name in ("month", "year")]
        month, year = (
            stack.enter_context(_stored(url, days))
            for url, days in zip(urls, (30, 365), strict=True)
        )
        # The two take turns, so that a busy machine slows both alike.
        times_ms = defaultdict(list)
        for _ in range(ROUNDS):
            for name in month:
                times_ms[name].append([_timed_ms(jobs[name]) for jobs in (month, year)])
    print_header("median, with days of 2,000 offers", "30 stored", "365 stored", "ratio")
    for name, pairs in times_ms.items():
        short_ms, long_ms = map(median, zip(*pairs, strict=True))
        print_row([name, f"{short_ms:.1f} ms", f"{long_ms:.1f} ms", f"{long_ms / short_ms:.2f}"])


@contextmanager
def _stored(url: str, days: int) -> Iterator[dict[str, Callable[[], None]]]:
    """The jobs to time, on a service with this many days up to today, and tomorrow open."""
    first = TODAY - (days - 1) * DAY
    with serving(FREQCLEAR, "serve", database_url=url) as (port, _):
        qualified = {"name": "co-0", "qualification": {"max_mw": 100_000}}
        trader = call(port, "/v1/providers", qualified)["api_key"]
        auction = call(port, "/v1/auctions", _market(first))["id"]
        clearing = call(
            port, f"/v1/auctions/{auction}/clearings?wait=600&include_result=false", b""
        )
        assert clearing["state"] == "done", clearing
        _copy(Database(url), auction, clearing["id"], first, days)
        tomorrow = call(port, "/v1/auctions", _market(TODAY + DAY))["id"]

        def get(path: str, key: str | None = None) -> Callable[[], None]:
            return lambda: _request(port, path, key)

        def submit() -> None:
            offer = OFFER | {"id": secrets.token_hex(4), "periods": ["p1"]}
            _request(port, f"/v1/auctions/{tomorrow}/offers", trader, dumps(offer))

        month = f"from={MONTH_START}&to={TODAY + DAY}"
        assert len(call(port, f"/v1/prices?{month}&limit=10000")["items"]) == 30 * 48
        yield {
            "the front page": get("/"),
            "a month of prices, from the API": get(f"/v1/prices?{month}&limit=10000"),
            "a month of prices, in the console": get(f"/prices?first={MONTH_START}&last={TODAY}"),
            "a provider's statement for a month": get(f"/v1/statement?{month}", trader),
            "a submission": submit,
        }


def _market(day: date) -> dict[str, Any]:
    draw = random.Random(1)
    speeds = [(0.5, 0.5), (0.5, 1.5), (0, 10)]
    offers = [
        OFFER
        | {
            "id": f"offer-{number}",
            "provider": f"co-{number % PROVIDERS}",
            "periods": [f"p{number % 48 + 1}"],
            "max_mw": draw.randint(40, 160),
            "price": round(draw.uniform(1, 20), 2),
        }
        | dict(zip(("delay_s", "delivery_time_s"), draw.choice(speeds), strict=True))
        for number in range(OFFERS)
    ]
    forecast = {"losses_mw": {"nuclear": 1800}, "inertia_mws": 150_000}
    return {
        "name": f"Response {day}",
        "currency": "GBP",
        "grid": {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 1, "max_deviation_hz": 0.8},
        "periods": {"date": str(day), "time_zone": "UTC"} | forecast,
        "offers": offers,
    }


def _copy(database: Database, auction: str, clearing: str, first: date, days: int) -> None:
    with database.writing() as connection:
        # The rows are copied from a table of their own, as the real one soon holds the copies too.
        for table in _TABLES:
            has_auction = "WHERE auction <> ''" if table in (schema.events, schema.chains) else ""
            connection.exec_driver_sql(
                f"CREATE TEMPORARY TABLE first_{table} AS SELECT * FROM {table} {has_auction}"
            )
        for later in range(1, days):
            day = first + later * DAY
            # A day's last period ends on the next date, so that is replaced first.
            names = {auction: new_id(), clearing: new_id(), first + DAY: day + DAY, first: day}
            for table in _TABLES:
                columns = [each for each in table.columns if each.name != "number"]
                copies = sa.select(*(_moved(each, names, later * DAY) for each in columns))
                copies = copies.select_from(sa.table(f"first_{table}"))
                connection.execute(table.insert().from_select(columns, copies))
    database.engine.dispose()


def _moved(column: sa.Column[Any], names: dict[Any, Any], by: timedelta) -> sa.ColumnElement[Any]:
    value: sa.ColumnElement[Any] = sa.column(column.name)
    if column.name.endswith("start_us"):
        return value + sa.literal(by // timedelta(microseconds=1), sa.BigInteger)
    if column is schema.cleared_periods.c.date:
        return sa.literal(max(x for x in names.values() if isinstance(x, date)) - DAY, sa.Date)
    if column.name in ("id", "auction", "clearing", "terms", "document"):
        for old, new in names.items():
            value = sa.func.replace(value, str(old), str(new))
    return value


def _request(port: int, path: str, key: str | None, body: str | None = None) -> None:
    headers = {"Authorization": f"Bearer {key or KEY}", "Idempotency-Key": secrets.token_hex()}
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("POST" if body else "GET", path, body, headers)
        reply = connection.getresponse()
        content = reply.read()
    assert reply.status < 300, content


def _timed_ms(job: Callable[[], None]) -> float:
    started = perf_counter()
    job()
    return 1000 * (perf_counter() - started)
