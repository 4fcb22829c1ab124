"""The most that a provider's offers could win together in each period.

A group of alternatives wins at most its largest offer. An offer in both an exclusive group and a
shared capacity may be counted in either, so the sum is taken both ways. A third way counts baskets:
an offer in an exclusive group, with all that descend from it, as none of those wins without it.
Each way gives at least what the offers could win, so the lowest one holds.

Totals are whole numbers, so that adding and withdrawing offers never lets rounding build up.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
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
_LINKS = "exclusive_group", "shared_capacity"
_BASKETS = "baskets"
_NO_BASKET = ""

_Sizes = dict[tuple[Unit, str], int]
"""By unit and period, in steps."""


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


def parent_of(offer: Offer) -> str | None:
    return offer.parent if isinstance(offer, ServiceOffer) else None


def totals_of(terms: Terms, offers: Collection[Offer]) -> Totals:
    every_period = [period.id for period in terms.periods]
    sums = {link: _Sum(link) for link in _LINKS}
    baskets = defaultdict(lambda: _Sum("exclusive_group"), {_NO_BASKET: _Sum("exclusive_group")})
    for offer, basket in reversed(_in_baskets(offers)):
        groups = groups_of(offer)
        sizes = {
            (unit, period): ceil(size * _STEPS)
            for period in offer.periods or every_period
            for unit, size in sizes_of(offer, period)
        }
        for each in sums.values():
            each.add(sizes, groups)
        if own_basket := baskets.pop(offer.id, None):
            own_basket.add(sizes, {})
            sizes = own_basket.sizes
        baskets[basket].add(sizes, groups)
    sums[_BASKETS] = baskets[_NO_BASKET]
    return Counter(
        {
            _key(unit, way, period): steps
            for way, each in sums.items()
            for (unit, period), steps in each.sizes.items()
            if steps
        }
    )


def counts_baskets(totals: Totals) -> bool:
    """Totals that an earlier version stored do not, and so cannot be added to."""
    return not totals or any(key.split()[1] == _BASKETS for key in totals)


class _Sum:
    """Each group counts as its largest member. An offer in two groups counts in that of `link`."""

    def __init__(self, link: str) -> None:
        self.sizes: _Sizes = defaultdict(int)
        self._link = link
        self._largest: dict[tuple[str, str], _Sizes] = defaultdict(dict)

    def add(self, sizes: _Sizes, groups: dict[str, str]) -> None:
        link = self._link if self._link in groups else next(iter(groups), None)
        largest = self._largest[link, groups[link]] if link else {}
        for key, steps in sizes.items():
            if (growth := steps - largest.get(key, 0)) > 0:
                self.sizes[key] += growth
                largest[key] = steps


def _in_baskets(offers: Collection[Offer]) -> list[tuple[Offer, str]]:
    """Parents first, each with the id of its nearest ancestor that is in an exclusive group."""
    ids = {offer.id for offer in offers}
    children: dict[str | None, list[Offer]] = defaultdict(list)
    for offer in offers:
        children[parent if (parent := parent_of(offer)) in ids else None].append(offer)
    placed = [(offer, _NO_BASKET) for offer in children.pop(None, ())]
    for offer, basket in placed:  # It grows by the children of each.
        if own := children.pop(offer.id, None):
            nearest = offer.id if "exclusive_group" in groups_of(offer) else basket
            placed.extend((child, nearest) for child in own)
    # Only a loop of parents leaves any over. It is refused elsewhere.
    return placed + [(offer, _NO_BASKET) for own in children.values() for offer in own]


def excesses(terms: Terms, totals: Totals, unit: Unit, cap: float) -> Iterator[Excess]:
    for period in terms.periods:
        total = min(totals[_key(unit, way, period.id)] for way in (*_LINKS, _BASKETS)) / _STEPS
        if total > cap * (1 + _ROUNDING):
            yield Excess(period.id, total)


def counts_in(offer: Offer, unit: Unit, period: str) -> bool:
    return is_offered_in(offer, period) and dict(sizes_of(offer, period)).get(unit, 0) > 0


def is_offered_in(offer: Offer, period: str) -> bool:
    return offer.periods is None or period in offer.periods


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
