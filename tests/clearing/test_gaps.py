"""Time passes between periods."""

from itertools import groupby, product
from random import Random

import pytest

from tests.clearing.markets import MIDNIGHT, case, cleared, generator, market, over_time, period

PEAKER = generator("peaker", 1000, 100)


def in_hours(demand_by_hour):
    """Periods of an hour each. One whose demand is None clears no energy."""
    return [period(hour + 1, 0, demand_mw=mw) for hour, mw in demand_by_hour.items()]


def idling(result):
    return [
        tuple((time - MIDNIGHT).total_seconds() / 3600 for time in (each.start, each.end))
        for row in result.commitment
        for each in row.idling
    ]


def test_a_unit_idles_through_a_gap_where_that_is_cheaper_than_a_start():
    document = case("faults/gap-free")
    assert idling(cleared(document)) == [(1, 24)]
    document["offers"][0]["start_cost"] = 2000
    result = cleared(document)
    assert (idling(result), result.cost) == ([], 2 * (2000 + 100 + 1000))


def test_the_least_time_on_is_served_in_the_gap_and_no_longer():
    unit = generator("g", 100, 10, min_mw=50, min_up_h=3.5, no_load_cost=40)
    result = cleared(market(unit, PEAKER, periods=in_hours({0: 100, 12: 20})))
    assert (idling(result), result.cost) == ([(1, 3.5)], 1000 + 3.5 * 40 + 2000)


def test_a_unit_ramps_up_in_a_gap_only_while_it_is_on():
    # From its minimum of 20 MW it takes 4 h to reach 100, at 30 an hour.
    unit = generator("g", 100, 10, min_mw=20, ramp_mw_per_h=20, no_load_cost=30)
    result = cleared(market(unit, PEAKER, periods=in_hours({0: 0, 12: 100})))
    assert (idling(result), over_time(result, "g")) == ([(8, 12)], [0, 100])


def test_a_least_time_of_many_periods_holds_to_the_period():
    def hours_on(min_up_h):
        unit = generator("g", 100, 10, min_mw=50, min_up_h=min_up_h, min_down_h=55)
        demand = dict.fromkeys(range(120), 80) | {60: 0}
        return sum(
            map(bool, over_time(cleared(market(unit, PEAKER, periods=in_hours(demand))), "g"))
        )

    # Hours 0 to 59, and from 115 after 55 hours off. Or else only from 61.
    assert (hours_on(60), hours_on(61)) == (60 + 5, 59)


def least_cost_hour_by_hour(unit, demand_by_hour):
    """By brute force over being on or off in each hour, in a period or not."""
    hours = range(min(demand_by_hour), max(h for h, mw in demand_by_hour.items() if mw) + 1)
    return min(_cost(unit, demand_by_hour, hours, on) for on in product((0, 1), repeat=len(hours)))


def _cost(unit, demand_by_hour, hours, on):
    runs = [(state, len(list(run))) for state, run in groupby([unit["initially_on"], *on])]
    least_h = {1: unit["min_up_h"], 0: max(unit["min_down_h"], unit["start_time_h"])}
    too_soon = len(runs) > 1 and not runs[0][0] and runs[0][1] - 1 < unit["start_time_h"]
    if too_soon or any(length < least_h[state] for state, length in runs[1:-1]):
        return float("inf")
    cost = unit["start_cost"] * sum(state for state, _ in runs[1:]) + unit["no_load_cost"] * sum(on)
    for hour, is_on in zip(hours, on, strict=True):
        if (mw := demand_by_hour.get(hour)) is not None:
            is_offered = f"p{hour + 1}" in unit["periods"]
            if is_on and (mw < unit["min_mw"] or not is_offered):
                return float("inf")
            cost += mw * (unit["price"] if is_on else PEAKER["price"])
    return cost


@pytest.mark.parametrize("seed", range(40))
def test_gaps_cost_what_brute_force_finds_hour_by_hour(seed):
    rng = Random(seed)
    hours = sorted(rng.sample(range(12), 5))
    demand = {hour: rng.choice([None, 20, 100, 100]) for hour in hours} | {hours[-1]: 100}
    unit = generator(
        "g",
        100,
        10,
        min_mw=50,
        no_load_cost=rng.choice([100, 900]),
        start_cost=rng.choice([0, 1000, 5000]),
        min_up_h=rng.choice([0, 2, 4]),
        min_down_h=rng.choice([0, 3, 5]),
        start_time_h=rng.choice([0, 0, 2]),
        initially_on=rng.choice([0, 1]),
        periods=[f"p{h + 1}" for h, mw in demand.items() if mw and (h > 7 or rng.random() < 0.8)]
        or [f"p{hours[-1] + 1}"],
    )
    result = cleared(market(unit, PEAKER, periods=in_hours(demand)), mip_gap=0)
    assert result.cost == pytest.approx(least_cost_hour_by_hour(unit, demand))
