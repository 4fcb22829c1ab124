"""Competitive markets, and the worst that a provider with no permissions can add to them.

`python -m tests.clearing.newcomers FIRST LAST` checks those seeds, and prints each failure.
"""

import sys
from random import Random

from tests.clearing.energy_oracle import assert_every_trip_secure
from tests.clearing.markets import (
    cleared,
    generator,
    inertia,
    market,
    period,
    renewable,
    response,
    storage,
)

GRID = {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 0.5, "max_deviation_hz": 0.8}
RAMPS = {"fast": {"delivery_time_s": 1}, "high": {"delivery_time_s": 1, "direction": "down"}}
CONTROLLERS = {
    "droop": {"delay_s": 0.5, "delivery_time_s": 0.5, "curve": [{"deviation_hz": 0.5, "share": 1}]},
    "relay": {"delay_s": 0.5, "delivery_time_s": 0.5, "trigger_deviation_hz": 0.3},
}
PRICES = [-1e5, -2e4, -900, -20, -0.01, 0, 0, 0, 1, 9, 4000, 9999, 29_000, 1e5]
SLIVERS_MW = [1e-10, 5e-9, 5e-7, 1e-4, 0.002, 0.04, 1, 9, 49]


def competitive_market(rng):
    """Four rivals, any three of which could meet every need. Some have minimum volumes."""
    kind = rng.choices(["services", "requirement", "energy", "controllers"], [6, 6, 7, 1])[0]
    loss_mw, least_mw = rng.choice([500, 1000]), rng.choice([0, 1, 50, 100])
    forecast = {"inertia_mws": rng.choice([60_000, 200_000])}
    products = RAMPS | (CONTROLLERS if kind == "controllers" else {})
    rules = {"pricing": rng.choice(["fixed_binary", "fixed_binary", "uniform"])}
    if rng.random() < 0.2:
        rules |= {"volume_step_mw": 1, "price_step": 0.01}
    if rng.random() < 0.3:
        forecast["demand_losses_mw"] = {"export": 300}
    if kind == "energy":
        forecast |= {"demand_mw": rng.choice([900, 2000, 6000]), "inertia_mws": 30_000}

    offers = []
    for rival in range(4):
        own = [
            response(name, 600, rng.randint(5, 15), None, product=name, min_mw=least_mw)
            for name in products
        ]
        own.append(inertia("inertia", 20_000, rng.choice([0.01, 0.05])))
        if kind == "energy":
            headroom = {"max_mw": 50, "delivery_time_s": 5, "price": 2}
            unit = generator("gas", 400, rng.randint(40, 60), units=6, min_mw=least_mw)
            own.append(unit | {"inertia_constant_s": 5, "response": headroom})
        offers += [offer | {"provider": f"rival {rival}"} for offer in own]

    periods = [period(n + 1, loss_mw, **forecast) for n in range(rng.choice([1, 1, 2, 3]))]
    document = market(*offers, periods=periods, grid=GRID, **rules) | {"products": products}
    if kind == "requirement":
        limits = rng.choice([{"min_mw": 1000}, {"min_mw": 1000, "max_mw": 1000}])
        document["requirements"] = [{"id": "fast", "products": ["fast"], **limits}]
    return document


def newcomers_offers(rng, document):
    """Their sizes leave slivers of the market's own needs, and their prices are extreme."""
    forecast = document["periods"][0]
    needs_mw = [forecast["losses_mw"]["unit"], 1000, 300, forecast.get("demand_mw", 1000)]
    sliver_mw = rng.choice(SLIVERS_MW)

    def size_mw():
        nearly = rng.choice(needs_mw) + rng.choice([-1, -1, -1, 1]) * sliver_mw
        return rng.choice([nearly, nearly, sliver_mw, 2 * sliver_mw, rng.randint(1, 3000), 1e5])

    def bounds(unit, most):
        return {f"max_{unit}": most, f"min_{unit}": rng.choice([0, most, most, most / 2])}

    def shape():
        if rng.random() < 0.7:
            return {"product": rng.choice(["fast", *document["products"]])}
        return {"delay_s": rng.choice([0, 0.5, 30]), "delivery_time_s": rng.choice([0, 1, 10])}

    def service(id, earlier):
        if rng.random() < 0.8:
            offer = response(id, 0, rng.choice(PRICES), None) | shape() | bounds("mw", size_mw())
        else:
            offer = inertia(id, 0, rng.choice(PRICES)) | bounds("mws", 50 * size_mw())
        link = rng.choice([None, None, "block", "exclusive_group", "shared_capacity", "together"])
        parents = [o["id"] for o in earlier if o["kind"] == "response" and o["min_mw"]]
        if parents and rng.random() < 0.2:
            offer["parent"] = rng.choice(parents)
        return offer | ({link: link == "block" or "group"} if link else {})

    def plant(id):
        price, mw = rng.choice(PRICES), size_mw()
        reserve = shape() | {"max_mw": size_mw(), "price": rng.choice(PRICES)}
        more = {"response": reserve} if rng.random() < 0.4 else {}
        if (kind := rng.random()) < 0.15:
            return renewable(id, mw, price)
        if kind < 0.4:
            more |= {"efficiency": rng.choice([1, 0.8]), "final_price": rng.choice([0, 60, 5000])}
            return storage(id, mw, 4 * mw, price, initial_mwh=rng.choice([0, 2 * mw]), **more)
        options = {"units": 3, "min_up_h": 3, "ramp_mw_per_h": mw / 4, "inertia_constant_s": 10}
        options |= {"start_cost": 1000 * mw, "no_load_cost": 10 * mw}
        more |= {name: value for name, value in options.items() if rng.random() < 0.2}
        return generator(id, mw, price, **more) | bounds("mw", mw)

    offers = []
    for id in "abcdef"[: rng.choice([1, 2, 2, 2, 3, 6])]:
        is_plant = "demand_mw" in forecast and rng.random() < 0.75
        offers.append(plant(id) if is_plant else service(id, offers))
    return [offer | {"provider": "newcomer"} for offer in offers]


def with_a_newcomer(seed):
    rng = Random(seed)
    document = competitive_market(rng)
    return document | {"offers": document["offers"] + newcomers_offers(rng, document)}


def bill(result):
    return sum(row.payment for row in result.awards) + sum(row.amount for row in result.make_whole)


def assert_harmless(document):
    result = cleared(document)
    assert result.status == "cleared", "it is short"
    assert all(row.secure for row in result.security), "it is not secure"
    if "droop" not in document["products"]:
        against_a_fall = [row for row in result.awards if row.product != "high"]
        assert_every_trip_secure(document, result.model_copy(update={"awards": against_a_fall}))
    relaxed = bill(cleared(document, pricing="relaxed"))
    assert bill(result) <= relaxed + abs(relaxed) + 0.01, f"{bill(result)} against {relaxed}"
    return result


if __name__ == "__main__":
    seeds, failures = range(int(sys.argv[1]), int(sys.argv[2]) + 1), 0
    for seed in seeds:
        try:
            assert_harmless(with_a_newcomer(seed))
        except Exception as error:
            failures += 1
            print(seed, repr(error)[:300], flush=True)
    print(f"{failures} of {len(seeds)} failed")
