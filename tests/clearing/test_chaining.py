"""One market after another."""

from itertools import accumulate, pairwise
from random import Random

import pytest

from clearing import carry, verify
from tests.clearing import pglib
from tests.clearing.markets import (
    cleared,
    demands,
    generator,
    market,
    over_time,
    renewable,
    storage,
)
from tests.clearing.uneven import demands_in

PEAKER = generator("peaker", 2000, 100)
NEAR = 1e-4


def during(document, periods):
    """The same offers and requirements in some of the periods."""
    ids = {period["id"] for period in periods}

    def cut(fields):
        by_period = {k: v for k, v in fields.items() if k.endswith("_mw") and isinstance(v, dict)}
        return fields | {k: {id: v[id] for id in ids} for k, v in by_period.items()}

    lists = {name: list(map(cut, document[name])) for name in ("offers", "requirements")}
    return document | lists | {"periods": periods}


def two_days(seed, hours):
    """A pglib-uc instance with a store, a cluster with ramps, and one with only least times."""
    chance, document = Random(seed), pglib.converted(pglib.random_instance(seed, 2 * hours))
    times = {"units": 2, "min_mw": 10, "min_up_h": 3, "min_down_h": 3, "initial_h": 9}
    ramps = {"ramp_up_mw_per_h": 8, "ramp_down_mw_per_h": 6, "start_up_mw": 15, "shut_down_mw": 12}
    document["offers"] += [
        generator("plain", 30, chance.randint(30, 70), no_load_cost=50, **times),
        generator("ramped", 40, chance.randint(10, 50), **times, **ramps),
        storage("store", 20, 90, efficiency=0.8, initial_mwh=30, min_mwh=10, final_price=60),
    ]
    return document


def assert_keeps_its_times(offer, units_on):
    """Of equal units, those that turned lately are still in that state."""
    units, was_on = offer.get("units", 1), int(offer.get("initially_on", 0))
    changes = [b - a for a, b in pairwise([was_on, *units_on])]
    for hour, on in enumerate(units_on):
        for least_h, sign, now, at_first in (
            (offer["min_up_h"], 1, on, was_on),
            (offer["min_down_h"], -1, units - on, units - was_on),
        ):
            lately = changes[max(0, hour + 1 - int(least_h)) : hour + 1]
            held = at_first * (offer["initial_h"] + hour < least_h)
            assert held + sum(max(0, sign * each) for each in lately) <= now, (offer["id"], hour)


def assert_keeps_its_ramps(offer, states):
    """`states` has whether one unit is on, and its output."""
    before = bool(offer.get("initially_on")), offer.get("initial_mw") or 0
    for (was_on, was_mw), (is_on, mw) in pairwise([before, *states]):
        above_min_mw = mw - is_on * offer["min_mw"] - (was_mw - was_on * offer["min_mw"])
        assert -offer["ramp_down_mw_per_h"] - NEAR <= above_min_mw, offer["id"]
        assert above_min_mw <= offer["ramp_up_mw_per_h"] + NEAR, offer["id"]
        assert was_on or mw <= offer["start_up_mw"] + NEAR, offer["id"]
        assert is_on or was_mw <= offer["shut_down_mw"] + NEAR, offer["id"]


def assert_runs_as_one_market(document, awards, commitment):
    for offer in document["offers"]:
        mw = [row.volume for row in awards if (row.offer, row.kind) == (offer["id"], "energy")]
        rows = [row for row in commitment if row.offer == offer["id"]]
        assert len(mw) == len(document["periods"])
        if offer["kind"] == "storage":
            gains_mwh = (-each * (offer["efficiency"] if each < 0 else 1) for each in mw)
            levels_mwh = list(accumulate(gains_mwh, initial=offer["initial_mwh"]))
            assert offer["min_mwh"] - NEAR <= min(levels_mwh)
            assert max(levels_mwh) <= offer["energy_mwh"] + NEAR
        elif rows:
            assert_keeps_its_times(offer, [row.units_on for row in rows])
        if rows and rows[0].by_unit:
            for unit in range(offer["units"]):
                states = [(row.by_unit[unit].on, row.by_unit[unit].energy_mw) for row in rows]
                assert_keeps_its_ramps(offer, states)
                assert_keeps_its_times(offer | {"units": 1}, [int(on) for on, _ in states])
        elif "start_up_mw" in offer:
            assert_keeps_its_ramps(offer, zip([row.units_on for row in rows], mw, strict=True))


def chained(document, hours, look_ahead_h=0, *, is_carried=True):
    """The awards and the commitment of both days."""
    periods = document["periods"]
    today, tomorrow = (
        during(document, x) for x in (periods[: hours + look_ahead_h], periods[hours:])
    )
    first, midnight = cleared(today, mip_gap=0.02), periods[hours]["start"]
    if is_carried:
        tomorrow = carry(today, first, tomorrow).model_dump()
    second = cleared(tomorrow, mip_gap=0.02)
    return [
        [row for row in getattr(first, name) if row.end <= midnight] + getattr(second, name)
        for name in ("awards", "commitment")
    ]


