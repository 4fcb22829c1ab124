"""Starts, least times and ramps. The unit costs 10 a MWh and the peaker 100."""

import pytest

from tests.clearing.markets import (
    MIDNIGHT,
    cleared,
    demands,
    generator,
    market,
    over_time,
    owed,
    response,
)
from tests.clearing.uneven import demands_in, spanning

approx = pytest.approx
PEAKER = generator("peaker", 2000, 100, must_run=True)


def run(periods, max_mw=500, **fields):
    unit = generator("g", max_mw, 10, **fields)
    return cleared(market(unit, PEAKER, periods=periods, mip_gap=0))


def output_mw(periods, **fields):
    return over_time(run(periods, **fields), "g")


def idling(result, id="g"):
    """For each period, the spells that it lists, as (start_h, end_h, units_on)."""
    return [
        [(hours(each.start), hours(each.end), each.units_on) for each in row.idling]
        for row in result.commitment
        if row.offer == id
    ]


def hours(time):
    return (time - MIDNIGHT).total_seconds() / 3600


@pytest.mark.parametrize(
    ("length_h", "demand_mw", "starts"),
    [(0.25, 44, False), (0.25, 45, True), (2, 5.5, False), (2, 5.6, True)],
)
def test_a_start_costs_the_same_in_a_period_of_any_length(length_h, demand_mw, starts):
    # A start of 1,000 pays from 1000 / (100 - 10) = 11.1 MWh.
    periods = demands_in({(0, 1): 0, (1, 1 + length_h): demand_mw})
    result, mwh = run(periods, min_mw=1, start_cost=1000), demand_mw * length_h
    assert over_time(result, "g") == [0, demand_mw if starts else 0]
    assert result.cost == approx(1000 + 10 * mwh if starts else 100 * mwh)
    assert owed(result) == ({"g": approx(1000)} if starts else {})


@pytest.mark.parametrize(
    ("start_time_h", "min_down_h", "hours_off"), [(2, 0, 2), (3, 2, 3), (2, 3, 3), (1.5, 0, 2)]
)
def test_a_restart_waits_for_the_longer_of_its_start_time_and_its_least_time_off(
    start_time_h, min_down_h, hours_off
):
    times = {"start_time_h": start_time_h, "min_down_h": min_down_h}
    found = output_mw(demands(400, 0, 80, 80, 80), min_mw=50, initially_on=True, **times)
    assert found == [400] + [0] * hours_off + [80] * (4 - hours_off)


@pytest.mark.parametrize(("length_h", "step_mw"), [(1, 100), (0.5, 50)])
def test_a_unit_ramps_down_ahead_of_a_fall_in_demand(length_h, step_mw):
    result = run(demands(400, 400, 120, hours=length_h), ramp_mw_per_h=100, initially_on=True)
    assert over_time(result, "g") == [120 + 2 * step_mw, 120 + step_mw, 120]
    # One more MW at the end lets it replace the peaker by a MW in both earlier periods.
    assert [row.energy for row in result.prices] == approx([100, 100, 10 - 2 * (100 - 10)])


def test_a_ramp_runs_from_the_middle_of_one_period_to_that_of_the_next():
    periods = demands_in({(0, 2): 500, (2, 2.5): 120, (2.5, 3.5): 500})
    found = output_mw(periods, min_mw=110, ramp_mw_per_h=100, initially_on=True)
    assert found == [120 + 100 * (2.25 - 1), 120, 120 + 100 * (3 - 2.25)]


@pytest.mark.parametrize(("min_mw", "edge_mw"), [(20, 50), (80, 80)])
def test_the_first_and_last_period_on_give_one_periods_ramp_or_the_minimum(min_mw, edge_mw):
    found = output_mw(demands(400, 400, 400, 0, hours=0.5), min_mw=min_mw, ramp_mw_per_h=100)
    assert found == [edge_mw, edge_mw + 50, edge_mw, 0]


def test_a_unit_that_was_on_may_begin_at_any_output():
    unit = {"min_mw": 50, "ramp_mw_per_h": 10, "initially_on": True}
    assert [output_mw(demands(mw), **unit) for mw in (0, 50, 500)] == [[0], [50], [500]]


def test_only_the_units_of_a_cluster_that_started_must_stay_on():
    # A second unit for p1 would still be on in p2, where two minimums do not fit.
    cluster = {"max_mw": 100, "min_mw": 60, "units": 2, "min_up_h": 2}
    assert output_mw(demands(200, 100, 200), **cluster) == [100, 100, 200]
    assert output_mw(demands(200, 100, 200), **cluster, initially_on=1) == [200, 100, 200]


