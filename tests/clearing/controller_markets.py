"""Seeded random markets of droops, relays, lags and ramps, in both directions.

`python -m tests.clearing.controller_markets 500` clears that many, and simulates each apart.
With `--intruder`, they have few offers and no ideal backstop, and one provider then adds its own.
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


def thin_market(seed):
    """A few large offers of odd products, with any of the things that make a whole event hard."""
    rng = Random(seed)
    both_ways = rng.random() < 0.5
    products = {f"k{number}": _product(rng, both_ways) for number in range(rng.randint(2, 4))}
    for product in products.values():
        product["delay_s"] *= rng.choice([1, 1, 2])
        if rng.random() < 0.2:
            product["sustain_s"] = rng.choice([5, 30, 900])
    products["plain"] = rng.choice(
        [
            {"delay_s": 0.5, "delivery_time_s": 0.5, "curve": curve((0.2, 0.05), (0.5, 1))},
            {"delay_s": 0.2, "lag_s": 1, "deadband_hz": 0.015, "curve": curve((0.5, 1))},
            {"delivery_time_s": 2},
        ]
    ) | {"direction": "both"}
    forecast = period(1, rng.randrange(700, 1400), rng.randrange(80_000, 200_000))
    forecast["damping_mw_per_hz"] = rng.choice([0, 0, 200, 400])
    if rng.random() < 0.4:
        forecast["losses_mw"]["link"] = rng.randrange(100, 700)
    if both_ways:
        forecast["demand_losses_mw"] = {"export": rng.randrange(400, 1000)}
    mw = rng.choice([1500, 2000, 3000])
    offers = [named("rival", "plain", mw, 10, min_mw=mw * (rng.random() < 0.3))]
    offers += [
        named(name, name, 600, rng.randint(2, 15)) for name in products if rng.random() < 0.3
    ]
    if rng.random() < 0.4:
        offers.append(inertia("spin", 100_000, 0.05))
    grid = GRID | rng.choice([{}, {"max_rise_hz": 0.5}])
    grid |= rng.choice([{}, {"max_steady_deviation_hz": 0.5}])
    grid |= rng.choice([{}, {}, {"start_deviation_hz": 0.1}])
    return market(*offers, periods=[forecast], grid=grid) | {"products": products}


def with_intruder(document, seed):
    """One more provider's offers: of any product, at any price, lumpy or not."""
    rng, offers = Random(-seed), []
    for number in range(rng.randint(1, 3)):
        name, mw = rng.choice(list(document["products"])), rng.choice([100, 900, 3000, 20_000])
        price, least_mw = rng.choice([-50, -0.01, 0, 0.5, 3]), mw * rng.choice([0, 0, 0.5, 1])
        offers.append(named(f"x{number}", name, mw, price, min_mw=least_mw, provider="intruder"))
    return document | {"offers": document["offers"] + offers}


def assert_survives_intruder(seed):
    """False if the market is not secure to begin with."""
    before = cleared(document := thin_market(seed))
    if before.status != "cleared":
        return False
    assert_secure(document, before)
    after = cleared(document := with_intruder(document, seed))
    assert after.status == "cleared"
    assert_secure(document, after)
    return True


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
    for seed in range(*(int(word) for word in sys.argv[1:] if word.isdigit())):
        document = controller_market(seed, lumpy=0.3 * (seed % 2), both_ways=seed % 3 == 0)
        try:
            if "--intruder" in sys.argv:
                assert_survives_intruder(seed)
            else:
                assert_secure(document, cleared(document))
        except Exception as error:
            failed += 1
            print(seed, repr(error)[:400], flush=True)
    print(f"{failed} failed")
    sys.exit(bool(failed))
