"""Seeded random markets."""

from random import Random

from tests.clearing.markets import GRID, inertia, market, period, reduction, response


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
