"""Sales, awards and prices as arrays, in the same form for every kind of offer."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from clearing.caching import cached_property
from clearing.documents.products import Good, GoodKind
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    Objects,
    count_groups,
    factorize,
    first_indices,
    group_ids,
    sum_by,
)
from clearing.model.horizon import Catalogue
from clearing.model.offer_arrays import OfferArrays

# Prices this close, as a fraction, are the same price.
SAME_PRICE = 1e-5


@dataclass(frozen=True)
class Sales:
    """A sale is one good that one offer, or one unit of it, could sell in one period.

    All fields but `offers`, `goods` and `held_mw` have an entry for each sale.
    """

    offers: OfferArrays
    goods: Sequence[Good]
    offer: Indices  # into `offers`
    good: Indices  # into `goods`
    period: Indices  # into the horizon's periods
    price: Floats  # as offered
    counted_share: Floats  # the part of its volume that constraints count, and that is paid
    forced: Floats  # the volume that the offer delivers whether or not it is wanted
    has_commitment: Mask  # whether it is the output of generating units that can be off
    product: Objects  # as its offer names it, or None
    rating_mw: Floats  # for energy, the most that one unit gives
    trip: Indices  # the unit trip that takes one unit's share of it away, or NONE
    charging_trip: Indices  # the same for a trip that is a loss of demand
    held_mw: Mapping[tuple[int, Good], float] = field(default_factory=dict)
    """What is held already, by period and good. It is in the totals, but is nobody's sale."""

    def __len__(self) -> int:
        return len(self.offer)

    @classmethod
    def concatenate(cls, offers: OfferArrays, parts: Sequence["Sales"]) -> Self:
        """Join the sales of consecutive parts of these offers."""
        goods = _sort_goods(good for part in parts for good in part.goods)
        place = {good: index for index, good in enumerate(goods)}
        offer, good, earlier_offers = [], [], 0
        for part in parts:
            offer.append(part.offer + earlier_offers)
            good.append(np.array([place[each] for each in part.goods])[part.good])
            earlier_offers += len(part.offers)
        return cls(
            offers=offers,
            goods=goods,
            offer=_concatenate(offer, np.intp),
            good=_concatenate(good, np.intp),
            period=_concatenate([part.period for part in parts], np.intp),
            price=_concatenate([part.price for part in parts], float),
            counted_share=_concatenate([part.counted_share for part in parts], float),
            forced=_concatenate([part.forced for part in parts], float),
            has_commitment=_concatenate([part.has_commitment for part in parts], bool),
            product=_concatenate([part.product for part in parts], object),
            rating_mw=_concatenate([part.rating_mw for part in parts], float),
            trip=_concatenate_groups([part.trip for part in parts]),
            charging_trip=_concatenate_groups([part.charging_trip for part in parts]),
        )

    def with_requirement_goods(self, catalogue: Catalogue) -> Self:
        """Split the goods by the product names and zones that requirements tell apart."""
        zones = self.offers.zone
        variant = group_ids(self.good, factorize(self.product), factorize(zones)[self.offer])
        own = [
            catalogue.good(self.goods[self.good[at]], self.product[at], zones[self.offer[at]])
            for at in first_indices(variant).tolist()
        ]
        place = {good: index for index, good in enumerate(_sort_goods(own))}
        good = np.array([place[each] for each in own], dtype=np.intp)[variant]
        return replace(self, goods=list(place), good=good)

    def is_kind(self, kind: GoodKind) -> Mask:
        return np.array([good.kind == kind for good in self.goods], dtype=bool)[self.good]

    def over_share(self, figures: Floats) -> Floats:
        """Divide a figure for each sale by its share. A sale that counts for nothing gets 0.

        That turns an offered price into one per counted MW, and counted MW into offered MW.
        """
        share = self.counted_share
        return np.asarray(np.divide(figures, share, out=np.zeros(len(self)), where=share > 0))

    @cached_property
    def can_trip(self) -> Mask:
        """Whether the trip of each sale's unit is secured, in either direction."""
        return np.asarray((self.trip != NONE) | (self.charging_trip != NONE))

    @cached_property
    def row(self) -> Indices:
        """Each sale's row of the result's `awards`. Only the units of one cluster share a row."""
        return group_ids(self.offer, self.period, self.good)

    @cached_property
    def total(self) -> Indices:
        """Each sale's index in `totals`."""
        return self._summed[0]

    @cached_property
    def totals(self) -> "Totals":
        return self._summed[1]

    def counted_totals(self, volume: Floats) -> Floats:
        """Return each of `totals` if the sales win these volumes: held + sum of share x volume."""
        sold = sum_by(self.total, self.counted_share * volume, len(self.totals))
        return sold + self.totals.held_mw

    @cached_property
    def _summed(self) -> tuple[Indices, "Totals"]:
        """A good that is held has a total even where nobody offers it."""
        goods = _sort_goods([*self.goods, *(good for _, good in self.held_mw)])
        place = {good: index for index, good in enumerate(goods)}
        of_sales = np.array([place[each] for each in self.goods], np.intp)[self.good]
        period = np.append(self.period, np.array([at for at, _ in self.held_mw], np.intp))
        good = np.append(of_sales, np.array([place[each] for _, each in self.held_mw], np.intp))
        total = group_ids(period, good)
        first = first_indices(total)
        held_mw = sum_by(total[len(self) :], list(self.held_mw.values()), len(first))
        totals = Totals(period[first], [goods[at] for at in good[first].tolist()], held_mw)
        return total[: len(self)], totals


