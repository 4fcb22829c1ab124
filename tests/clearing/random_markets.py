"""Seeded random markets."""

from random import Random

from tests.clearing.markets import (
    GRID,
    demands,
    generator,
    inertia,
    market,
    period,
    reduction,
    renewable,
    response,
    storage,
)


def random_market(seed, *, periods=1, offers=10, lumpy=0.0, steps=False, linked=False):
    rng = Random(seed)
    forecasts = [
        period(
            number + 1,
            inertia_mws=rng.randrange(20_000, 120_000, 1000),
            hours=0.5,
            losses_mw={"unit": rng.randrange(600, 1500, 50), "link": rng.randrange(500, 1200, 50)},
            demand_inertia_mws=20_000,
            demand_inertia_std_mws=rng.randrange(0, 6000),
        )
        for number in range(periods)
    ]
    book = [_offer(rng, f"o{number}", lumpy, steps) for number in range(offers)]
    if linked:
        _link(rng, book, [forecast["id"] for forecast in forecasts])
    book += [response("backstop", 4000, 60, 2), inertia("spare", 60_000, 2)]
    grid = GRID | {"max_rocof_hz_per_s": rng.choice([0.5, 1])}
    return market(*book, periods=forecasts, grid=grid)


def _offer(rng, id, lumpy, steps):
    draw, mw = rng.random(), rng.randrange(100, 900, 10)
    least = rng.choice([0.5, 1]) if rng.random() < lumpy else 0
    if draw < 0.2:
        return inertia(id, 40 * mw, round(rng.uniform(0.02, 0.4), 3), min_mws=40 * mw * least)
    if draw < 0.3:
        loss = rng.choice(["unit", "link"])
        return reduction(id, mw / 2, round(rng.uniform(3, 40), 2), loss, min_mw=mw / 2 * least)
    ramp_s = rng.choice([0 if steps else 0.3, 0.5, 1, 2.5, 5, 10, 30])
    delay_s = rng.choice([0, 0, 0.2, 0.5, 1.5])
    price = round(rng.uniform(-1, 25), 2)
    return response(id, mw, price, ramp_s, delay_s=delay_s, min_mw=mw * least)


def _link(rng, book, period_ids):
    for index, offer in enumerate(book):
        parents = [o for o in book[:index] if o.get("min_mw") or o.get("min_mws")]
        allowed = period_ids
        if parents and rng.random() < 0.5:
            parent = rng.choice(parents)
            offer["parent"], allowed = parent["id"], parent["periods"]
        offer["periods"] = rng.sample(allowed, rng.randint(1, len(allowed)))
        offer["block"] = rng.random() < 0.5
        for link in ("exclusive_group", "shared_capacity"):
            if rng.random() < 0.35:
                offer[link] = rng.choice("aab")


def random_energy_market(seed, periods=3, generators=3, ramped_clusters=False):
    rng = Random(seed)
    forecasts = demands(
        *(rng.randrange(500, 2500, 50) for _ in range(periods)),
        hours=rng.choice([0.5, 1, 2]),
        loss_mw=rng.choice([0, 200]),
        inertia_mws=rng.randrange(5000, 30_000, 1000),
    )
    battery = {"max_mw": 150, "delivery_time_s": 0.5, "delay_s": 0.2, "price": 2}
    offers = [
        *(_generator(rng, f"g{number}", ramped_clusters) for number in range(generators)),
        renewable(
            "wind", {p["id"]: rng.randrange(0, 1500) for p in forecasts}, rng.choice([0, -20])
        ),
        storage(
            "store", 200, 300, 1, initial_mwh=rng.choice([0, 120]), efficiency=0.8, response=battery
        ),
        generator("peaker", 3000, 150, must_run=True, aggregate=True),
        response("backstop", 3000, 40, 2),
        inertia("spare", 30_000, 1),
    ]
    return market(*offers, periods=forecasts)


def _generator(rng, id, ramped_clusters):
    mw, units = rng.randrange(200, 900, 50), rng.choice([1, 1, 2, 3])
    is_ramped = units > 1 if ramped_clusters else units == 1 and rng.random() < 0.4
    ramp = {"ramp_mw_per_h": rng.choice([60, 250])} if is_ramped else {}
    return generator(
        id,
        mw,
        rng.choice([20, 20, 35, 60]),
        units=units,
        min_mw=mw * rng.choice([0, 0.3, 0.6]),
        no_load_cost=rng.choice([0, 800]),
        start_cost=rng.choice([0, 3000]),
        initially_on=rng.randint(0, units),
        start_time_h=rng.choice([0, 0, 1]),
        min_up_h=rng.choice([0, 1.5, 3]),
        min_down_h=rng.choice([0, 2]),
        inertia_constant_s=rng.choice([3, 6]),
        response={
            "max_mw": mw / 4,
            "delivery_time_s": rng.choice([3, 10]),
            "price": rng.choice([0, 4]),
        },
        credible_loss=rng.random() < 0.5,
        **ramp,
    )


def scaled(document, factor):
    """The same market on a grid that is `factor` times the size."""

    def scale(row):
        return {
            key: {name: mw * factor for name, mw in value.items()}
            if key == "losses_mw"
            else value * factor
            if key.endswith(("_mw", "_mws"))
            else value
            for key, value in row.items()
        }

    return document | {
        part: [scale(row) for row in document[part]] for part in ("periods", "offers")
    }
