"""Renewable output that cannot be curtailed."""

import pytest
from pydantic import ValidationError

from clearing import Market, verify
from tests.clearing.markets import cleared, demands, generator, market, over_time, owed, renewable

CHEAP = generator("cheap", 1000, 10, provider="other")


@pytest.mark.parametrize("pricing", ["fixed_binary", "relaxed", "uniform"])
def test_it_runs_at_a_loss_and_is_not_made_whole(pricing):
    hydro = renewable("x", 100, 30, must_take_mw={"p1": 40})
    result = cleared(market(hydro, CHEAP, periods=demands(200, 200), pricing=pricing))
    assert over_time(result, "x") == [40, 0]
    assert over_time(result, "x", field="price") == [10, 10]
    assert over_time(result, "x", field="reason") == ["needed_whole", "too_dear"]
    assert (result.cost, owed(result)) == (40 * 30 + 360 * 10, {})


def test_beyond_demand_it_is_a_surplus():
    result = cleared(market(renewable("x", 100, must_take_mw=80), CHEAP, periods=demands(50, 90)))
    assert over_time(result, "x") == [80, 90]
    assert [row.surplus_mw for row in result.security] == [30, 0]


def test_equal_offers_are_curtailed_no_further_than_it():
    offers = renewable("x", 100, must_take_mw=70), renewable("y", 100)
    result = cleared(market(*offers, periods=demands(100, 160)))
    assert (over_time(result, "x"), over_time(result, "y")) == ([70, 80], [30, 80])


def test_verify_finds_it_curtailed():
    result = cleared(market(renewable("x", 100, 30), CHEAP, periods=demands(200)))
    forced = market(renewable("x", 100, 30, must_take_mw=1), CHEAP, periods=demands(200))
    assert "under the minimum" in verify(Market.model_validate(forced), result)[0]


@pytest.mark.parametrize(
    ("must_take_mw", "cause"),
    [(6, "above available_mw in period 'p2'"), ({"p1": 11}, "'p1'"), ({"p9": 0}, "no period 'p9'")],
)
def test_it_must_fit_what_is_available(must_take_mw, cause):
    wind = renewable("x", {"p1": 10, "p2": 5}, must_take_mw=must_take_mw)
    with pytest.raises(ValidationError, match=f"(?s)must_take_mw.*{cause}"):
        Market.model_validate(market(wind, periods=demands(1, 1)))
