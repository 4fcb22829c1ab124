"""`verify` finds plant that would rather have another plan, and only such plant."""

from random import Random

import numpy as np
import pytest
from scipy.optimize import linprog

from clearing import verify
from tests.clearing.markets import (
    cleared,
    demands,
    generator,
    market,
    renewable,
    response,
    storage,
)

UNSUPPORTED = "would earn more"
GAS = generator("gas", 1000, 50, provider="other")
# The energy prices are 10, then 50.
WIND = renewable("wind", {"p1": 500, "p2": 0}, 10, provider="other")
FAST = {"max_mw": 100, "delivery_time_s": 1}


def is_unsupported(document, result, **changes):
    """If the first offer had been different."""
    offers = [document["offers"][0] | changes, *document["offers"][1:]]
    return any(UNSUPPORTED in each for each in verify(document | {"offers": offers}, result))


@pytest.mark.parametrize(
    ("fields", "same", "different"),
    [
        ({}, {"price": 39}, {"price": 41}),
        ({"price": 41}, {"price": 40}, {"price": 39}),
        ({"efficiency": 0.5}, {"price": 29}, {"price": 31}),
        ({}, {"max_mw": 200}, {"energy_mwh": 81}),
        ({"max_mw": 30}, {"energy_mwh": 200}, {"max_mw": 31}),
        ({}, {"final_price": 49}, {"final_price": 51}),
        ({"final_mwh": 40}, {"final_price": 49}, {"final_mwh": 39}),
        ({"final_mwh": 40}, {"final_price": 49}, {"final_mwh": 41}),
        ({"initial_mwh": 40, "min_mwh": 40}, {"min_mwh": 0, "final_mwh": 40}, {"min_mwh": 39}),
    ],
)
def test_a_store_that_buys_at_10_and_sells_at_50(fields, same, different):
    document = market(storage("x", 100, 80) | fields, WIND, GAS, periods=demands(100, 200))
    result = cleared(document)
    assert not is_unsupported(document, result, **same)
    assert is_unsupported(document, result, **different)


@pytest.mark.parametrize(("price", "is_wrong"), [(6, False), (8, True)])
def test_a_store_that_holds_energy_to_back_its_response(price, is_wrong):
    # A MW of response earns 20, and holds back a quarter of a MWh that would sell at 50.
    store = storage("x", 500, 80, initial_mwh=80, response=FAST)
    document = market(store, GAS, response("r", 900, 20, 1), periods=demands(200, loss_mw=300))
    changed = FAST | {"price": price}
    assert is_unsupported(document, cleared(document), response=changed) == is_wrong


@pytest.mark.parametrize(
    ("fields", "same", "different"),
    [
        # It loses 10 on each MW at first, to gain 30 on it later.
        ({"ramp_mw_per_h": 20, "initial_mw": 30}, {"price": 29}, {"price": 31}),
        ({"ramp_mw_per_h": 20, "initial_mw": 30}, {"ramp_down_mw_per_h": 99}, {"initial_mw": 31}),
        ({"start_up_mw": 30, "initially_on": False, "price": 5}, {"price": 9}, {"start_up_mw": 31}),
        (
            {"ladder": [{"above_mw": 40, "price": 60}], "units": 2},
            {"ladder": [{"above_mw": 40, "price": 51}]},
            {"ladder": [{"above_mw": 40, "price": 49}]},
        ),
        ({"ladder": [{"above_mw": 40, "price": 60}]}, {"price": 49}, {"price": 51}),
    ],
)
def test_a_unit_that_is_paid_10_and_then_50(fields, same, different):
    unit = generator("x", 100, 20, must_run=True) | fields
    document = market(unit, WIND, GAS, periods=demands(100, 200))
    result = cleared(document)
    assert not is_unsupported(document, result, **same)
    assert is_unsupported(document, result, **different)


PRODUCTS = {
    "spin": {"spinning": True},
    "down": {"direction": "down"},
    "both": {"direction": "both"},
}
PERIODS, MOST_MW, RAMP_MW, STORE_MWH = 5, 40, 30, 150


def best_profit(kind, margins):
    """By a linear program of its own. Each period has an output, then a volume of each product."""
    output, spin, down, both = np.split(np.eye(4 * PERIODS), 4)
    if kind == "generator":
        change = np.diff(output, axis=0, prepend=0)
        most_mw = RAMP_MW + 50 * (np.arange(PERIODS) == 0)
        rows = [
            (change + spin, most_mw),
            (-change, 2 * RAMP_MW - most_mw),
            (down + both - output, 0),
        ]
    else:
        rows, drawn = [(down + both - output, 100)], output.cumsum(axis=0)
        for each in (drawn, drawn - output):
            rows += [(each + (spin + both) / 4, 50), ((down + both) / 4 - each, STORE_MWH - 50)]
    rows.append((output + spin + both, 100))
    limits = np.concatenate([np.broadcast_to(limit, PERIODS) for _, limit in rows])
    bounds = [(-100, 100)] * PERIODS + [(0, MOST_MW)] * 3 * PERIODS
    return -linprog(-margins, np.vstack([left for left, _ in rows]), limits, bounds=bounds).fun


@pytest.mark.parametrize(
    "plant",
    [
        generator("x", 100, 0, must_run=True, ramp_mw_per_h=RAMP_MW, initial_mw=50),
        storage("x", 100, STORE_MWH, initial_mwh=50),
    ],
    ids=lambda offer: offer["kind"],
)
def test_it_agrees_with_a_linear_program_as_the_prices_change(plant):
    rng, periods = Random(1), demands(*[400] * PERIODS)
    offers = [plant | {"response": [{"product": name, "max_mw": MOST_MW} for name in PRODUCTS]}]
    for id in (period["id"] for period in periods):
        offers.append(renewable(id, 900, rng.uniform(-30, 40), periods=[id]))
        offers += [
            response(name + id, 900, rng.uniform(1, 20), None, product=name, periods=[id])
            for name in PRODUCTS
        ]
    required = [{"id": name, "products": [name], "min_mw": 100} for name in PRODUCTS]
    document = market(*offers, periods=periods) | {"products": PRODUCTS, "requirements": required}
    result = cleared(document)
    order = [None, *PRODUCTS]
    rows = sorted(
        (r for r in result.awards if r.offer == "x"), key=lambda r: order.index(r.product)
    )
    volumes, prices = np.array([(row.volume, row.price) for row in rows]).T
    verdicts = []
    for _ in range(25):
        moved = prices + [rng.choice([0, 0, 0, rng.uniform(-15, 15)]) for _ in rows]
        for row, price in zip(rows, moved.tolist(), strict=True):
            row.price = price
        verdicts.append(best_profit(plant["kind"], moved) > moved @ volumes + 0.01)
        assert is_unsupported(document, result) == verdicts[-1]
    assert 3 <= sum(verdicts) <= 22