def test_only_the_units_of_a_cluster_that_stopped_must_stay_off():
    cluster = {"max_mw": 100, "min_mw": 60, "units": 2, "min_down_h": 2, "initially_on": True}
    assert output_mw(demands(200, 100, 150, 200), **cluster) == [200, 100, 100, 200]


def test_a_unit_starts_in_a_gap_just_early_enough_to_serve_its_least_time():
    # It must be off by 6, so it must start by 6 - 2.75. Idling costs 1 an hour.
    periods = demands_in({(0, 1): 100, (5, 6): 100, (6, 7): 0})
    unit = {"min_mw": 50, "min_up_h": 2.75, "no_load_cost": 1}
    result = run(periods, **unit, start_time_h=2.5)
    assert (over_time(result, "g"), idling(result)) == ([0, 100, 0], [[], [(3.25, 5, 1)], []])
    assert output_mw(periods, **unit, start_time_h=3.5) == [0, 0, 0]


def test_a_unit_ramps_down_in_a_gap_before_it_stops():
    # From 100 MW to its minimum of 20 takes 4 h. It must be off in the last period.
    periods = demands_in({(0, 1): 100, (12, 13): 0})
    result = run(periods, 100, min_mw=20, ramp_mw_per_h=20, no_load_cost=30, initially_on=True)
    assert (over_time(result, "g"), idling(result)) == ([100, 0], [[], [(1, 5, 1)]])
    assert result.cost == approx(100 * 10 + (1 + 4) * 30)


@pytest.mark.parametrize("id", ["first", "the-last"])
def test_idling_after_an_offers_last_period_is_listed_under_that_period(id):
    unit = generator(id, 100, 10, min_mw=50, min_up_h=3, no_load_cost=1, periods=["p1", "p2"])
    periods = demands_in({(0, 1): 100, (1, 2): 100, (8, 9): 100})
    result = cleared(market(unit, PEAKER, periods=periods))
    assert idling(result, id) == [[], [(2, 3, 1)]]


def test_least_times_of_under_an_hour_hold():
    periods = demands(90, 0, 80, 80, hours=0.25)
    assert output_mw(periods, min_mw=50, min_up_h=0.5) == [0, 0, 80, 80]
    assert output_mw(periods, min_mw=50, min_down_h=0.5, initially_on=True) == [90, 0, 0, 80]


def test_a_ramp_that_binds_only_in_the_short_periods_holds_there():
    periods = demands_in({(0, 2): 100, (2, 2.25): 100, (2.25, 2.5): 500})
    assert output_mw(periods, ramp_mw_per_h=400) == [100, 100, 100 + 400 * 0.25]


def test_a_ramp_follows_time_and_not_the_order_in_which_periods_are_listed():
    periods = demands_in({(2, 3): 400, (0, 1): 400, (1, 2): 400})
    assert output_mw(periods, ramp_mw_per_h=100) == [100, 200, 300]


def test_a_ramp_is_the_same_on_a_grid_with_a_vast_loss():
    unit = generator("g", 500, 10, min_mw=80, ramp_mw_per_h=50, initially_on=True)
    periods = demands(400, 400, 0, 400, loss_mw=50_000, inertia_mws=2e6)
    result = cleared(market(unit, PEAKER, response("r", 50_000, 0, 1), periods=periods))
    assert over_time(result, "g") == [80 + 50, 80, 0, 80]


@pytest.mark.parametrize("demand_mw", [(0, 400), (400, 0)])
def test_in_a_short_gap_a_unit_ramps_from_or_to_its_minimum(demand_mw):
    # It is off in one period. From there to the middle of the other is 2.5 h.
    periods = demands_in(dict(zip([(0, 1), (3, 4)], demand_mw, strict=True)))
    found = output_mw(periods, min_mw=20, ramp_mw_per_h=20, initially_on=True)
    assert found == [20 + 20 * 2.5 if mw else 0 for mw in demand_mw]


def test_a_unit_that_is_off_in_a_gap_gains_no_ramp_from_it():
    # Idling would cost 10,000, to save 70 x 90.
    periods = demands_in({(0, 1): 0, (11, 12): 100})
    assert output_mw(periods, min_mw=20, ramp_mw_per_h=30, no_load_cost=1000) == [0, 30]


def test_a_unit_may_start_with_the_market_in_a_period_without_demand():
    periods = [spanning(1, 0, 1), spanning(2, 1, 2, demand_mw=100), spanning(3, 2, 3, demand_mw=0)]
    result = run(periods, min_mw=50, min_up_h=2)
    assert (over_time(result, "g"), idling(result)) == ([100, 0], [[(0, 1, 1)], []])
