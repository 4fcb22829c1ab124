"""Energy markets whose answers are visible arithmetic, then random ones against an oracle."""

import copy

import pytest

from tests.clearing import oracles
from tests.clearing.energy_oracle import UnitByUnit, assert_every_trip_secure
from tests.clearing.markets import (
    case,
    cleared,
    demands,
    generator,
    inertia,
    market,
    over_time,
    owed,
    period,
    renewable,
    response,
    storage,
)
from tests.clearing.random_markets import random_energy_market

approx = pytest.approx
PEAKER = generator("peaker", 1000, 100, must_run=True, aggregate=True)


def energy_prices(result):
    return [row.energy for row in result.prices]


def units_on(result, id):
    return [row.units_on for row in result.commitment if row.offer == id]


def test_the_marginal_unit_sets_the_price_and_an_exact_fit_takes_the_lower():
    result = cleared(market(generator("base", 100, 20), PEAKER, periods=demands(50, 100, 130)))
    assert energy_prices(result) == [20, 20, 100]
    assert result.cost == approx(20 * 250 + 100 * 30)
    assert over_time(result, "base", field="reason") == ["marginal", "marginal", "in_the_money"]


def test_equal_renewables_are_curtailed_pro_rata():
    offers = renewable("a", 300, -5), renewable("b", {"p1": 100}, -5)
    result = cleared(market(*offers, periods=demands(200)))
    assert over_time(result, "a") + over_time(result, "b") == [150, 50]
    assert energy_prices(result) == [-5]


def test_unserved_demand_has_its_price():
    result = cleared(market(generator("g", 80, 20), periods=demands(100), unserved_price=5000))
    assert (result.status, result.security[0].unserved_mw) == ("shortfall", 20)
    assert (energy_prices(result), result.cost) == ([5000], 1600)


def test_demand_with_no_offers_is_unserved():
    result = cleared(market(periods=demands(100)))
    assert (result.security[0].unserved_mw, energy_prices(result)) == (100, [30_000])


def test_must_run_output_beyond_demand_is_a_surplus_and_spoils_nothing():
    offers = generator("g", 150, 20, min_mw=150, must_run=True), renewable("w", 50, -90_000)
    result = cleared(market(*offers, periods=demands(100)))
    assert (result.status, result.security[0].surplus_mw) == ("shortfall", 50)
    assert over_time(result, "w") == [0]


def test_where_no_output_can_fall_the_price_is_the_dearest_that_runs():
    offers = [generator(id, 50, price, min_mw=50) for id, price in (("a", 20), ("b", 30))]
    assert energy_prices(cleared(market(*offers, periods=demands(100)))) == [30]


def test_no_load_and_start_costs_are_made_whole_once_over_the_day():
    unit = generator("g", 200, 20, no_load_cost=300, start_cost=1000)
    result = cleared(market(unit, PEAKER, periods=demands(100, 100, hours=0.5)))
    assert (energy_prices(result), owed(result)) == ([20, 20], {"g": approx(1300)})
    assert result.cost == approx(2000 + 1300)


def test_relaxed_prices_carry_the_no_load_cost():
    unit = generator("g", 200, 20, no_load_cost=300)
    result = cleared(market(unit, periods=demands(100), pricing="relaxed"))
    assert (energy_prices(result), owed(result)) == ([20 + 300 / 200], {"g": approx(150)})


@pytest.mark.parametrize("hours", [0.25, 0.5, 1])
def test_times_are_in_hours_whatever_the_periods(hours):
    each = round(1 / hours)

    def run(demand_mw, **fields):
        unit = generator("g", 100, 10, min_mw=50, **fields)
        periods = demands(*(mw for mw in demand_mw for _ in range(each)), hours=hours)
        on = units_on(cleared(market(unit, PEAKER, periods=periods)), "g")
        return [sum(on[start : start + each]) / each for start in range(0, len(on), each)]

    assert run([80, 80, 80, 80], start_time_h=2) == [0, 0, 1, 1]
    assert run([80, 0, 80, 80], min_up_h=2) == [0, 0, 1, 1]
    assert run([90, 0, 80, 80], min_down_h=2, initially_on=True) == [1, 0, 0, 1]


def test_a_ramp_is_per_hour():
    unit = generator("g", 500, 10, ramp_mw_per_h=100, initially_on=True)
    result = cleared(market(unit, PEAKER, periods=demands(100, 400, 400, hours=0.5)))
    assert over_time(result, "g") == [100, 150, 200]
    assert "ramp" in over_time(result, "g", field="explanation")[1]


def test_a_generator_is_off_where_it_is_not_offered():
    unit = generator("g", 100, 10, start_cost=500, periods=["p1", "p3"])
    result = cleared(market(unit, PEAKER, periods=demands(100, 100, 100)))
    assert result.cost == approx(2 * (1000 + 500) + 10_000)


def test_storage_buys_cheap_and_sells_dear_less_its_loss():
    store = storage("s", 100, 1000, efficiency=0.8)
    result = cleared(
        market(renewable("w", {"p1": 500, "p2": 0}, 10), store, PEAKER, periods=demands(100, 200))
    )
    assert over_time(result, "s") == [-100, 80]
    assert over_time(result, "s", field="payment") == approx([-1000, 8000])
    assert over_time(result, "s", field="reason") == ["charging", "held_back"]


def test_full_storage_cannot_burn_energy_at_a_negative_price():
    store = storage("s", 100, 50, efficiency=0.5, initial_mwh=50)
    result = cleared(market(renewable("w", 500, -10), store, periods=demands(100)))
    assert over_time(result, "w") == [100]


