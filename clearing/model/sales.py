"""What offers could sell, and what they are awarded, in terms that no kind of offer owns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from clearing.documents.base import BaseOffer
from clearing.documents.goods import Good, Kind
from clearing.model.arrays import NONE, Floats, Indices, Mask, count, firsts, grouped, numbered
from clearing.model.catalogue import Catalogue

# Prices this close, as a fraction, are the same price.
SAME_PRICE = 1e-5


@dataclass(frozen=True)
class Sales:
    """An entry for each good that an offer, or one unit of it, could sell in a period."""

    offers: Sequence[BaseOffer]
    goods: Sequence[Good]
    offer: Indices
    good: Indices
    period: Indices
    price: Floats  # as offered
    forced: Floats  # the volume that the offer delivers whether or not it is wanted
    has_commitment: Mask  # it is the output of generating units, which are on or off
    product: Sequence[str | None]  # that its offer names
    rating_mw: Floats  # the most that one of those units gives
    outage: Indices  # the credible loss that takes one unit's share of it away, or NONE
    charging_outage: Indices  # the same, where that trip is a loss of demand

    def __len__(self) -> int:
        return len(self.offer)

    @classmethod
    def joined(cls, parts: Sequence["Sales"]) -> Self:
        goods = _in_order(good for part in parts for good in part.goods)
        place = {good: index for index, good in enumerate(goods)}
        offers: list[BaseOffer] = []
        offer, good = [], []
        for part in parts:
            offer.append(part.offer + len(offers))
            good.append(np.array([place[each] for each in part.goods])[part.good])
            offers += part.offers
        return cls(
            offers=offers,
            goods=goods,
            offer=_joined(offer, np.intp),
            good=_joined(good, np.intp),
            period=_joined([part.period for part in parts], np.intp),
            price=_joined([part.price for part in parts], float),
            forced=_joined([part.forced for part in parts], float),
            has_commitment=_joined([part.has_commitment for part in parts], bool),
            product=[name for part in parts for name in part.product],
            rating_mw=_joined([part.rating_mw for part in parts], float),
            outage=_numbered_on([part.outage for part in parts]),
            charging_outage=_numbered_on([part.charging_outage for part in parts]),
        )

    def told_apart(self, catalogue: Catalogue) -> Self:
        """With the names and zones that requirements go by, which no supplier need know of."""
        zones = [offer.zone for offer in self.offers]
        sort = grouped(self.good, numbered(self.product), numbered(zones)[self.offer])
        own = [
            catalogue.good(self.goods[self.good[at]], self.product[at], zones[self.offer[at]])
            for at in firsts(sort).tolist()
        ]
        place = {good: index for index, good in enumerate(_in_order(own))}
        good = np.array([place[each] for each in own], dtype=np.intp)[sort]
        return replace(self, goods=list(place), good=good)

    def are(self, kind: Kind) -> Mask:
        return np.array([good.kind == kind for good in self.goods], dtype=bool)[self.good]

    @cached_property
    def can_trip(self) -> Mask:
        """Whether its unit's trip is secured, in either direction."""
        return np.asarray((self.outage != NONE) | (self.charging_outage != NONE))

    @cached_property
    def row(self) -> Indices:
        """Its row of awards. Only the units of one cluster share a row."""
        return grouped(self.offer, self.period, self.good)

    @cached_property
    def total(self) -> Indices:
        """The sales of one good in one period add up to one total."""
        return grouped(self.period, self.good)

    @cached_property
    def totals(self) -> "Totals":
        first = firsts(self.total)
        return Totals(self.period[first], [self.goods[at] for at in self.good[first].tolist()])


@dataclass(frozen=True)
class Totals:
    """Each good that is on offer in each period, by period."""

    period: Indices
    goods: list[Good]

    def __len__(self) -> int:
        return len(self.goods)

    def are(self, kind: Kind) -> Mask:
        return np.array([good.kind == kind for good in self.goods], dtype=bool)

    @property
    def have_shapes(self) -> Mask:
        """Response that acts on frequency."""
        return np.array([good.shape is not None for good in self.goods], dtype=bool)

    def periods_of(self, kind: Kind) -> Indices:
        """The group that sums one kind of good by period."""
        return np.where(self.are(kind), self.period, NONE)


@dataclass(frozen=True)
class Awards:
    """What each sale wins."""

    volume: Floats
    on: Floats  # how many equal units share it, or 0 if the binaries keep it off

    @staticmethod
    def joined(parts: Sequence["Awards"]) -> "Awards":
        volume = _joined([part.volume for part in parts], float)
        return Awards(volume, _joined([part.on for part in parts], float))


@dataclass(frozen=True)
class SalePrices:
    """For each sale, per unit and hour."""

    public: Floats
    paid: Floats  # after what its own trip takes off, or adds to the price of charging
    in_outage: Floats  # the part of the price of security that is due to its own trip

    def __getitem__(self, part: slice) -> "SalePrices":
        return SalePrices(self.public[part], self.paid[part], self.in_outage[part])


def _in_order(goods: Iterable[Good]) -> list[Good]:
    return sorted(set(goods), key=lambda good: good._replace(shape=good.shape or (-1, -1)))


def _numbered_on(parts: Sequence[Indices]) -> Indices:
    """Each part's numbers go on from where those of the parts before it end."""
    starts = np.cumsum([0, *map(count, parts)])
    pairs = zip(parts, starts, strict=False)
    return _joined([np.where(part == NONE, NONE, part + start) for part, start in pairs], np.intp)


def _joined(parts: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *parts])
