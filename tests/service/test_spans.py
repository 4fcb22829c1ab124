"""Prices and statements for any span of time. Each fixture has a year of its own."""

import csv
import io
from decimal import Decimal
from types import SimpleNamespace

import pytest

from tests.clearing.markets import demands, generator, market, period, response
from tests.harness.clients import ok, own, refused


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


def test_two_currencies_are_never_added(night, abroad, operator):
    year = between("2035-01-01", "2036-01-01")
    for client, route in ((night.seller, "/v1/statement"), (operator, "/v1/settlement")):
        refused(client.get(route, params=year), 422, "'EUR' and 'GBP'")
        for currency, total in (("EUR", "4000.00"), ("GBP", "16.01")):
            found = ok(client.get(route, params=year | {"currency": currency}))
            assert (found["currency"], found["total"]) == (currency, total)
    # A provider that is paid in neither need not choose, and sees nothing.
    found = ok(operator.provider().get("/v1/statement", params=year))
    assert (found["total"], found["lines"], found.get("auctions")) == ("0.00", [], None)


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
