"""Seeded markets with tied prices, tiny and vast offers, clusters, gaps and every link.

`python -m tests.clearing.awkward_markets 10000` clears and verifies that many. Add
`--controllers` for those with controllers, `--plant` for those with every field of plant, or
`--requirements` for those with requirements.
"""

import sys
from datetime import timedelta
from random import Random

from pydantic import ValidationError

from clearing import Market
from tests.clearing.markets import (
    GRID,
    MIDNIGHT,
    cleared,
    generator,
    inertia,
    market,
    reduction,
    renewable,
    response,
    storage,
)
from tests.clearing.oracles import assert_links_hold
from tests.clearing.requirement_markets import ZONES, need, with_some_requirements

SPECKS = 5e-324, 1e-300, 1e-12, 3e-9, 4e-7, 1e-6, 1.2345e-4, 0.0107
_PLANT_PRODUCTS = {
    "low": {"delivery_time_s": 5},
    "high": {"delivery_time_s": 2, "direction": "down"},
    "either": {"delivery_time_s": 1, "direction": "both", "spinning": True},
    "spin": {"spinning": True},
}


def awkward_market(seed):
    rng = Random(seed)
    has_energy = rng.random() < 0.5
    periods = _periods(rng, has_energy)
    ids = [period["id"] for period in periods]
    offers = []
    for number in range(rng.randint(2, 10)):
        offers.append(_linked(rng, _service(rng, f"s{number}"), offers, ids))
    if rng.random() < 0.85:
        offers += [response("backstop", 4000, 60, 2), inertia("spare", 60_000, 2)]
    if with_demand := [period["id"] for period in periods if "demand_mw" in period]:
        offers += [_plant(rng, f"u{number}", with_demand) for number in range(rng.randint(1, 4))]
        if rng.random() < 0.85:
            offers.append(generator("peaker", 3000, 150))
    pricing = "relaxed" if rng.random() < 0.15 else "fixed_binary"
    grid = GRID | {"max_rocof_hz_per_s": rng.choice([0.5, 1])}
    return market(*offers, periods=periods, grid=grid, pricing=pricing)


def with_controllers(seed):
    """The same, with damping, losses of demand, and odd products for most of its response."""
    document, rng = awkward_market(seed), Random(seed)
    products = {name: _product(rng) for name in "abc"}
    for forecast in document["periods"]:
        forecast["damping_mw_per_hz"] = rng.choice([0, 0, 150, 5000])
        forecast["demand_losses_mw"] = rng.choice([{}, {"export": 0}, {"export": 500}])
    for offer in document["offers"]:
        timed = offer if offer["kind"] == "response" else offer.get("response")
        if timed and offer["id"] != "backstop" and rng.random() < 0.7:
            del timed["delay_s"], timed["delivery_time_s"]
            timed["product"] = rng.choice("abc")
            if timed is not offer and rng.random() < 0.5:
                offer["response"] = [timed, timed | {"product": "high"}]
    high = {"id": "high", "provider": "co", "kind": "response", "product": "high", "price": 50}
    document["offers"].append(high | {"max_mw": 4000})
    return document | {"products": products | {"high": {"delivery_time_s": 2, "direction": "down"}}}


def with_real_plant(seed):
    """Energy in up to six periods, from plant that uses every field, under any pricing rule."""
    rng = Random(seed)
    periods = _periods(rng, has_energy=True, most=6)
    periods[-1].setdefault("demand_mw", 500)
    for forecast in periods:
        forecast["demand_losses_mw"] = rng.choice([{}, {}, {"export": 200}])
    with_demand = [period["id"] for period in periods if "demand_mw" in period]
    offers = [_plant(rng, f"u{number}", with_demand) for number in range(rng.randint(2, 5))]
    for offer in offers:
        if offer["kind"] != "renewable" and rng.random() < 0.6:
            offer["response"] = _several_responses(rng, offer["max_mw"])
        more = {"generator": _real_generator, "renewable": _must_take, "storage": _levels}
        offer |= more[offer["kind"]](rng, offer, with_demand)
        if _is_refused(offer, periods):
            del offer["periods"]
    if rng.random() < 0.85:
        offers += [response("backstop", 4000, 60, 2), inertia("spare", 60_000, 2)]
        offers += [response(id, 4000, 25, None, product=id) for id in ("high", "spin")]
    if rng.random() < 0.85:
        offers.append(generator("peaker", 3000, 150))
    pricing = rng.choice(["fixed_binary", "fixed_binary", "fixed_binary", "relaxed", "uniform"])
    steps = rng.choice([{}] * 8 + [{"price_step": 0.01}, {"volume_step_mw": 1}])
    spinning = {"id": "spin", "products": ["spin"], "min_mw": rng.choice([0, 50, 200])}
    return market(*offers, periods=periods, pricing=pricing, **steps) | {
        "products": _PLANT_PRODUCTS,
        "requirements": [spinning],
    }