@dataclass(frozen=True)
class Totals:
    """What counts of one good in one period, sold or held. They are sorted by period."""

    period: Indices
    goods: list[Good]
    held_mw: Floats

    def __len__(self) -> int:
        return len(self.goods)

    def is_kind(self, kind: GoodKind) -> Mask:
        return np.array([good.kind == kind for good in self.goods], dtype=bool)

    @property
    def has_shape(self) -> Mask:
        """Whether each total is of timed response, which the swing equation counts."""
        return np.array([good.shape is not None for good in self.goods], dtype=bool)

    def periods_of(self, kind: GoodKind) -> Indices:
        """Return the groups with which `sum_by` sums one kind of good by period."""
        return np.where(self.is_kind(kind), self.period, NONE)


@dataclass(frozen=True)
class Awards:
    """What each sale wins."""

    volume: Floats
    on: Floats  # how many equal units share the volume, or 0 if a binary keeps the sale off

    @staticmethod
    def concatenate(parts: Sequence["Awards"]) -> "Awards":
        volume = _concatenate([part.volume for part in parts], float)
        return Awards(volume, _concatenate([part.on for part in parts], float))


@dataclass(frozen=True)
class SalePrices:
    """The prices of each sale, per unit and hour. Each is times the sale's `counted_share`."""

    public: Floats  # of its good in its period
    paid: Floats  # after what its own trip takes off, or adds to the price of charging
    trip_price: Floats  # the part of the price of security that is due to its own trip

    def __getitem__(self, part: slice) -> "SalePrices":
        return SalePrices(self.public[part], self.paid[part], self.trip_price[part])


def _sort_goods(goods: Iterable[Good]) -> list[Good]:
    return sorted(set(goods), key=lambda good: good._replace(shape=good.shape or (-1, -1)))


def _concatenate_groups(parts: Sequence[Indices]) -> Indices:
    """Renumber each part's groups to follow those of the parts before it."""
    starts = np.cumsum([0, *map(count_groups, parts)])
    pairs = zip(parts, starts, strict=False)
    return _concatenate(
        [np.where(part == NONE, NONE, part + start) for part, start in pairs], np.intp
    )


def _concatenate(parts: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *parts])
