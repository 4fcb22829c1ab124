"""A published result is corrected, twice, and a third correction fails."""

import csv
import gzip
import io
import json
import sqlite3
from contextlib import closing
from decimal import Decimal
from types import SimpleNamespace

import psycopg
import pytest

from freqclear.db.database import Database
from freqclear.market import audit
from tests.clearing.markets import market, period, response
from tests.harness.clients import Client, ok, own, refused
from tests.harness.processes import Api
from tests.harness.servers import new_database
from tests.released.test_databases import FOLDER as RELEASED

REASON, PRIVATE = "An offer came from a site that was offline.", "Your meter shows no connection."
JANUARY = {"from": "2027-01-01", "to": "2027-02-01"}


@pytest.fixture(scope="module")
def story(database_kind, tmp_path_factory):
    """Two hours that each need 1,000 MW, from 400 at 2, 900 at 5 and 900 at 8.

    | result                    | cheap     | middle              | dear    |
    | first                     | 800 x 5   | 1,200 x 5           | nothing |
    | without the cheap offer   | nothing   | 1,800 x 8           | 200 x 8 |
    | with it, and p2 at 300 MW | 2,000 + 600 | 600 x 5, in p1 only | nothing |
    """
    folder = tmp_path_factory.mktemp("corrections")
    with (
        new_database(database_kind, folder) as url,
        Api(folder, database_url=url, overrun_grace_s=0.01) as api,
    ):
        operator = Client(api.ready().url)
        auction = operator.auction(market(periods=[period(1), period(2)]), currency="GBP")
        cheap, middle, dear = (operator.provider() for _ in range(3))
        for provider, max_mw, price in ((cheap, 400, 2), (middle, 900, 5), (dear, 900, 8)):
            ok(provider.post(f"{auction}/offers", json=own(response("r", max_mw, price, 1))))
        told = SimpleNamespace(operator=operator, auction=auction, path=f"{auction}/corrections")
        told.cheap, told.middle, told.dear, told.database = cheap, middle, dear, Database(url)
        told.api, told.too_early = api, operator.post(told.path, json={"reason": REASON})
        told.first = operator.clear(auction)
        told.first_page = ok(operator.get(f"{auction}/awards?limit=3"))

        wanted = {"reason": REASON, "exclude": [{"provider": cheap.name, "reason": PRIVATE}]}
        with api.holding_solvers():
            queued = ok(operator.post(told.path, json=wanted))
            excluded = cheap.items(f"{auction}/exclusions")
            told.meanwhile = ok(cheap.get(f"{auction}/statement")), excluded
            told.rival = operator.post(told.path, json=wanted | {"reason": "Another."})
            assert ok(operator.post(told.path, json=wanted))["id"] == queued["id"]
        told.second = ok(operator.get(f"/v1/clearings/{queued['id']}?wait=100"))
        told.exclusions = cheap.items(f"{auction}/exclusions")

        wanted = {
            "reason": "The site was online, and the loss was overstated.",
            "reinstate": [{"provider": cheap.name}],
            "periods": [{"id": "p2", "losses_mw": {"unit": 300}}],
        }
        retry = {
            "url": f"{told.path}?wait=100",
            "json": wanted,
            "headers": {"Idempotency-Key": "k"},
        }
        told.third, told.retried = ok(operator.post(**retry)), ok(operator.post(**retry))
        yield told
        told.database.engine.dispose()


def totals(story, route="statement", **params):
    providers = story.cheap, story.middle, story.dear
    return [ok(each.get(f"{story.auction}/{route}", params=params))["total"] for each in providers]


def test_the_last_result_is_published_and_the_earlier_ones_are_kept(story):
    assert totals(story) == ["2600.00", "3000.00", "0.00"]
    assert totals(story, clearing=story.second["id"]) == ["0.00", "14400.00", "1600.00"]
    assert totals(story, clearing=story.first["id"]) == ["4000.00", "6000.00", "0.00"]
    kept = ok(story.operator.get(f"/v1/clearings/{story.first['id']}"))
    assert kept == story.first | {"replaced_by": story.second["id"]}
    assert story.operator.clear(story.auction) == story.third == story.retried
    assert ok(story.dear.get(story.auction))["periods"][1]["losses_mw"] == {"unit": 300}