@pytest.mark.parametrize(
    ("seed", "hours", "look_ahead_h"),
    [
        *((seed, 4, 2 * (seed % 2)) for seed in range(6)),
        pytest.param(6, 24, 0, marks=pytest.mark.slow),
    ],
)
def test_two_chained_days_break_no_ramp_least_time_or_level(seed, hours, look_ahead_h):
    document = two_days(seed, hours)
    assert_runs_as_one_market(document, *chained(document, hours, look_ahead_h))


def test_two_days_that_are_not_chained_do_break_them():
    document = two_days(0, 4)
    days = chained(document, 4, is_carried=False)
    with pytest.raises(AssertionError):
        assert_runs_as_one_market(document, *days)


def split(*offers, periods, at):
    today, tomorrow = (market(*offers, PEAKER, periods=x) for x in (periods[:at], periods[at:]))
    return today, cleared(today), tomorrow


def state(offer):
    return offer.initially_on, offer.initial_h, offer.initial_mw


@pytest.mark.parametrize(
    ("fields", "demand_mw", "expected"),
    [
        ({}, [0, 60, 70], (True, 2, 70)),
        ({"initially_on": True, "initial_h": 4}, [60, 60, 70], (True, 7, 70)),
        ({"initially_on": True}, [60, 0, 0], (False, 2, None)),
        ({}, [0, 0, 0], (False, 8760, None)),
        ({"units": 3, "initial_h": 5}, [0, 60, 150], (2, [2, 1, 8], 75)),
        ({"periods": ["p1"]}, [60, 60, 60], (False, 2, None)),
    ],
)
def test_a_unit_carries_its_state(fields, demand_mw, expected):
    unit = generator("g", 100, 10, min_mw=60, **fields)
    today, result, tomorrow = split(unit, periods=demands(*demand_mw, 0), at=3)
    tomorrow["offers"][0] = unit | {"periods": None}
    assert state(carry(today, result, tomorrow).offers[0]) == expected


def test_idling_in_a_gap_counts_as_time_on():
    unit = generator("g", 100, 10, min_mw=60, start_cost=500, no_load_cost=1)
    periods = demands_in({(0, 1): 60, (5, 6): 60, (6, 7): 0})
    assert state(carry(*split(unit, periods=periods, at=2)).offers[0]) == (True, 6, 60)


def test_a_store_carries_its_level_from_before_the_look_ahead():
    store, periods = storage("s", 10, 50, initial_mwh=45), demands(20, 20, 20)
    today, tomorrow = (market(store, PEAKER, periods=x) for x in (periods, periods[2:]))
    assert carry(today, cleared(today), tomorrow).offers[0].initial_mwh == 45 - 2 * 10


def test_a_cold_start_costs_the_same_across_midnight():
    cold = {"start_cost": 100, "cold_starts": [{"off_h": 3, "cost": 700}], "initially_on": True}
    unit = generator("g", 100, 10, min_mw=60, **cold)
    tomorrow = carry(*split(unit, periods=demands(60, 0, 0, 0, 60), at=3))
    assert cleared(tomorrow.model_dump()).cost == pytest.approx(600 + 700)


def test_a_new_offer_keeps_its_own_state_and_a_derated_one_fits_its_rating():
    today, result, tomorrow = split(generator("g", 100, 10), periods=demands(100, 100), at=1)
    tomorrow["offers"] = [generator("g", 80, 10), generator("g", 9, 1, provider="new")]
    following = carry(today, result, tomorrow)
    assert list(map(state, following.offers)) == [(True, 1, 80), (None, None, None)]
    assert over_time(cleared(following.model_dump()), "g") == [80, 9]


def test_what_cannot_be_carried_is_refused():
    unit, store = generator("g", 100, 10, ramp_mw_per_h=10), storage("s", 1, 1)
    today, result, tomorrow = split(unit, periods=demands(50, 50), at=1)
    same_ids = market(unit, PEAKER, periods=demands_in({(24, 25): 50}))
    for arguments, words in (
        ((today, result, today), "must start as one of this one's energy periods ends"),
        ((today, cleared(same_ids), tomorrow), "not that of this market"),
        ((today, result, tomorrow | {"offers": [unit | {"units": 2}]}), "had 1 units, not 2"),
        ((today | {"offers": [store]}, result, tomorrow | {"offers": [store]}), "no offer 's'"),
    ):
        with pytest.raises(ValueError, match=words):
            carry(*arguments)


@pytest.mark.parametrize(("date", "hours"), [((10, 30), 25), ((3, 27), 23)])
def test_a_ramped_unit_is_carried_into_a_day_when_the_clocks_change(date, hours):
    coal, (month, day) = generator("coal", 400, 10, min_mw=100, ramp_mw_per_h=60), date
    blocks = {"time_zone": "Europe/London", "length_minutes": 240, "starts_at": "23:00"}
    blocks |= {"wall_clock": True, "losses_mw": {}, "demand_mw": 300}
    today, tomorrow = (
        market(coal, PEAKER, periods=blocks | {"date": f"2027-{month:02}-{each}"})
        for each in (day, day + 1)
    )
    following = carry(today, cleared(today), tomorrow)
    assert cleared(following.model_dump()).cost == pytest.approx(300 * hours * 10)


