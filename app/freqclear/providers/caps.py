"""The most that a provider's offers could win together in each period.

A group of alternatives wins at most its largest offer. An offer in both an exclusive group and a
shared capacity may be counted in either, so the sum is taken both ways and the lower one holds.

Totals are whole numbers, so that adding and withdrawing offers never lets rounding build up.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import ceil
from typing import Literal

from clearing.documents.offers import (
    GeneratorOffer,
    InertiaOffer,
    Offer,
    RenewableOffer,
    ServiceOffer,
    StorageOffer,
)
from clearing.documents.terms import Terms

Unit = Literal["MW", "MW.s"]
Totals = Counter[str]
"""By unit, way of counting and period, in steps of 1e-18 of the unit."""

_STEPS = 1e18
# Sums of decimals are not exact in floating point.
_ROUNDING = 1e-12
_WAYS = "exclusive_group", "shared_capacity"


@dataclass(frozen=True)
class Excess:
    period: str
    total: float


def groups_of(offer: Offer) -> dict[str, str]:
    """The name of each group that it is in, by the field that links it."""
    if not isinstance(offer, ServiceOffer):
        return {}
    named = {"exclusive_group": offer.exclusive_group, "shared_capacity": offer.shared_capacity}
    return {link: name for link, name in named.items() if name is not None}


def totals_of(terms: Terms, offers: Iterable[Offer]) -> Totals:
    every_period = [period.id for period in terms.periods]
    totals: Totals = Counter()
    largest: dict[tuple[str, str, str], int] = defaultdict(int)
    for offer in offers:
        groups = groups_of(offer)
        for period in offer.periods or every_period:
            for unit, size in sizes_of(offer, period):
                steps = ceil(size * _STEPS)
                for way in _WAYS:
                    key = _key(unit, way, period)
                    if groups:
                        link = way if way in groups else next(iter(groups))
                        group = key, link, groups[link]
                        largest[group] = max(largest[group], steps)
                    else:
                        totals[key] += steps
    for (key, _, _), steps in largest.items():
        totals[key] += steps
    return totals


def excesses(terms: Terms, totals: Totals, unit: Unit, cap: float) -> Iterator[Excess]:
    for period in terms.periods:
        total = min(totals[_key(unit, way, period.id)] for way in _WAYS) / _STEPS
        if total > cap * (1 + _ROUNDING):
            yield Excess(period.id, total)


def counts_in(offer: Offer, unit: Unit, period: str) -> bool:
    is_offered = offer.periods is None or period in offer.periods
    return is_offered and dict(sizes_of(offer, period)).get(unit, 0) > 0


def sizes_of(offer: Offer, period: str) -> list[tuple[Unit, float]]:
    match offer:
        case InertiaOffer():
            return [("MW.s", offer.max_mws)]
        case RenewableOffer():
            return [("MW", offer.available_in(period))]
        case GeneratorOffer():
            # Its response comes out of its headroom, so its rating covers both.
            rated_mw = offer.units * offer.max_mw
            return [("MW", rated_mw), ("MW.s", rated_mw * offer.inertia_constant_s)]
        case StorageOffer():
            # A store that is charging can respond with more than its rating. All of its
            # responses, up and down, share the room from full charge to full discharge.
            each_mw = [response.max_mw for response in offer.responses]
            return [("MW", max(offer.max_mw, *each_mw, min(sum(each_mw), 2 * offer.max_mw)))]
    return [("MW", offer.max_mw)]


def _key(unit: Unit, way: str, period: str) -> str:
    return f"{unit} {way} {period}"