@pytest.mark.parametrize("efficiency", [1, 0.5])
def test_a_store_that_pays_to_discharge_cannot_charge_at_the_same_time(efficiency):
    # It would be credited with 100 MW at -20, and leave all the demand to the wind.
    store = storage("s", 100, 50, -20, efficiency=efficiency, initial_mwh=50)
    result = cleared(market(renewable("w", 500, -10), store, periods=demands(100)))
    assert over_time(result, "s") + over_time(result, "w") == [50, 50]
    assert result.cost == approx(50 * -20 + 50 * -10)


def test_a_lossy_store_takes_only_what_it_has_room_for_at_a_negative_price():
    store = storage("s", 100, 50, efficiency=0.5, initial_mwh=40)
    result = cleared(market(renewable("w", 500, -10), store, periods=demands(100)))
    assert over_time(result, "s") == [-(50 - 40) / 0.5]


@pytest.mark.parametrize(("held_mwh", "response_mw"), [(0, 0), (10, 40), (100, 100)])
def test_storage_responds_as_far_as_its_energy_lasts(held_mwh, response_mw):
    shape = {"max_mw": 100, "delivery_time_s": 1}
    store = storage("s", 100, 100, 200, initial_mwh=held_mwh, response=shape)
    offers = store, PEAKER, response("dear", 500, 9)
    result = cleared(market(*offers, periods=demands(10, loss_mw=300)))
    assert over_time(result, "s", "response") == [response_mw]


def test_response_is_paid_what_its_headroom_would_have_earned():
    unit = generator("g", 100, 20, response={"max_mw": 50, "delivery_time_s": 5}, aggregate=True)
    result = cleared(market(unit, PEAKER, periods=demands(200, loss_mw=30)))
    assert over_time(result, "g") + over_time(result, "g", "response") == [70, 30]
    assert over_time(result, "g", "response", "price") == [100 - 20]


@pytest.mark.parametrize(("response_price", "output_mw"), [(70, 500), (90, 300)])
def test_part_loading_competes_with_response(response_price, output_mw):
    # A MW less from the large unit costs 100 - 20, and saves a MW of response.
    large = generator("large", 500, 20, min_mw=300, must_run=True, credible_loss=True)
    offers = large, PEAKER, response("r", 1000, response_price, 1)
    result = cleared(market(*offers, periods=demands(800)))
    assert over_time(result, "large") == [result.security[0].loss_mw] == [output_mw]
    assert result.commitment[0].trip_price == response_price


@pytest.mark.parametrize(("units", "must_run"), [(1, True), (2, True), (2, False)])
def test_a_unit_gives_nothing_against_its_own_trip(units, must_run):
    shape = {"max_mw": 50, "delivery_time_s": 0.1}
    large = generator("large", 400, 1, min_mw=300, inertia_constant_s=5, response=shape)
    large |= {"units": units, "must_run": must_run, "credible_loss": True}
    offers = large, response("r", 1000, 9, 0.1), inertia("h", 1e5, 0.1)
    result = cleared(market(*offers, periods=demands(300 * units, inertia_mws=0)))
    others = units - 1
    assert over_time(result, "h", "inertia") == approx([300 * 25 - 2000 * others])
    assert over_time(result, "r", "response") == approx([300 - 50 * others])
    assert over_time(result, "large", "inertia", "price") == approx([0.1 * others / units])


def test_periods_without_demand_clear_as_an_auction():
    periods = [period(1, 100), period(2, 100, demand_mw=50)]
    result = cleared(
        market(generator("g", 100, 7, start_cost=5), response("r", 200, 3), periods=periods)
    )
    assert (energy_prices(result), result.cost) == ([None, 7], approx(600 + 350 + 5))


def test_the_dispatch_case_is_secure_by_integration():
    document = case("energy/dispatch")
    assert_every_trip_secure(document, cleared(document))


# The oracle is slow on 2 and 3, and slower still on 0 and 5.
@pytest.mark.parametrize(
    "seed", [1, 4, 6, 7, *(pytest.param(each, marks=pytest.mark.slow) for each in (2, 3))]
)
def test_random_markets_cost_what_a_unit_by_unit_model_finds(seed):
    document = random_energy_market(seed)
    result = cleared(document, mip_gap=0)
    assert result.status == "cleared"
    assert result.cost == approx(UnitByUnit(document).least_cost(), rel=1e-5, abs=0.1)
    assert_every_trip_secure(document, result)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_two_formulations_agree(seed):
    document = random_energy_market(seed, periods=2, generators=2)
    with_intervals = cleared(document, formulation="intervals")
    assert with_intervals.cost == approx(cleared(document).cost, rel=2e-4)


@pytest.mark.parametrize("pricing", ["fixed_binary", "relaxed"])
@pytest.mark.parametrize("seed", range(10, 15))
@pytest.mark.slow
def test_no_plant_ends_below_its_offered_cost(seed, pricing):
    result = cleared(random_energy_market(seed, periods=4, generators=5), pricing=pricing)
    paid = sum(row.payment for row in result.awards) + sum(owed(result).values())
    assert paid >= result.cost - 0.01


@pytest.mark.parametrize("name", ["dispatch", "commitment"])
def test_the_energy_price_is_the_cost_of_more_demand(name):
    document = case(f"energy/{name}") | {"rules": {}}
    document["offers"].append(generator("peaker", 10, 500, must_run=True))
    smaller = copy.deepcopy(document)
    smaller["periods"][0]["demand_mw"] -= 0.01
    result = cleared(document)
    saved = oracles.total_cost(document, result) - oracles.total_cost(smaller, cleared(smaller))
    assert result.prices[0].energy == approx(saved / 0.01, rel=1e-3, abs=0.01)
