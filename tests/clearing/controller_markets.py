"""Seeded random markets of droops, relays, lags and ramps, in both directions.

`python -m tests.clearing.controller_markets 500` clears that many, and simulates each apart.
"""

import sys
from random import Random

from tests.clearing.controller_oracle import assert_secure
from tests.clearing.markets import (
    GRID,
    cleared,
    inertia,
    market,
    offer,
    period,
    reduction,
    response,
)


def curve(*points):
    return [{"deviation_hz": hz, "share": share} for hz, share in points]


def named(id, product, max_mw, price, **more):
    return offer("response", id, price, product=product, max_mw=max_mw, **more)


def controller_market(seed, *, periods=1, lumpy=0.0, both_ways=False):
    rng = Random(seed)
    products = {f"k{number}": _product(rng, both_ways) for number in range(rng.randint(2, 5))}
    products["firm"] = {"delivery_time_s": 1, "direction": "both"}
    forecasts = []
    for number in range(periods):
        forecast = period(number + 1, rng.randrange(700, 1700), rng.randrange(70_000, 160_000))
        forecast["damping_mw_per_hz"] = rng.choice([0, 0, 150, 400])
        if both_ways:
            forecast["demand_losses_mw"] = {"export": rng.randrange(400, 1200)}
        forecasts.append(forecast)

    offers = [named("backstop", "firm", 4000, 80), response("ramp", 400, 6.5, 8, delay_s=0.4)]
    offers += [reduction("part-load", 200, round(rng.uniform(10, 40), 2))]
    offers += [inertia(f"h{n}", 20_000, round(rng.uniform(0.02, 0.3), 3)) for n in range(3)]
    for name in list(products)[:-1]:
        for number in range(6):
            mw = rng.randrange(50, 400)
            least_mw = mw * (rng.random() < lumpy)
            offers.append(
                named(f"{name}.{number}", name, mw, round(rng.uniform(1, 20), 2), min_mw=least_mw)
            )
    grid = GRID | {"max_deviation_hz": rng.choice([0.5, 0.8])}
    if rng.random() < 0.3:
        grid["max_steady_deviation_hz"] = 0.4
    return market(*offers, periods=forecasts, grid=grid) | {"products": products}


def _product(rng, both_ways):
    product = {
        "delay_s": rng.choice([0, 0.2, 0.5, 1]),
        "delivery_time_s": rng.choice([0.5, 1, 4, 9]),
        "lag_s": rng.choice([0, 0, 0.3, 2]),
        "counted_share": rng.choice([1, 1, 0.85]),
        "direction": rng.choice(["up", "down", "both"]) if both_ways else "up",
    }
    draw = rng.random()
    if draw < 0.3:
        return product | {"trigger_deviation_hz": rng.choice([0.1, 0.3, 0.45])}
    if draw < 0.9:
        points = rng.choice(
            [[(0.2, 0.05), (0.5, 1)], [(0.1, 0.05), (0.2, 1)], [(0.2, 1)], [(1, 1)]]
        )
        return product | {"deadband_hz": rng.choice([0, 0.015, 0.05]), "curve": curve(*points)}
    return product


if __name__ == "__main__":
    failed = 0
    for seed in range(*map(int, sys.argv[1:])):
        document = controller_market(seed, lumpy=0.3 * (seed % 2), both_ways=seed % 3 == 0)
        try:
            assert_secure(document, cleared(document))
        except Exception as error:
            failed += 1
            print(seed, repr(error)[:400], flush=True)
    print(f"{failed} failed")
    sys.exit(bool(failed))