def test_the_earlier_result_stands_until_the_new_one_is_done(story):
    statement, exclusions = story.meanwhile
    assert (statement["total"], statement["corrections"], exclusions) == ("4000.00", [], [])
    assert [each["reason"] for each in story.exclusions] == [PRIVATE]
    refused(story.rival, 409, story.second["id"])


def test_a_reader_who_began_before_a_correction_ends_on_the_same_result(story):
    rest = ok(story.operator.get(story.first_page["next"]))["items"]
    assert story.first_page["items"] + rest == story.first["result"]["awards"]


def test_a_statement_shows_what_each_correction_changed(story):
    first, second = ok(story.middle.get(f"{story.auction}/statement"))["corrections"]
    assert (first["reason"], first["replaces"]) == (REASON, story.first["id"])
    figures = [
        [each[x] for x in ("earlier_total", "total", "difference")] for each in (first, second)
    ]
    assert figures == [["6000.00", "14400.00", "8400.00"], ["14400.00", "3000.00", "-11400.00"]]
    fields = "period", "earlier_volume", "earlier_price", "volume", "price", "difference"
    assert [[line[name] for name in fields] for line in second["lines"]] == [
        ["p1", 900, 8, 600, 5, "-4200.00"],
        ["p2", 900, 8, 0, None, "-7200.00"],
    ]


def test_files_show_the_difference_from_the_first_result(story):
    def rows(client, route, *columns):
        text = client.get(f"{story.auction}/{route}?format=csv").text
        return sorted([row[x] for x in columns] for row in csv.DictReader(io.StringIO(text)))

    assert rows(story.middle, "statement", "period", "amount", "earlier_amount", "difference") == [
        ["p1", "3000.00", "3000.00", "0.00"],
        ["p2", "0.00", "3000.00", "-3000.00"],
    ]
    assert rows(story.operator, "settlement", "total", "earlier_total", "difference") == [
        ["2600.00", "4000.00", "-1400.00"],
        ["3000.00", "6000.00", "-3000.00"],
    ]


def test_spans_follow_the_corrections(story):
    prices = story.dear.items("/v1/prices", **JANUARY)
    assert [(row["response"][0]["price"], row["corrected_at"]) for row in prices] == [
        (5, story.third["finished_at"]),
        (2, story.third["finished_at"]),
    ]
    month = ok(story.operator.get("/v1/settlement", params=JANUARY))
    assert (month["total"], [each["difference"] for each in month["corrections"]]) == (
        "5600.00",
        ["6000.00", "-10400.00"],
    )
    # The dear provider was paid only in between, and still sees why.
    second_hour = ok(
        story.dear.get("/v1/statement", params=JANUARY | {"from": "2027-01-11T01:00Z"})
    )
    assert [each["difference"] for each in second_hour["corrections"]] == ["800.00", "-800.00"]


@pytest.mark.slow
def test_a_result_of_the_first_release_is_in_spans_and_can_be_corrected(
    database_kind, database_url, tmp_path
):
    recorded = json.loads(
        gzip.decompress((RELEASED / f"{database_kind}-0.1.0.json.gz").read_bytes())
    )
    if database_kind == "sqlite":
        with closing(sqlite3.connect(database_url.removeprefix("sqlite:///"))) as connection:
            connection.executescript(recorded["sql"])
    else:
        with psycopg.connect(database_url) as connection:
            connection.execute(recorded["sql"])
    paid = {path: reply for path, reply in recorded["replies"].items() if "settlement" in path}
    with Api(tmp_path, database_url=database_url) as api:
        operator = Client(api.ready().url)
        for path in paid:
            auction = path.removesuffix("/settlement")
            times = {x["id"]: (x["start"], x["end"]) for x in ok(operator.get(auction))["periods"]}
            parts = "awards", "prices", "security", "commitment"
            rows = [row for part in parts for row in operator.items(f"{auction}/{part}")]
            assert {row["period"]: (row["start"], row["end"]) for row in rows} == times
        total = Decimal(ok(operator.get("/v1/settlement"))["total"])
        assert total == sum(Decimal(each["total"]) for each in paid.values())

        wanted = {"reason": REASON, "periods": [{"inertia_mws": 1e6}]}
        corrected = ok(operator.post(f"{auction}/corrections?wait=100", json=wanted))
        compared = ok(operator.get(f"/v1/clearings/{corrected['id']}/comparison"))
        assert compared["total"]["before"] == float(paid[path]["total"])
    database = Database(database_url)
    assert audit.audit_database(database).findings == []
    database.engine.dispose()