def _several_responses(rng, mw):
    return [
        {"product": name, "max_mw": _size(rng, mw / rng.choice([1, 4]), 1e6)}
        | {"price": _price(rng, 0, 0, 2, 5)}
        for name in rng.sample(sorted(_PLANT_PRODUCTS), rng.randint(1, 3))
    ]


def _must_take(rng, offer, with_demand):
    by_period = {id: offer["available_mw"] * rng.choice([0, 0.3, 1]) for id in with_demand}
    return {"must_take_mw": rng.choice([by_period, by_period[with_demand[0]]])}


def _levels(rng, offer, with_demand):
    return {
        "min_mwh": offer["initial_mwh"] * rng.choice([0, 0, 0.5, 1]),
        "final_mwh": offer["energy_mwh"] * rng.choice([0, 0, 0.25, 0.5, 1]),
        "final_price": rng.choice([0, 0, 1e-9, 20, 30, 200, 5000]),
    }


def _real_generator(rng, offer, with_demand):
    least, most, price, on = (offer[f] for f in ("min_mw", "max_mw", "price", "initially_on"))

    def output():
        return min(least + (most - least) * rng.choice([0, 1 / 3, 0.5, 1]), most)

    def ramp():
        return _size(rng, most * rng.choice([0.1, 0.25, 0.5, 2]), 1e9)

    rungs = sorted({most * share for share in rng.sample([0.2, 0.5, 0.6, 0.9], 2)} - {0, most})
    hours = [rng.choice([0, 0.25, 1, 3, 100]) for _ in range(offer["units"])]
    cold_cost = min(offer["start_cost"] + 5 * most, 1e9)
    fields = {
        "ladder": [
            {"above_mw": mw, "price": min(price + rise, 1e5)}
            for mw, rise in zip(rungs, (rng.choice([0, 5, 15]), rng.choice([15, 200])))  # noqa: B905
        ],
        "cold_starts": [
            {"off_h": rng.choice([0.5, 2]), "cost": cold_cost},
            {"off_h": rng.choice([3, 13]), "cost": min(cold_cost + 50 * most, 1e9)},
        ],
        "ramp_up_mw_per_h": ramp(),
        "ramp_down_mw_per_h": ramp(),
        "start_up_mw": output(),
        "shut_down_mw": output(),
        "initial_h": 100 if offer["must_run"] else rng.choice([hours, hours[0]]),
        "initial_mw": rng.choice([[output() for _ in range(on)], output()]) if on else None,
    }
    return {name: figure for name, figure in fields.items() if rng.random() < 0.45}


def _is_refused(offer, periods):
    """Its initial state does not let it stop in time for a period that it leaves out."""
    try:
        Market.model_validate(market(offer, periods=periods) | {"products": _PLANT_PRODUCTS})
    except ValidationError as error:
        return "which the offer leaves out" in str(error)
    return False