@pytest.mark.parametrize(("last_h", "first_h"), [(4, 5), (4, 3), (0.25, 9)])
@pytest.mark.parametrize(("price", "sign"), [(10, 1), (500, -1)])
def test_a_carried_ramp_runs_from_the_middle_of_one_period_to_the_next(
    last_h, first_h, price, sign
):
    unit = generator("g", 900, 10, min_mw=100, ramp_mw_per_h=60, initially_on=True)
    periods = demands_in({(0, last_h): 500, (last_h, last_h + first_h): 900})
    today, result, tomorrow = split(unit, periods=periods, at=1)
    tomorrow["offers"][0] = unit | {"price": price}
    (output_mw,) = over_time(cleared(carry(today, result, tomorrow).model_dump()), "g")
    assert output_mw == pytest.approx(500 + sign * 60 * (last_h + first_h) / 2)


@pytest.mark.parametrize(
    ("level_mwh", "change", "carried_mwh", "cost", "words"),
    [
        (
            100,
            {"energy_mwh": 99},
            99,
            80 * 100,
            "100 MWh, which is cut to its new energy_mwh of 99",
        ),
        (100, {"energy_mwh": 15}, 15, 85 * 100, "which is cut"),
        (10, {"min_mwh": 30, "initial_mwh": 30}, 10, 100 * 100, "min_mwh of 30 is lowered"),
        (40, {"min_mwh": 30, "initial_mwh": 30}, 40, 90 * 100, ""),
    ],
)
def test_a_store_whose_limits_change_is_carried_with_no_more_than_it_held(
    level_mwh, change, carried_mwh, cost, words, caplog
):
    store = storage("s", 20, 100, initial_mwh=level_mwh, final_mwh=level_mwh)
    today, result, tomorrow = split(store, periods=demands(100, 100), at=1)
    tomorrow["offers"][0] = storage("s", 20, 100) | change
    following = carry(today, result, tomorrow)
    assert following.offers[0].initial_mwh == carried_mwh
    assert [words in each for each in caplog.messages] == [True] * bool(words)
    assert cleared(following.model_dump()).cost == pytest.approx(cost)


BASE = generator("base", 50, 20, min_mw=50, must_run=True)


@pytest.mark.parametrize("efficiency", [0.9, 0.7, 6 / 7])
def test_a_store_that_a_look_ahead_left_just_enough_room_takes_the_surplus(efficiency):
    offers = BASE, generator("gas", 500, 90), storage("s", 100, 40, efficiency=efficiency)
    wind, periods = renewable("wind", {"p1": 300, "p2": 0, "p3": 0}, -5), demands(100, 30, 200)
    today = market(*offers, wind, periods=periods, mip_gap=0)
    following = carry(today, cleared(today), market(*offers, periods=periods[1:], mip_gap=0))
    result = cleared(following.model_dump())
    assert (result.status, result.cost) == ("cleared", pytest.approx(2 * 50 * 20 + 110 * 90))
    assert efficiency != 0.9 or following.offers[2].initial_mwh == 22


@pytest.mark.parametrize(("speck_mwh", "status"), [(5e-9, "cleared"), (1e-3, "shortfall")])
def test_a_speck_of_energy_is_no_surplus(speck_mwh, status):
    store = storage("s", 100, 40, efficiency=0.9, initial_mwh=22 + speck_mwh)
    result = cleared(market(BASE, PEAKER, store, periods=demands(30, 200)))
    assert (result.status, result.security[0].secure) == (status, status == "cleared")
    assert (result.prices[0].energy == -30_000) == (status == "shortfall")


@pytest.mark.parametrize(("level_mwh", "is_excused"), [(0, False), (22.5, False), (22.4999, True)])
def test_only_a_level_with_rounding_in_it_excuses_an_imbalance(level_mwh, is_excused):
    """Awards have seven decimals here, so this demand is 50 of the last too high."""
    offers = generator("g", 1000, 10), storage("s", 0, 40, initial_mwh=level_mwh)
    short = market(*offers, periods=demands(1000.000005))
    assert cleared(short).security[0].unserved_mw == (0 if is_excused else 0.000005)
    met = market(*offers, periods=demands(1000))
    problems = " ".join(verify(short, cleared(met)))
    assert ("does not meet the demand" in problems) != is_excused


def test_a_speck_of_demand_is_not_unserved_and_starts_no_unit():
    store = storage("s", 100, 40, initial_mwh=22 - 5e-8)
    unit = generator("g", 100, 90, min_mw=10, start_cost=5000)
    result = cleared(market(store, unit, periods=demands(22)))
    assert (result.status, result.cost) == ("cleared", 0)
