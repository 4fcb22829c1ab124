"""Nobody sets its own pay, or dulls the search, by what it declares."""

import json

import pytest
from pydantic import ValidationError

from clearing import Market
from tests.clearing.markets import (
    cleared,
    demands,
    generator,
    inertia,
    market,
    over_time,
    owed,
    response,
    volumes,
)
from tests.paths import ROOT

approx = pytest.approx
CHEAP = generator("cheap", 1000, 10, provider="other")


@pytest.mark.parametrize("pricing", ["fixed_binary", "relaxed"])
@pytest.mark.parametrize(
    "forced",
    [
        {"no_load_cost": 5e6},
        {"start_cost": 5e6, "initially_on": False},
        {"start_cost": 5e6, "periods": ["p1", "p3"]},
        {"min_mw": 50, "price": 9e4},
        {"min_mw": 10, "price": 9e4, "units": 3, "ramp_mw_per_h": 1, "initially_on": 1},
    ],
)
def test_a_unit_that_forces_itself_on_takes_the_markets_prices(forced, pricing):
    unit = generator("x", 50, 10, must_run=True) | forced
    result = cleared(market(unit, CHEAP, periods=demands(200, 200, 200), pricing=pricing))
    assert owed(result) == {}
    assert set(over_time(result, "x", field="price")) == {10}


def test_a_must_run_unit_is_told_that_no_make_whole_covers_it():
    unit = generator("x", 50, 30, min_mw=50, must_run=True)
    result = cleared(market(unit, CHEAP, periods=demands(200)))
    assert "No make-whole" in over_time(result, "x", field="explanation")[0]


def test_a_must_run_unit_is_made_whole_for_what_the_clearing_adds():
    # The lump cannot fit, but sets the relaxed price at 10. Of x's 100 MW at 30, it forced 20.
    unit = generator("x", 100, 30, min_mw=20, must_run=True, no_load_cost=999)
    lump = generator("lump", 500, 10, min_mw=500)
    result = cleared(market(unit, lump, periods=demands(100), pricing="relaxed"))
    assert owed(result) == {"x": approx(80 * (30 - 10))}


@pytest.mark.parametrize("field", ["no_load_cost", "start_cost"])
@pytest.mark.parametrize(("max_mw", "most"), [(0, 0), (0.3, 30), (50, 5000)])
def test_the_price_limit_covers_fixed_costs_per_mw(field, max_mw, most):
    def validate(cost):
        unit = generator("x", max_mw, 10, units=1000, **{field: cost})
        return Market.model_validate(market(unit, periods=demands(1), price_limit=100))

    assert getattr(validate(most).offers[0], field) == most
    with pytest.raises(ValidationError, match=rf"(?s){field}.*'x'.*price_limit of 100"):
        validate(most + 0.01)


@pytest.mark.parametrize(
    "vast",
    [
        [generator("x", 1e4, 0, must_run=True, no_load_cost=1e9)],
        [generator("x", 1e4, 0, must_run=True, start_cost=1e9, initially_on=False)],
        [inertia("x", 1e5, 1e4, min_mws=1e5), inertia("y", 1e5, -3e4, parent="x")],
    ],
)
def test_vast_stated_costs_do_not_hide_the_cheapest_of_the_rest(vast):
    lumps = [
        response(f"o{n}", mw, price, min_mw=mw)
        for n in range(0, 90, 3)
        for n, mw, price in ((n, 900, 1), (n + 1, 950, 1.1), (n + 2, 1000, 1.2))
    ]
    won = volumes(cleared(market(*lumps, *vast, periods=demands(0, loss_mw=1000))))
    assert [mw for id, mw in won.items() if id.startswith("o") and mw] == [1000]


def test_a_credible_losss_unpaid_inertia_is_not_called_marginal():
    result = cleared(json.loads((ROOT / "examples" / "energy.json").read_text()))
    rows = [row for row in result.awards if (row.offer, row.kind) == ("nuclear", "inertia")]
    assert [(row.price, row.reason) for row in rows] == [
        (0, "own_trip" if prices.inertia else "comes_with_running") for prices in result.prices
    ]
    assert "own_trip" in {row.reason for row in rows}