def with_requirements(seed):
    """The same, with requirements, zones, baskets, whole MW and cents, and any pricing rule."""
    document, rng = awkward_market(seed), Random(seed)
    products = {"a": {"delivery_time_s": 10}, "b": {"delay_s": 0.5, "delivery_time_s": 0.5}}
    document |= {"zones": ZONES, "products": products | {"c": {}}}
    parents = {offer.get("parent") for offer in document["offers"]}
    for offer in document["offers"]:
        timed = offer if offer["kind"] == "response" else offer.get("response")
        if timed and offer["id"] != "backstop" and rng.random() < 0.8:
            del timed["delay_s"], timed["delivery_time_s"]
            timed["product"] = rng.choice("abc")
        if rng.random() < 0.6:
            offer["zone"] = rng.choice(ZONES)
        if "block" in offer and rng.random() < 0.25:
            offer["together"] = rng.choice("aab")
        if offer["id"] in parents and "min_mw" in offer and rng.random() < 0.3:
            offer |= {"min_mw": 0, "max_mw": 0}
    document["rules"] |= {
        "pricing": rng.choice(["uniform", "uniform", "uniform", "fixed_binary", "relaxed"]),
        "security": rng.choice(["enforce", "enforce", "report"]),
        "volume_step_mw": rng.choice([None, None, None, 1, 0.1, 25]),
        "price_step": rng.choice([None, None, 0.01, 1]),
    }
    return with_some_requirements(rng, document, lambda id: _requirement(rng, id))


def _requirement(rng, id):
    products = rng.choice(["a", "b", "c", "ab", "abc", {"a": 1, "b": -1}, {"b": 1 / 3, "c": 1000}])
    own = need(id, products) if rng.random() < 0.8 else {"id": id, "kind": "inertia"}
    unit, scale = ("mws", 40) if "kind" in own else ("mw", 1)

    def size():
        return scale * _size(rng, rng.choice([100, 250, 333.3333333, 1500]), 1e6)

    least, draw = size(), rng.random()
    if draw < 0.65:
        own |= {f"min_{unit}": least, "shortfall_price": rng.choice([None, None, 20, 1e6])}
    if rng.random() < 0.3 or 0.65 <= draw < 0.8:
        own[f"max_{unit}"] = least + rng.choice([0, size()])
    if rng.random() < 0.25 or draw >= 0.8:
        own["steps"] = [{f"max_{unit}": size(), "price": rng.choice([-1, 0, 5, 9])} for _ in "12"]
    return own | ({"zones": [rng.choice(ZONES)]} if rng.random() < 0.3 else {})


def _product(rng):
    product = {
        "delay_s": rng.choice([0, 0.001, 0.5, 2]),
        "delivery_time_s": rng.choice([0, 0.5, 8, 8]),
        "lag_s": rng.choice([0, 0, 1e-6, 3]),
        "counted_share": rng.choice([1, 1, 0.8, 1e-9]),
        "direction": rng.choice(["up", "up", "down", "both"]),
    }
    if rng.random() < 0.4:
        return product | {"trigger_deviation_hz": rng.choice([1e-9, 0.3, 0.79, 0.8, 2])}
    full_hz = rng.choice([0.02, 0.2, 0.5, 0.8, 3])
    return product | {"deadband_hz": 0.015, "curve": [{"deviation_hz": full_hz, "share": 1}]}


def _periods(rng, has_energy, most=4):
    periods, start = [], MIDNIGHT
    for number in range(rng.randint(1, most)):
        end = start + timedelta(hours=rng.choice([0.5, 1, 1, 4]))
        periods.append(
            {"id": f"p{number + 1}", "start": start.isoformat(), "end": end.isoformat()}
            | {
                "losses_mw": {
                    "unit": rng.choice([0, 300, 1000, 1000]),
                    "link": rng.choice([0, 700]),
                }
            }
            | {"inertia_mws": rng.choice([0, 20_000, 50_000, 200_000])}
        )
        if has_energy and rng.random() < 0.85:
            periods[-1]["demand_mw"] = rng.randrange(0, 1500, 50)
        start = end + timedelta(hours=rng.choice([0, 0, 0, 0.25, 3, 11]))
    return periods


def _size(rng, usual, vast):
    draw = rng.random()
    return (
        rng.choice(SPECKS) if draw < 0.2 else vast if draw < 0.24 else 0 if draw < 0.26 else usual
    )


def _price(rng, *usual):
    return rng.choice([-1e5, -1e-9, 2e-11, 1e5]) if rng.random() < 0.06 else rng.choice(usual)


