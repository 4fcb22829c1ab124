"""Prices and statements for any span of time. Each fixture has a year of its own."""

import csv
import io
from datetime import date
from decimal import Decimal
from itertools import pairwise
from types import SimpleNamespace

import pytest
from alembic.script import ScriptDirectory

from clearing.documents.terms import Terms
from freqclear.market.delivery_days import delivery_dates
from tests.clearing.markets import demands, generator, market, period, response
from tests.harness.clients import ok, own, refused
from tests.harness.pages import Shown, browsing
from tests.paths import ROOT


def hour(number, start, end, **more):
    return period(number, **more) | {"start": start, "end": end}


def rows_of(reply):
    assert reply.is_success, reply.text
    return list(csv.DictReader(io.StringIO(reply.content.decode("utf-8-sig"))))


def between(start, end, **more):
    return {"from": start, "to": end, **more}


@pytest.fixture(scope="module")
def night(operator):
    """Three hours across midnight in London's summer, written in UTC.

    A unit gives 1 MW at 3.335 in each, and is made whole for 2 an hour: 10.005 + 6 in all.
    """
    times = [f"2035-06-30T{h}:00:00Z" for h in (21, 22, 23)] + ["2035-07-01T00:00:00Z"]
    periods = [
        each | {"start": start, "end": end}
        for each, start, end in zip(demands(1, 1, 1), times, times[1:], strict=False)
    ]
    labels = {"name": 'Été "1"/..', "currency": "GBP", "time_zone": "Europe/London"}
    auction, seller = operator.auction(market(periods=periods), **labels), operator.provider()
    ok(seller.post(f"{auction}/offers", json=own(generator("unit", 5, 3.335, no_load_cost=2))))
    operator.clear(auction)
    return SimpleNamespace(auction=auction, id=auction.split("/")[-1], seller=seller)


@pytest.fixture(scope="module")
def abroad(operator, night):
    """The same seller gets 1,000 MW x 4 euros for an hour in August."""
    periods = [hour(1, "2035-08-01T00:00:00+02:00", "2035-08-01T01:00:00+02:00")]
    auction = operator.auction(market(periods=periods), currency="EUR")
    ok(night.seller.post(f"{auction}/offers", json=own(response("r", 2000, 4, 1))))
    operator.clear(auction)
    operator.auction(market(periods=periods), currency="USD")  # It is never cleared.
    return auction


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        ("2035-06-30", "2035-07-01", ["p1", "p2"]),
        ("2035-07-01", "2035-07-02", ["p3"]),
        ("2035-06-30T00:00:00Z", "2035-07-01T00:00:00Z", ["p1", "p2", "p3"]),
        ("2035-06-30T23:00", "2035-07-01T00:00:01", ["p2", "p3"]),
        ("2035-06-30T22:00:00.001Z", "2035-07-05", ["p3"]),
        ("2035-06-30T23:00:00 01:00", "2035-07-01T02:00:00+03:00", ["p2"]),
        ("2035-07-02", "2035-07-31", []),
        ("2035-06-30T22:00Z", "2035-06-30T22:00Z", []),
    ],
)
def test_a_span_holds_the_periods_that_start_in_it(night, anyone, start, end, expected):
    rows = anyone.items("/v1/prices", **between(start, end, limit=1))
    assert [row["period"] for row in rows] == expected


def test_prices_are_in_time_order_and_name_their_auction(night, abroad, anyone):
    rows = anyone.items("/v1/prices", **between("2035-01-01", "2036-01-01", limit=3))
    assert [(row["currency"], row["energy"]) for row in rows] == [
        *[("GBP", 3.335)] * 3,
        ("EUR", None),
    ]
    (of_auction,) = anyone.items(f"{abroad}/prices")
    assert rows[-1].items() >= (of_auction | {"auction": abroad.split("/")[-1]}).items()


def test_days_add_up_to_the_whole_though_midnight_cuts_the_auction(night):
    def read(start, end):
        return ok(night.seller.get("/v1/statement", params=between(start, end)))

    june, july = read("2035-06-01", "2035-07-01"), read("2035-07-01", "2035-08-01")
    # Rounding each part alone would give 6.67 and 3.34 too, but each hour alone 3 x 3.34.
    hours = [read(f"2035-06-30T{h}:00Z", f"2035-06-30T{h}:30Z")["payments"] for h in (21, 22, 23)]
    assert sorted(hours) == ["3.33", "3.34", "3.34"]
    assert (june["make_whole"], july["make_whole"]) == ("0.00", "6.00")
    assert Decimal(june["total"]) + Decimal(july["total"]) == Decimal("16.01")
    whole, of_auction = (
        read("2035-06-01", "2035-08-01"),
        night.seller.get(f"{night.auction}/statement"),
    )
    assert whole["lines"] == june["lines"] + july["lines"] == ok(of_auction)["lines"]
    assert [(each["auction"], each["total"]) for each in whole["auctions"]] == [(night.id, "16.01")]


