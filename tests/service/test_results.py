"""A cleared auction, as each caller reads it."""

import csv
import io
import json
from decimal import Decimal
from hashlib import sha256
from types import SimpleNamespace

import openpyxl
import pytest

from clearing import Market, Result, verify
from tests.clearing.markets import (
    assert_expected,
    case,
    demands,
    generator,
    market,
    period,
    response,
)
from tests.harness.clients import filled, ok, own, refused
from tests.paths import shared

FORMULA = '=HYPERLINK("x")'


@pytest.fixture(scope="module")
def day(operator):
    """1,000 MW for two hours: 400 from one provider, and 600 of the other's at 5."""
    auction = operator.auction(market(periods=[period(1), period(2)]))
    cheap, dear = operator.provider(), operator.provider()
    ok(cheap.post(f"{auction}/offers", json=own(response(FORMULA, 400, 2, 1))))
    ok(dear.post(f"{auction}/offers", json=[own(response(f"at{p}", 900, p, 1)) for p in (5, 8)]))
    clearing = operator.clear(auction)
    return SimpleNamespace(auction=auction, cheap=cheap, dear=dear, clearing=clearing)


@pytest.fixture(scope="module")
def dispatched(operator):
    """150 MW at a price of 20, which covers neither unit's no-load cost."""
    auction = operator.auction(market(periods=demands(150)))
    base, top = operator.provider(), operator.provider()
    ok(base.post(f"{auction}/offers", json=own(generator("base", 100, 10, no_load_cost=1700))))
    ok(top.post(f"{auction}/offers", json=own(generator("top", 100, 20, no_load_cost=300))))
    operator.clear(auction)
    return SimpleNamespace(auction=auction, base=base, top=top)


@pytest.mark.parametrize(
    ("route", "field", "of_base", "of_top"),
    [
        ("awards", "volume", 100, 50),
        ("make-whole", "amount", 1700 - 100 * (20 - 10), 300),
        ("commitment", "units_on", 1, 1),
    ],
)
def test_a_provider_reads_only_its_own_rows(dispatched, operator, route, field, of_base, of_top):
    def read(client, **filters):
        rows = client.items(f"{dispatched.auction}/{route}", limit=1, **filters)
        return sorted((row["offer"], row[field]) for row in rows)

    base, top = dispatched.base, dispatched.top
    assert (read(base), read(top)) == ([("base", of_base)], [("top", of_top)])
    assert read(base, provider=top.name) == []
    assert read(operator) == [("base", of_base), ("top", of_top)]
    assert read(operator, provider=top.name) == [("top", of_top)]


def test_a_statement_holds_one_providers_make_whole(dispatched, operator):
    def totals(client, route, **params):
        found = ok(client.get(f"{dispatched.auction}/{route}", params=params))
        return [found[name] for name in ("payments", "make_whole", "total")]

    assert totals(dispatched.base, "statement") == ["2000.00", "700.00", "2700.00"]
    of_top = totals(operator, "statement", provider=dispatched.top.name)
    assert of_top == totals(dispatched.top, "statement") == ["1000.00", "300.00", "1300.00"]
    assert totals(operator, "settlement") == ["3000.00", "1000.00", "4000.00"]


def test_a_statement_is_for_its_provider_and_the_settlement_for_the_operator(day, operator, anyone):
    refused(day.cheap.get(f"{day.auction}/statement?provider={day.dear.name}"), 403)
    refused(operator.get(f"{day.auction}/statement"), 422, "provider")
    refused(day.cheap.get(f"{day.auction}/settlement"), 403)
    refused(anyone.get(f"{day.auction}/settlement"), 401)


def test_an_auction_shows_its_own_rows_and_none_of_another(day, dispatched, anyone):
    assert [row["energy"] for row in anyone.items(f"{dispatched.auction}/prices")] == [20]
    assert day.cheap.items(f"{dispatched.auction}/awards") == []
    refused(anyone.get(f"{dispatched.auction}/frequency?period=p2"), 404, "p2")
    curve = ok(anyone.get(f"{day.auction}/frequency?period=p2"))
    # 1,000 MW made up in 1 s takes 500 MW.s, out of 200,000.
    assert min(curve["frequency_hz"]) == pytest.approx(50 - 50 * 500 / (2 * 200_000), abs=0.002)


def test_an_auction_has_no_result_until_it_is_cleared(operator, anyone):
    assert refused(anyone.get(f"{operator.auction()}/prices"), 409)["code"] == "not-cleared"