def test_a_provider_sees_the_reasons_and_nothing_of_a_rival(story):
    first, second = story.cheap.items(story.path, limit=1)
    assert first["excluded"] == [{"provider": story.cheap.name, "offer": None, "reason": PRIVATE}]
    assert second["changes"] == [
        {"field": "losses_mw.unit", "periods": ["p2"], "before": 1000, "after": 300}
    ]
    earlier = f"?clearing={story.first['id']}"
    routes = "corrections", "statement", "exclusions", f"awards{earlier}", f"statement{earlier}"
    paths = [*(f"{story.auction}/{route}" for route in routes), "/v1/history", "/v1/statement"]
    seen = "".join(story.middle.get(path).raise_for_status().text for path in paths)
    assert not [each for each in (story.cheap.name, story.dear.name, PRIVATE) if each in seen]
    events = story.middle.items("/v1/history", action="result_corrected")
    assert [event["document"]["reason"] for event in events] == [REASON, second["reason"]]


def test_a_correction_is_compared_with_the_result_that_it_replaces(story):
    found = ok(story.operator.get(f"/v1/clearings/{story.second['id']}/comparison"))
    assert found["total"] == {"before": 10_000, "after": 16_000, "difference": 6_000}


def test_a_refused_correction_stores_nothing(story):
    def correct(**fields):
        return story.operator.post(story.path, json={"reason": REASON} | fields)

    before, whole = story.operator.items("/v1/history"), {"provider": story.dear.name}
    refused(story.too_early, 409, "no result to correct")
    refused(correct(), 422, "changes nothing")
    refused(correct(periods=[{"id": "p2", "losses_mw": {"unit": 300}}]), 422, "changes nothing")
    refused(correct(reason=" ", exclude=[whole]), 422, "reason")
    refused(correct(exclude=[whole | {"offer": "typo"}]), 404, "typo")
    refused(correct(exclude=[whole, whole | {"offer": "r"}]), 409, "exclude[1]")
    refused(correct(reinstate=[whole]), 404, "no such exclusion")
    refused(correct(periods=[{"id": "p9", "inertia_mws": 1}]), 422, "p9")
    refused(correct(requirements=[{"id": "x", "products": ["dc"], "min_mw": 1}]), 422, "'dc'")
    assert story.operator.items("/v1/history") == before


def test_a_failed_correction_loses_nothing(story):
    def state():
        routes = "", "/awards", "/settlement", "/exclusions", "/corrections", "/market"
        return [story.operator.get(story.auction + route).text for route in routes]

    before = state()
    wanted = {"exclude": [{"provider": story.dear.name}], "periods": [{"inertia_mws": 1}]}
    url = f"{story.path}?wait=100&time_limit_s=1e-9"
    with story.api.holding_solvers():
        failed = ok(story.operator.post(url, json=wanted | {"reason": "In vain."}))
    assert "overran" in failed["error"]
    assert state() == before
    assert story.operator.clear(story.auction)["id"] == story.third["id"]
    refused(story.cheap.get(f"{story.auction}/awards?clearing={failed['id']}"), 404)
    assert audit.audit_database(story.database).findings == []


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        ("UPDATE clearings SET reason = 'None.' WHERE id = '{second}'", "'reason'"),
        ("UPDATE clearings SET replaced_by = NULL WHERE id = '{first}'", "'replaced_by'"),
        ("UPDATE clearings SET replaces = 'x' WHERE id = '{third}'", "'replaces'"),
        ("UPDATE clearings SET excluded = '[]' WHERE id = '{second}'", "'excluded'"),
        ("DELETE FROM result_rows WHERE clearing = '{first}' AND won", "missing or added row"),
        ("UPDATE auctions SET terms = replace(terms, '300.0', '1000.0')", "its terms"),
        ("UPDATE cleared_periods SET local_start_us = 0 WHERE period = 'p1'", "period 'p1'"),
        ("DELETE FROM cleared_periods WHERE period = 'p2'", "'p2' is missing"),
    ],
)
def test_the_audit_replays_corrections(story, change, finding):
    ids = {name: getattr(story, name)["id"] for name in ("first", "second", "third")}
    with story.database.writing() as connection:
        assert audit.audit_connection(connection).findings == []
        with connection.begin_nested() as tampering:
            connection.exec_driver_sql(change.format(**ids))
            (found,) = audit.audit_connection(connection).findings
            tampering.rollback()
    assert finding in found