def test_a_month_is_each_auctions_own_delivery_days(operator):
    seller, browser = operator.provider(), browsing(operator)

    def clear(day, starts_at, price):
        """1,000 MW for 24 hours."""
        periods = {"date": day, "time_zone": "Europe/London", "starts_at": starts_at}
        periods |= {"length_minutes": 360, "losses_mw": {"unit": 1000}, "inertia_mws": 1e6}
        offer = response("r", 2000, price, 1, provider=seller.name)
        operator.clear(operator.auction(market(offer, periods=periods), currency="ISK"))

    def paid(start, end):
        return ok(seller.get("/v1/statement", params=between(start, end)))["total"]

    clear("2998-06-30", "07:00", 1)  # It ends in July.
    clear("2998-07-01", "23:00", 2)  # It starts in June.
    before = Shown(browser, "/settlement")
    clear("2998-07-09", "00:00", 0)
    for default_month in (before, Shown(browser, "/settlement")):
        assert "Total 48,000.00" in default_month.text
        assert "Total 24,000.00" in Shown(browser, default_month.link("June 2998")).text
    june, july = paid("2998-06-01", "2998-07-01"), paid("2998-07-01", "2998-08-01")
    assert (june, july, paid("2998-06-01", "2998-08-01")) == ("24000.00", "48000.00", "72000.00")
    # Midnight leaves 18 hours of the first day in June, and 6 of the second.
    midnight = "2998-07-01T00:00"
    assert paid("2998-06-01", midnight) == f"{18 * 1000 + 6 * 2000}.00"
    assert paid(midnight, "2998-08-01") == f"{6 * 1000 + 18 * 2000}.00"
    file = seller.get("/v1/statement", params=between("2998-07-01", "2998-07-02", format="csv"))
    assert [row["date"] for row in rows_of(file)] == ["2998-07-01"] * 4


@pytest.mark.parametrize(
    ("zone", "edges", "days"),
    [
        # The clocks go forward on 29 March, at the hour when this day should start.
        ("Europe/London", ["29T01:00Z", "29T23:00Z", "30T00:00Z"], [29, 29]),
        (None, ["28T23:00Z", "29T12:00+01:00", "29T23:00+01:00"], [29, 29]),
        (
            "Europe/London",
            ["28T23:00Z", "29T21:00Z", "29T22:00Z", "30T06:00Z", "30T22:00Z"],
            [29, 29, 30, 30],
        ),
        ("UTC", ["10T07:00Z", "11T06:00Z", "11T07:00Z", "12T07:00Z"], [10, 10, 11]),
        ("Europe/Paris", ["10T22:00Z", "10T23:00Z", "11T01:00Z"], [10, 11]),
    ],
)
def test_each_period_has_one_delivery_day_also_when_it_is_migrated(zone, edges, days):
    times = [f"2037-03-{each}" for each in edges]
    periods = [hour(n, *pair) for n, pair in enumerate(pairwise(times), 1)]
    terms = Terms.model_validate({"grid": market()["grid"], "periods": periods, "time_zone": zone})
    expected = {f"p{n}": date(2037, 3, day) for n, day in enumerate(days, 1)}
    migration = ScriptDirectory(str(ROOT / "migrations")).get_revision("0006").module
    assert delivery_dates(terms) == expected
    assert migration.delivery_dates(terms.model_dump(mode="json")) == expected


def test_two_currencies_are_never_added(night, abroad, operator):
    year = between("2035-01-01", "2036-01-01")
    for client, route in ((night.seller, "/v1/statement"), (operator, "/v1/settlement")):
        refused(client.get(route, params=year), 422, "'EUR' and 'GBP'")
        for currency, total in (("EUR", "4000.00"), ("GBP", "16.01")):
            found = ok(client.get(route, params=year | {"currency": currency}))
            assert (found["currency"], found["total"]) == (currency, total)
    # A provider that is paid in neither need not choose, and sees nothing.
    found = ok(operator.provider().get("/v1/statement", params=year))
    assert (found["total"], found["lines"], found["auctions"]) == ("0.00", [], [])


@pytest.mark.parametrize(
    ("span", "words"),
    [
        (between("January", "2035-02-01"), "from: must be a date"),
        (between("2035-01-01", "2035-02-30"), "to: must be a date"),
        (between("2035-01-01", "2035-01-01"), "one day ends on the next"),
    ],
)
def test_a_bad_span_is_refused(anyone, span, words):
    refused(anyone.get("/v1/prices", params=span), 422, words)


RELEASED_COLUMNS = {
    "awards": "provider offer kind period volume price payment reason explanation delay_s "
    "delivery_time_s",
    "prices": "period kind name delay_s delivery_time_s price",
    "security": "period secure loss_mw shortfall_mw",
    "statement": "provider offer kind period volume price amount",
    "settlement": "provider payments make_whole total",
}


@pytest.mark.parametrize("part", RELEASED_COLUMNS)
def test_a_download_says_where_it_comes_from_after_its_released_columns(night, operator, part):
    params = {"format": "csv", "provider": night.seller.name}
    reply = operator.get(f"{night.auction}/{part}", params=params)
    last, released = rows_of(reply)[-1], RELEASED_COLUMNS[part].split()
    assert list(last)[: len(released)] == released
    assert (last["auction"], last["currency"]) == (night.id, "GBP")
    assert last["date"] == "2035-07-01"
    assert last["end"] == "2035-07-01T00:00:00+00:00"
    whose = f"_{night.seller.name}" if part == "statement" else ""
    name = f"{part}{whose}_Ete-1_2035-07-01.csv"
    assert reply.headers["content-disposition"] == f'attachment; filename="{name}"'


def test_a_span_downloads_as_one_file(night, abroad, anyone):
    july = between("2035-07-01", "2035-08-02", format="csv")
    reply = night.seller.get("/v1/statement", params=july | {"currency": "GBP"})
    assert [(row["kind"], row["date"]) for row in rows_of(reply)] == [
        ("energy", "2035-07-01"),
        ("make_whole", "2035-07-01"),
    ]
    assert "_from-2035-07-01-to-2035-08-02.csv" in reply.headers["content-disposition"]
    prices = rows_of(anyone.get("/v1/prices", params=july))
    assert {(row["date"], row["currency"]) for row in prices} == {
        ("2035-07-01", "GBP"),
        ("2035-08-01", "EUR"),
    }
    empty = anyone.get("/v1/prices", params=between("2034-01-01", "2034-01-02", format="csv"))
    assert empty.text.strip().split(",") == list(prices[0])
