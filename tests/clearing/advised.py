"""Takes the advice in seeded markets' results, clears again, and checks what was promised.

`python -m tests.clearing.advised 0 300` tries those seeds of every kind of market, and counts.
"""

import sys
from collections import Counter
from copy import deepcopy
from random import Random

from clearing import Market, clear
from tests.clearing import awkward_markets
from tests.clearing.random_markets import random_energy_market, random_market
from tests.clearing.requirement_markets import ZONES, need, sell, small_book

CHANGES = "product", "zone", "price_under", "min_volume"
# Prices this close are the same, as in a reason.
SAME_PRICE = 1e-5


def under_any_rule(document, seed):
    pricing = Random(seed).choice(["fixed_binary", "fixed_binary", "relaxed", "uniform"])
    return document | {"rules": document["rules"] | {"pricing": pricing}}


def with_names_left_out(seed):
    """Frequency beside requirements, where many offers lack the product or the zone that counts."""
    rng, document = Random(seed), random_market(seed, periods=2, offers=6, lumpy=0.3)
    products = {
        "fast": {"delay_s": 0.5, "delivery_time_s": 0.5},
        "late": {"delay_s": 20, "delivery_time_s": 5},
        "high": {"delivery_time_s": 2, "direction": "down"},
        "reserve": {},
    }
    for number in range(10):
        mw = rng.randrange(100, 1500, 10)
        own = sell(f"n{number}", mw, round(rng.uniform(1, 30), 2), rng.choice(list(products)))
        own |= {"min_mw": mw * rng.choice([0, 0, 1]), "block": rng.random() < 0.2}
        own["zone"] = rng.choice([None, *ZONES])
        if own["product"] == "fast" and rng.random() < 0.5:
            own |= products["fast"] | {"product": None}
        document["offers"].append(own)
    document["offers"] += [
        sell(f"last-{x}", 3000, 35, x, zone="north") for x in ("fast", "reserve")
    ]
    least = rng.randrange(200, 2500, 10)
    requirements = [
        need("fast", ["fast"], min_mw=least, zones=rng.choice([None, ["north"]])),
        need("reserve", ["reserve"], min_mw=400, max_mw=500, periods=rng.choice([None, ["p2"]])),
    ]
    document["rules"]["security"] = rng.choice(["enforce", "enforce", "report"])
    return document | {"products": products, "zones": ZONES, "requirements": requirements}


MARKETS = {
    "services": lambda seed: under_any_rule(
        random_market(seed, periods=2, lumpy=0.4, linked=seed % 2), seed
    ),
    "names": lambda seed: under_any_rule(with_names_left_out(seed), seed),
    "requirements": lambda seed: under_any_rule(small_book(seed, whole_mw=seed % 4 == 0), seed),
    "energy": lambda seed: under_any_rule(random_energy_market(seed, periods=2), seed),
    "awkward": awkward_markets.awkward_market,
    "awkward requirements": awkward_markets.with_requirements,
    "awkward plant": awkward_markets.with_real_plant,
    "awkward controllers": awkward_markets.with_controllers,
}


def taken(market, row, share):
    """The market with a row's advice taken, and that offer's id. `share` is of the advised price.

    An offer that need not win all its periods as one is changed only in the row's period.
    """
    document, advice = market.model_dump(), row.advice
    own = [offer for offer in document["offers"] if offer["provider"] == row.provider]
    (offer,) = (each for each in own if each["id"] == row.offer)
    (parsed,) = (o for o in market.offers if (o.provider, o.id) == (row.provider, row.offer))
    periods = [p.id for p in market.periods if p.demand_mw is not None or not parsed.needs_demand]
    others = [id for id in offer["periods"] or periods if id != row.period]
    is_parent = any(each.get("parent") == row.offer for each in own)
    if others and not (parsed.joins_periods or is_parent):
        document["offers"].append(deepcopy(offer) | {"id": "other periods", "periods": others})
        offer["periods"] = [row.period]

    sold = offer
    if parsed.needs_demand and row.kind == "response":
        listed = offer["response"] if isinstance(offer["response"], list) else [offer["response"]]
        (sold,) = (each for each in listed if each.get("product") == row.product)
    if advice.price_under is not None:
        sold["price"] = advice.price_under * share
    if advice.min_volume is not None:
        sold["min_mws" if row.kind == "inertia" else "min_mw"] = advice.min_volume
    if advice.product:
        sold |= {"product": advice.product, "delay_s": None, "delivery_time_s": None}
    if advice.zone:
        offer["zone"] = advice.zone
    return document


def is_kept(market, row, share):
    """Whether the offer then wins, or is not above its price. With no minimum, nor under it."""
    changed = Market.model_validate(taken(market, row, share))
    (offer,) = (o for o in changed.offers if (o.provider, o.id) == (row.provider, row.offer))
    good = row.kind, row.advice.product or row.product
    rows = [
        each
        for each in clear(changed).awards
        if (each.provider, each.offer, each.kind, each.product) == (row.provider, row.offer, *good)
        and (each.period == row.period or getattr(offer, "block", False))
    ]
    if any(each.volume > 0 for each in rows):
        return True
    hours = {period.id: period.hours for period in market.periods}
    gain = sum((r.price - r.offered_price * (1 - SAME_PRICE)) * hours[r.period] for r in rows)
    worth = sum(abs(r.price) * hours[r.period] for r in rows)
    is_marginal = gain <= 3 * SAME_PRICE * worth or all(r.reason == "marginal" for r in rows)
    return gain >= 0 and (is_marginal or "been marginal" not in row.explanation)


def kind_of(advice):
    return "advice", " + ".join(name for name in CHANGES if getattr(advice, name) is not None)


def trials(name, seed, most=3):
    """A few of one market's advised rows, of different kinds, each with whether it was true."""
    document, rng = MARKETS[name](seed), Random(seed)
    market = Market.model_validate(document | {"rules": document["rules"] | {"mip_gap": 0}})
    advised = [row for row in clear(market).awards if row.advice]
    rng.shuffle(advised)
    by_kind = {(kind_of(row.advice), row.kind): row for row in advised}
    for row in list(by_kind.values())[:most]:
        yield row, is_kept(market, row, rng.choice([0.99, 0.9, 0.5]))


if __name__ == "__main__":
    tried, broken = Counter(), Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        for name in sys.argv[3:] or MARKETS:
            for row, was_true in trials(name, seed):
                tried.update([kind_of(row.advice), ("market", name)])
                if not was_true:
                    broken.update([kind_of(row.advice), ("market", name)])
                    print(name, seed, row.offer, row.period, row.kind, row.explanation, flush=True)
    for kind, count in sorted(tried.items()):
        print(f"{count:6} tried, {broken[kind]} broken: {' '.join(kind)}")
    sys.exit(bool(broken))
