"""Plant sells several products from one headroom, and `down` response from its room below."""

import pytest
from pydantic import ValidationError

from clearing import Market, statement, verify
from tests.clearing.controller_markets import curve, named
from tests.clearing.markets import cleared, demands, generator, market, renewable, storage

approx = pytest.approx
PRODUCTS = {
    "low": {"delivery_time_s": 1},
    "high": {"delivery_time_s": 1, "direction": "down"},
    "either": {"delivery_time_s": 1, "direction": "both"},
    "droop": {"delivery_time_s": 1, "curve": curve((0.2, 1))},
}
BACKSTOPS = named("dear-up", "low", 999, 50), named("dear-down", "high", 999, 60)
WIND = renewable("wind", 1000, 0)


def run(*offers, demand_mw=200, up_mw=0, down_mw=0):
    periods = demands(demand_mw, loss_mw=up_mw, demand_losses_mw={"export": down_mw})
    document = market(*offers, *BACKSTOPS, periods=periods) | {"products": PRODUCTS}
    return document, cleared(document)


def sold(result, offer_id="x"):
    return {r.product or r.kind: r.volume for r in result.awards if r.offer == offer_id}


def offering(*names, max_mw=100):
    return [{"product": name, "max_mw": max_mw} for name in names]


def test_a_generator_runs_above_its_minimum_to_sell_down_response():
    unit = generator("x", 150, 20, min_mw=50, must_run=True, response=offering("high")[0])
    _, result = run(unit, WIND, down_mw=70)
    assert sold(result) == {"energy": 50 + 70, "high": 70}
    # Each MW of it displaces a MW of free wind.
    assert result.prices[0].products["high"] == approx(20)


def test_a_both_product_needs_room_on_both_sides():
    unit = generator(
        "x", 150, 20, min_mw=50, must_run=True, response=offering("either"), aggregate=True
    )
    _, result = run(unit, WIND, up_mw=80, down_mw=80)
    assert sold(result) == {"energy": 100, "either": 50}
    assert sold(result, "dear-up") == {"low": 30}


def test_several_products_share_one_headroom():
    cheap, dear = offering("droop", "low", max_mw=60)
    unit = generator("x", 150, 20, min_mw=50, response=[cheap, dear | {"price": 3}], aggregate=True)
    document, result = run(unit, WIND, up_mw=120)
    assert sold(result) == approx({"energy": 50, "droop": 60, "low": 40})
    lines = statement("co", result.awards, []).lines
    assert [line.product for line in lines if line.offer == "x"] == [None, "droop", "low"]

    next(row for row in result.awards if (row.offer, row.product) == ("x", "low")).volume = 41
    assert "output and response are above the maximum" in "\n".join(verify(document, result))


@pytest.mark.parametrize(("held_mwh", "down_mw"), [(100, 0), (96, 20), (0, 100)])
def test_a_store_sells_down_response_as_far_as_it_has_room_to_charge(held_mwh, down_mw):
    # A quarter of an hour at 20 MW stores 4 MWh, at an efficiency of 0.8.
    fields = {"initial_mwh": held_mwh, "efficiency": 0.8, "response": offering("high", max_mw=999)}
    _, result = run(storage("x", 100, 100, 500, **fields), renewable("wind", 1000, 1), down_mw=300)
    assert sold(result)["high"] == approx(down_mw)


@pytest.mark.parametrize("ramp", [{}, {"ramp_mw_per_h": 90}])
def test_a_credible_clusters_products_all_go_with_the_unit_that_trips(ramp):
    # Each of two units gives 100 MW. Against one's trip count only the other's 30 + 20 MW.
    responses = [{"product": "droop", "max_mw": 30}, {"product": "low", "max_mw": 20}]
    fields = {"units": 2, "min_mw": 100, "credible_loss": True, "response": responses}
    _, result = run(generator("x", 150, 20, **fields, **ramp, initially_on=2))
    assert sold(result) == approx({"energy": 200, "droop": 60, "low": 40})
    assert sold(result, "dear-up") == approx({"low": 50})


def test_a_statement_tells_a_units_two_ramps_apart():
    ramps = [{"max_mw": 30, "delivery_time_s": 1}, {"max_mw": 20, "delivery_time_s": 2}]
    _, result = run(generator("x", 300, 20, response=ramps, aggregate=True), up_mw=60)
    lines = [line for line in statement("co", result.awards, []).lines if line.kind == "response"]
    assert [(line.volume, line.delivery_time_s) for line in lines] == [(10, None), (30, 1), (20, 2)]


def test_equal_units_share_down_response():
    units = [generator(id, 150, 0, must_run=True, response=offering("high")) for id in "xy"]
    _, result = run(*units, demand_mw=300, down_mw=50)
    assert sold(result) == sold(result, "y") == {"energy": 150, "high": 25}


@pytest.mark.parametrize(
    ("response", "words"),
    [
        (offering("low", "low"), "the same product, or the same times, twice"),
        (offering("low", "slow"), r"(?s)response\[1\]\.product.*no product 'slow'"),
        ({"max_mw": 5}, "delivery_time_s is required, or else product"),
    ],
)
def test_a_bad_response_is_refused_with_its_cause(response, words):
    document = market(generator("x", 9, 1, response=response), periods=demands(1))
    with pytest.raises(ValidationError, match=words):
        Market(**document, products=PRODUCTS)
