"""A store's least level, its final level, and the value of what it keeps."""

import pytest
from pydantic import ValidationError

from clearing import Market, verify
from tests.clearing.energy_oracle import UnitByUnit
from tests.clearing.markets import (
    cleared,
    demands,
    generator,
    market,
    over_time,
    owed,
    renewable,
    response,
    storage,
    volumes,
)
from tests.clearing.random_markets import random_energy_market

approx = pytest.approx
GAS = generator("gas", 1000, 50, provider="other")
WIND = renewable("wind", {"p1": 500, "p2": 0}, 10, provider="other")
every_pricing = pytest.mark.parametrize("pricing", ["fixed_binary", "relaxed", "uniform"])


def levels(result):
    return over_time(result, "s", field="level_mwh")


def test_only_energy_above_the_least_level_is_sold_or_backs_response():
    store = storage("s", 100, 100, initial_mwh=50, min_mwh=40)
    assert levels(cleared(market(store, GAS, periods=demands(200)))) == [40]
    store |= {"price": 200, "response": {"max_mw": 100, "delivery_time_s": 1}}
    result = cleared(market(store, GAS, response("dear", 500, 9), periods=demands(10, loss_mw=300)))
    assert over_time(result, "s", "response") == [(50 - 40) / 0.25]
    assert over_time(result, "s", "response", "level_mwh") == [None]


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, [100, 0]),
        ({"final_mwh": 10}, [100, 10]),
        ({"final_mwh": 70}, [100, 70]),
        ({"final_price": 49}, [100, 0]),
        ({"final_price": 51}, [100, 100]),
        ({"final_price": 49, "final_mwh": 70}, [100, 70]),
    ],
)
def test_it_sells_what_it_has_no_reason_to_keep(fields, expected):
    store = storage("s", 100, 100, initial_mwh=20, efficiency=0.8, **fields)
    result = cleared(market(store, WIND, GAS, periods=demands(100, 200)))
    assert levels(result) == expected
    assert result.cost == (100 + 80 / 0.8) * 10 + (200 - (100 - expected[1])) * 50


@every_pricing
@pytest.mark.parametrize("fields", [{"final_mwh": 80}, {"final_price": 5000}])
def test_it_pays_for_what_it_keeps_and_is_not_made_whole(fields, pricing):
    store = storage("s", 500, 80, efficiency=0.8, **fields)
    result = cleared(market(store, GAS, periods=demands(100), pricing=pricing))
    assert over_time(result, "s", field="payment") == [-80 / 0.8 * 50]
    assert (owed(result), result.cost) == ({}, 200 * 50)
    assert not any("final_mwh" in each for each in result.warnings)


@every_pricing
@pytest.mark.parametrize(("spare_mw", "short_mwh"), [(-10, 60), (0, 60), (25, 35)])
def test_a_final_level_never_takes_energy_from_demand(spare_mw, short_mwh, pricing):
    store = storage("s", 100, 100, initial_mwh=20, final_mwh=80)
    result = cleared(
        market(store, renewable("w", 100 + spare_mw), periods=demands(100), pricing=pricing)
    )
    assert levels(result) == [80 - short_mwh]
    assert (result.security[0].unserved_mw, owed(result)) == (max(-spare_mw, 0), {})
    assert f"'s' of 'co' ends {short_mwh} MWh under its final_mwh" in result.warnings[0]


def test_a_final_level_does_not_take_the_headroom_that_security_needs():
    fast = {"max_mw": 100, "delivery_time_s": 1}
    unit = GAS | {"max_mw": 200, "response": fast, "aggregate": True}
    store = storage("s", 100, 100, final_mwh=100)
    result = cleared(market(store, unit, periods=demands(100, loss_mw=60)))
    assert (result.status, levels(result)) == ("cleared", [40])


def test_energy_that_the_clearing_takes_under_its_value_is_made_whole():
    # The lump cannot fit, but sets the relaxed price at 10.
    store = storage("s", 100, 100, 2, initial_mwh=100, final_price=30)
    offers = store, generator("lump", 500, 10, min_mw=500)
    result = cleared(market(*offers, periods=demands(60), pricing="relaxed"))
    assert (result.cost, owed(result)) == (60 * 2, {"s": approx(60 * (2 + 30 - 10))})
    assert cleared(market(*offers, periods=demands(60), pricing="uniform")).prices[0].energy == 32


@pytest.mark.parametrize("fields", [{"final_mwh": 1e6}, {"final_price": 5000}])
def test_buying_from_its_owners_dear_unit_does_not_hide_the_cheapest_of_the_rest(fields):
    lumps = [
        response(f"o{n}", mw, price, min_mw=mw)
        for n in range(0, 90, 3)
        for n, mw, price in ((n, 900, 1), (n + 1, 950, 1.1), (n + 2, 1000, 1.2))
    ]
    pair = storage("s", 1e6, 1e6, **fields), renewable("sister", 1e6, 2000)
    won = volumes(cleared(market(*lumps, *pair, periods=demands(0, loss_mw=1000))))
    assert won["s"] == -1e6
    assert [mw for id, mw in won.items() if id.startswith("o") and mw] == [1000]


@pytest.mark.parametrize(("seed", "final_mwh", "price"), [(1, 250, 0), (2, 90, 30), (3, 0, 70)])
def test_random_markets_cost_what_a_model_with_a_hard_final_level_finds(seed, final_mwh, price):
    document = random_energy_market(seed, generators=1)
    store = next(each for each in document["offers"] if each["kind"] == "storage")
    store |= {"initial_mwh": 120, "min_mwh": 60, "final_mwh": final_mwh, "final_price": price}
    result = cleared(document, mip_gap=0)
    kept = price * (over_time(result, "store", field="level_mwh")[-1] - 120)
    assert result.cost - kept == approx(UnitByUnit(document).least_cost(), rel=1e-5, abs=0.1)


@pytest.mark.parametrize(
    ("stricter", "words"),
    [
        ({"min_mwh": 1}, "past empty, or its min_mwh"),
        ({"final_mwh": 1}, "ends under its final_mwh"),
        ({"initial_mwh": 51}, "level_mwh is not what the awards leave"),
    ],
)
def test_verify_holds_it_to_its_levels(stricter, words):
    store = storage("s", 100, 100, initial_mwh=50)
    result = cleared(market(store, GAS, periods=demands(200)))
    assert words in verify(market(store | stricter, GAS, periods=demands(200)), result)[0]


def test_what_it_holds_stays_within_its_levels_despite_rounding():
    store = storage("s", 100, 100, initial_mwh=50, min_mwh=10, efficiency=0.5)
    (offer,) = Market.model_validate(market(store, periods=demands(1))).offers
    awards_mwh = [-40, 5], [40.000001], [-100.000001]
    assert [offer.level_after(each) for each in awards_mwh] == [50 + 20 - 5, 10, 100]


@pytest.mark.parametrize(
    ("fields", "rules", "cause"),
    [
        ({"min_mwh": 5}, {}, r"initial_mwh \(0\) is under min_mwh \(5\)"),
        ({"final_mwh": 101}, {}, r"final_mwh \(101\) is above energy_mwh"),
        ({"final_price": 5001}, {}, "final_price.*is above 5000, half the lower"),
        ({"final_price": 101}, {"price_limit": 100}, "final_price.*price_limit"),
    ],
)
def test_levels_and_values_out_of_range_are_refused(fields, rules, cause):
    with pytest.raises(ValidationError, match=f"(?s){cause}"):
        Market.model_validate(market(storage("s", 1, 100, **fields), periods=demands(1), **rules))