def _service(rng, id):
    draw, mw = rng.random(), _size(rng, rng.choice([100, 300, 333.3333333, 1000, 2000]), 1e6)
    least = rng.choice([0, 0, 0, 1e-9, 0.5, 1])
    if draw < 0.2:
        return inertia(id, 40 * mw, _price(rng, 0, 0.1, 0.1), min_mws=40 * mw * least)
    if draw < 0.3:
        loss = rng.choice(["unit", "link"])
        return reduction(id, mw, _price(rng, 5, 5, 20), loss, min_mw=mw * least)
    delay_s, ramp_s = _shape(rng)
    price = _price(rng, -1, 0, 1, 5, 5, 5)
    return response(id, mw, price, ramp_s, delay_s=delay_s, min_mw=mw * least)


def _shape(rng):
    if rng.random() < 0.05:
        return rng.choice([(1e-9, 1e-9), (0, 1e-300), (3600, 3600), (0, 3600)])
    return rng.choice([(0, 10), (0, 10), (0.5, 0.5), (0.5, 0.5), (0, 0), (0.3, 5)])


def _linked(rng, offer, earlier, ids):
    parents = [each for each in earlier if each.get("min_mw") or each.get("min_mws")]
    offer["provider"] = rng.choice(["co", "co", "rival"])
    if parents and rng.random() < 0.4:
        parent = rng.choice(parents)
        offer |= {"parent": parent["id"], "provider": parent["provider"]}
        ids = parent["periods"]
    offer["periods"] = ids if rng.random() < 0.6 else rng.sample(ids, rng.randint(1, len(ids)))
    offer["block"] = rng.random() < 0.4
    for link in ("exclusive_group", "shared_capacity"):
        if rng.random() < 0.35:
            offer[link] = rng.choice("aab")
    return offer


def _plant(rng, id, with_demand):
    draw, mw = rng.random(), _size(rng, rng.choice([100, 250, 500]), 1e6)
    price, more = _price(rng, -10, 0, 20, 20, 20, 35), {"provider": id}
    if rng.random() < 0.25:
        more["periods"] = rng.sample(with_demand, rng.randint(1, len(with_demand)))
    if draw < 0.15:
        return renewable(id, mw, price, **more)
    if rng.random() < 0.6:
        delay_s, ramp_s = _shape(rng)
        more["response"] = {"max_mw": _size(rng, mw / 4, 1e6), "price": _price(rng, 0, 0, 5)}
        more["response"] |= {"delay_s": delay_s, "delivery_time_s": ramp_s}
    if draw < 0.3:
        mwh = _size(rng, 2 * mw, 1e9)
        held = {"initial_mwh": mwh * rng.choice([0, 0.5, 1]), "efficiency": rng.choice([1, 0.8])}
        return storage(id, mw, mwh, price, **held, **more)
    return generator(id, mw, price, **_commitment(rng, mw), **more)


def _commitment(rng, mw):
    units, must_run = rng.choice([1, 1, 2, 3]), rng.random() < 0.15
    fields = {
        "units": units,
        "must_run": must_run,
        "min_mw": mw * rng.choice([0, 0.5, 0.5, 1]),
        "no_load_cost": min(mw * rng.choice([0, 1, 3, 3, 9e4]), 1e9),
        "start_cost": min(mw * rng.choice([0, 0, 10, 10, 9e4]), 1e9),
        "initially_on": rng.randint(0, units),
        "start_time_h": 0 if must_run else rng.choice([0, 0, 0, 1, 1 / 3]),
        "min_up_h": rng.choice([0, 0, 1.5, 4]),
        "min_down_h": rng.choice([0, 0, 2, 12]),
        "inertia_constant_s": rng.choice([0, 5, 5]),
        "credible_loss": rng.random() < 0.4,
    }
    if rng.random() < 0.4:
        fields["ramp_mw_per_h"] = _size(rng, mw * rng.choice([0.1, 0.5]), 1e9)
    return fields


if __name__ == "__main__":
    failed = 0
    variants = {
        "--controllers": with_controllers,
        "--plant": with_real_plant,
        "--requirements": with_requirements,
    }
    make = next((variants[word] for word in sys.argv if word in variants), awkward_market)
    for seed in range(*(int(word) for word in sys.argv[1:] if word.isdigit())):
        try:
            assert_links_hold(document := make(seed), cleared(document))
        except Exception as error:
            failed += 1
            print(seed, repr(error)[:400], flush=True)
    print(f"{failed} failed")
    sys.exit(bool(failed))