def test_a_provider_reads_its_own_awards_with_reasons(day):
    rows = day.dear.items(f"{day.auction}/awards", period="p1", limit=1)
    assert [(r["offer"], r["volume"], r["price"], r["reason"]) for r in rows] == [
        ("at5", 600, 5, "marginal"),
        ("at8", 0, 5, "too_dear"),
    ]
    assert len(day.dear.items(f"{day.auction}/awards", won=False)) == 2
    assert day.dear.items(f"{day.auction}/awards", provider=day.cheap.name) == []


def test_statements_add_up_to_the_settlement(day, operator):
    totals = [ok(each.get(f"{day.auction}/statement"))["total"] for each in (day.cheap, day.dear)]
    assert totals == ["4000.00", "6000.00"]
    assert Decimal(ok(operator.get(f"{day.auction}/settlement"))["total"]) == 10_000


def test_downloads_keep_text_as_text(day):
    as_csv = day.cheap.get(f"{day.auction}/awards", headers={"Accept": "text/csv"}).text
    assert [row["offer"] for row in csv.DictReader(io.StringIO(as_csv))] == [f"'{FORMULA}"] * 2
    workbook = day.cheap.get(f"{day.auction}/statement?format=xlsx").content
    cell = openpyxl.load_workbook(io.BytesIO(workbook)).active["B2"]
    assert (cell.value, cell.data_type) == (FORMULA, "s")


def test_only_the_operator_sees_response_by_shape(day, operator):
    (public,) = day.cheap.items(f"{day.auction}/security", period="p1")
    (whole,) = operator.items(f"{day.auction}/security", period="p1")
    assert filled(whole.pop("response")) == [{"delay_s": 0, "delivery_time_s": 1, "mw": 1000}]
    assert whole.pop("rise_response") == []
    assert whole == public


def test_a_repeat_gives_the_same_clearing_and_the_result_stands(day, operator):
    assert operator.clear(day.auction) == day.clearing
    refused(operator.post(f"{day.auction}/cancellation"), 409, "stands")


def test_a_clearing_can_be_audited(day, operator):
    stored = operator.get(f"/v1/clearings/{day.clearing['id']}/market").content
    assert sha256(stored).hexdigest() == day.clearing["input_sha256"]
    assert stored == operator.get(f"{day.auction}/market").content
    assert {"freqclear", "scip", "highspy", "cvxpy"} <= day.clearing["versions"].keys()
    assert verify(Market.model_validate_json(stored), Result(**day.clearing["result"])) == []


def test_any_speed_has_a_price_and_the_period_a_curve(operator, anyone):
    # 1800^2 x 10 / (2 R) = 2 x 180,000 x 0.8 / 50 gives R = 2812.5, and the nadir is at 6.4 s.
    document = market(response("r", 5000, 10), periods=[period(1, 1800, 180_000)])
    operator.clear(auction := operator.auction(document))

    def price(**shape):
        return anyone.items(f"{auction}/prices/response", **shape)[0]["price"]

    # A MW is worth the energy that it gives by the nadir: 6.4^2 / 20 MW.s earns 10.
    assert price(delay_s=1, delivery_time_s=0) == pytest.approx(10 * 5.4 / 2.048, rel=1e-4)
    assert price(delay_s=7, delivery_time_s=1) == 0
    curve = ok(anyone.get(f"{auction}/frequency?period=p1"))
    assert min(curve["frequency_hz"]) == pytest.approx(curve["limit_hz"], abs=0.002)
    run = ok(operator.post(f"{auction}/simulations", json={"period": "p1", "loss_mw": 900}))
    assert run["nadir_deviation_hz"] == pytest.approx(0.8 / 4, rel=1e-5)
    refused(
        operator.post(f"{auction}/simulations", json={"period": "p1", "samples": 1}), 422, "samples"
    )


def test_an_energy_market_clears_through_the_service(operator):
    auction = operator.auction(case("energy/commitment"))
    result = Result(**operator.clear(auction)["result"])
    assert_expected(result, case("energy.expected")["commitment"])
    assert len(operator.items(f"{auction}/commitment")) == len(result.commitment) > 0


@pytest.mark.parametrize("name", ["nem-raise", "fcr-france", "gb-day"])
def test_real_markets_over_http(operator, name):
    document = json.loads(shared(f"cases/real/{name}.json").read_text())
    offers = document.pop("offers")
    auction = operator.auction(document)
    ok(operator.post(f"{auction}/offers", json=offers))
    queried = operator.clear(auction)["result"] | {
        "awards": operator.items(f"{auction}/awards"),
        "prices": operator.items(f"{auction}/prices"),
        "security": operator.items(f"{auction}/security"),
    }
    expected = json.loads(shared("cases/real.expected.json").read_text())[name]
    assert_expected(Result(**queried), expected)
