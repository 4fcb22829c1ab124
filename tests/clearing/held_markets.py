"""Adds held response and counted shares to any market, and restates both as ordinary offers.

`python -m tests.clearing.held_markets 0 100` clears those seeds of every kind of market.
"""

import sys
from copy import deepcopy
from random import Random

from clearing import ClearingError
from tests.clearing.advised import MARKETS
from tests.clearing.controller_markets import controller_market
from tests.clearing.markets import cleared, offer

_RAMPS = {"quick": {"delay_s": 0.3, "delivery_time_s": 1}, "slow": {"delivery_time_s": 10}}


def responses_of(document):
    for each in document["offers"]:
        own = each if each["kind"] == "response" else each.get("response") or []
        yield from own if isinstance(own, list) else [own]


def with_shares(document, seed, shares=(1, 1, 0.9, 0.5, 0.37, 0.01, 0)):
    document, rng = deepcopy(document), Random(seed)
    for each in responses_of(document):
        each["counted_share"] = rng.choice(shares)
    return document


def with_held(document, seed, sizes_mw=(0, 15, 40, 120.5, 400, 1500)):
    document, rng = deepcopy(document), Random(seed)
    products = document.setdefault("products", _RAMPS)
    for period in document["periods"]:
        period["held_mw"] = {name: rng.choice(sizes_mw) for name in products if rng.random() < 0.6}
    return document


def shares_as_smaller_offers(document):
    """An offer at share s is one of s times the MW, at its price over s. No share may be 0."""
    document = deepcopy(document)
    for each in responses_of(document):
        share = each.pop("counted_share", 1)
        each |= {name: each[name] * share for name in ("min_mw", "max_mw") if name in each}
        each["price"] = each.get("price", 0) / share
    return document


def held_as_free_offers(document):
    """That is the same market wherever more response can do no harm."""
    document = deepcopy(document)
    for period in document["periods"]:
        for name, mw in period.pop("held_mw").items():
            own = {"product": name, "min_mw": mw, "max_mw": mw, "periods": [period["id"]]}
            document["offers"].append(offer("response", f"held {name} {period['id']}", 0, **own))
    return document


if __name__ == "__main__":
    kinds = MARKETS | {"controllers": lambda seed: controller_market(seed, both_ways=seed % 2)}
    failed = 0
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        for name in sys.argv[3:] or kinds:
            try:
                cleared(with_held(with_shares(kinds[name](seed), seed), seed))
            except (AssertionError, ClearingError) as error:
                failed += 1
                print(name, seed, f"{error!s:.300}", flush=True)
    sys.exit(bool(failed))
