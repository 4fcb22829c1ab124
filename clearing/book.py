"""A market as arrays, in an order that does not depend on how it was submitted."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import groupby
from math import floor, fsum, log10
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from clearing.arrays import NONE, Floats, Indices, Mask, components, count, numbered
from clearing.documents.market import Market
from clearing.documents.offers import (
    AnyServiceOffer,
    InertiaOffer,
    Offer,
    ResponseOffer,
    ServiceOffer,
)
from clearing.documents.periods import Period
from clearing.documents.terms import Terms
from clearing.fleet import Dispatch, Fleet
from clearing.physics import given_inertia_mws
from clearing.timeline import Calendar, Timeline, joins_periods


class Product(IntEnum):
    response = 0
    inertia = 1
    loss_reduction = 2


class Loss(NamedTuple):
    period: int
    name: str
    mw: float


@dataclass(frozen=True)
class Lots:
    """One entry per offer of a service and period. `NONE` marks a missing link."""

    offer: Indices
    period: Indices
    product: Indices
    shape: Indices  # into Book.shapes, for response
    loss: Indices  # into Book.losses, for a reduction
    least: Floats
    most: Floats
    price: Floats
    decision: Indices  # the lots of a block share one
    parent: Indices  # a lot
    exclusive_group: Indices  # numbered anew in each period
    shared_capacity: Indices

    def __len__(self) -> int:
        return len(self.offer)

    def in_any_period(self, holds: Mask) -> Mask:
        """Whether this holds for each lot, or for another lot of its block."""
        return np.asarray(np.bincount(self.decision, holds)[self.decision] > 0)

    @cached_property
    def is_sharing(self) -> Mask:
        return self.in_any_period(self.shared_capacity != NONE)


@dataclass(frozen=True)
class Faults:
    """What must be secured, by period: its largest named loss, then each credible unit's trip."""

    period: Indices
    slot: Indices  # of the tripped unit in the fleet, or NONE

    def __len__(self) -> int:
        return len(self.period)


@dataclass(frozen=True)
class Awards:
    volume: Floats  # per lot
    dispatch: Dispatch
    imbalance_mw: Floats  # per period: unserved demand, or a surplus if negative


class Book:
    """Some periods of a market, with the offers in them. No link may leave these periods."""

    def __init__(
        self,
        terms: Terms,
        periods: Sequence[Period],
        offers: Iterable[tuple[Offer, Sequence[int]]],
        timeline: Timeline,
    ) -> None:
        """Each offer comes with its span: the places of its periods among these, in order."""
        self.terms = terms
        self.periods = periods
        self.probability = timeline.probability(periods)
        self.hours: Floats = np.array([period.hours for period in periods])
        self.demand_mw: Floats = np.array([period.demand_mw or 0.0 for period in periods])
        self.energy_periods: Indices = np.flatnonzero([p.demand_mw is not None for p in periods])

        entries = sorted(offers, key=lambda entry: (entry[0].provider, entry[0].id))
        self.shapes = shapes_of(terms, (offer for offer, _ in entries))
        self.offers: list[AnyServiceOffer] = [o for o, _ in entries if isinstance(o, ServiceOffer)]
        self._spans = [span for offer, span in entries if isinstance(offer, ServiceOffer)]
        plant = [offer for offer, _ in entries if not isinstance(offer, ServiceOffer)]
        spans = [span for offer, span in entries if not isinstance(offer, ServiceOffer)]
        self.fleet = Fleet(plant, spans, self._shape_indices(plant), periods, timeline)
        self.losses = [
            Loss(index, name, mw)
            for index, period in enumerate(periods)
            for name, mw in sorted(period.losses_mw.items())
        ]

    @cached_property
    def named_loss_mw(self) -> Floats:
        return np.array([max(period.losses_mw.values(), default=0.0) for period in self.periods])

    @cached_property
    def largest_loss_mw(self) -> Floats:
        """The most that any fault can be, in each period."""
        largest_mw = self.named_loss_mw.copy()
        np.maximum.at(largest_mw, self.fleet.period, self.fleet.max_mw * self.fleet.is_credible)
        return largest_mw

    @cached_property
    def faults(self) -> Faults:
        trips = np.flatnonzero(self.fleet.is_credible)
        has_trip = np.isin(np.arange(len(self.periods)), self.fleet.period[trips])
        named = np.flatnonzero((self.named_loss_mw > 0) | ~has_trip)
        period = np.append(named, self.fleet.period[trips])
        order = np.argsort(period, kind="stable")
        return Faults(period[order], np.append(np.full(len(named), NONE), trips)[order])

    def given_inertia_mws(self, confidence: float) -> Floats:
        return np.array([float(given_inertia_mws(period, confidence)) for period in self.periods])

    @cached_property
    def magnitude(self) -> int:
        """The power of ten of a loss here. Scaling and rounding follow it, so no offer sways it."""
        size_mw = max(self.named_loss_mw.max(), self.demand_mw.max() / 10)
        return max(-6, floor(log10(size_mw or 1000)))

    @property
    def decimals(self) -> int:
        """Awards have this many decimals: six where the loss is some thousand MW."""
        return 9 - self.magnitude

    @cached_property
    def steps_per_unit(self) -> Floats:
        """For each lot. A small member of a shared capacity has at least nine digits of its own.

        Otherwise its last decimal would be a large part of the capacity, and its siblings' loss.
        """
        lots = self.lots
        is_small = lots.is_sharing & (lots.most < 10.0 ** (self.magnitude - 3))
        own = 9 - np.floor(np.log10(np.clip(lots.most, 1e-290, None)))
        return np.asarray(10.0 ** np.where(is_small, own, self.decimals))

    @cached_property
    def lots(self) -> Lots:
        offers, spans = self.offers, self._spans
        offer = np.repeat(np.arange(len(offers)), [len(span) for span in spans])
        period = np.array([index for span in spans for index in span], dtype=np.intp)

        def per_lot(values: Iterable[object], dtype: type) -> np.ndarray:
            return np.array(list(values), dtype=dtype)[offer]

        def per_period(names: Iterable[tuple[str, str | None]]) -> Indices:
            group = numbered(None if key[1] is None else key for key in names)[offer]
            return _without_loners(
                np.where(group == NONE, NONE, group * len(self.periods) + period)
            )

        is_block = per_lot((o.block for o in offers), bool)
        starts_decision = ~is_block | (np.diff(offer, prepend=NONE) != 0)
        return Lots(
            offer=offer,
            period=period,
            product=per_lot((Product[o.kind] for o in offers), np.intp),
            shape=self._shape_indices(offers)[offer],
            loss=self._loss_indices(offer, period),
            least=per_lot((o.volume_range[0] for o in offers), float),
            most=per_lot((o.volume_range[1] for o in offers), float),
            price=per_lot((o.price for o in offers), float),
            decision=np.cumsum(starts_decision) - 1,
            parent=self._parent_lots(offer, period),
            exclusive_group=per_period((o.provider, o.exclusive_group) for o in offers),
            shared_capacity=per_period((o.provider, o.shared_capacity) for o in offers),
        )

    def cost(self, awards: Awards) -> float:
        """The awards at their offered prices and costs."""
        return fsum([*self.offered_cost(awards.volume), *self.fleet.offered_cost(awards.dispatch)])

    def offered_cost(self, volume: Floats) -> Floats:
        """What each lot's volume costs at its offered price."""
        return self.lots.price * volume * self.hours[self.lots.period]

    def _shape_indices(self, offers: Iterable[Offer]) -> Indices:
        index_of = {None: NONE} | {shape: index for index, shape in enumerate(self.shapes)}
        return np.array([index_of[self.terms.shape_of(o)] for o in offers], dtype=np.intp)

    def _loss_indices(self, offer: Indices, period: Indices) -> Indices:
        index_of = {(loss.period, loss.name): index for index, loss in enumerate(self.losses)}
        names = [
            None if isinstance(o, ResponseOffer | InertiaOffer) else o.loss for o in self.offers
        ]
        pairs = zip(period.tolist(), offer.tolist(), strict=True)
        indices = [index_of.get((p, names[o]), NONE) if names[o] else NONE for p, o in pairs]
        return np.array(indices, dtype=np.intp)

    def _parent_lots(self, offer: Indices, period: Indices) -> Indices:
        index_of = {(o.provider, o.id): index for index, o in enumerate(self.offers)}
        parents = [index_of[o.provider, o.parent] if o.parent else NONE for o in self.offers]
        parent = np.array(parents, dtype=np.intp)[offer]
        periods = len(self.periods)
        # Lots are sorted by offer, then period.
        lot = np.searchsorted(offer * periods + period, parent * periods + period)
        return np.where(parent == NONE, NONE, lot)


def shapes_of(terms: Terms, offers: Iterable[Offer]) -> list[tuple[float, float]]:
    """The distinct pairs of delay and delivery time on offer."""
    return sorted({shape for offer in offers if (shape := terms.shape_of(offer))})


def independent_books(market: Market) -> list[Book]:
    """Split a market where no offer joins its periods, as each part is a problem of its own."""
    periods = sorted(market.periods, key=lambda period: period.start.timestamp())
    index_of = {period.id: index for index, period in enumerate(periods)}
    with_demand = [period.id for period in periods if period.demand_mw is not None]

    def periods_of(offer: Offer) -> Iterable[str]:
        return offer.periods or (index_of if isinstance(offer, ServiceOffer) else with_demand)

    joined = {
        tuple(periods_of(offer))
        for offer in market.offers
        if (offer.block if isinstance(offer, ServiceOffer) else joins_periods(offer))
    }
    joins = [(index_of[names[0]], index_of[name]) for names in joined for name in names]
    part = components(len(periods), *np.array(joins, dtype=np.intp).reshape(-1, 2).T)

    contents: list[tuple[list[Period], list[tuple[Offer, list[int]]]]] = [
        ([], []) for _ in range(count(part))
    ]
    place_of = {}
    for period, index in zip(periods, part.tolist(), strict=True):
        place_of[period.id] = index, len(contents[index][0])
        contents[index][0].append(period)
    for offer in market.offers:
        places = sorted(place_of[name] for name in periods_of(offer))
        for index, own in groupby(places, key=itemgetter(0)):
            contents[index][1].append((offer, [place for _, place in own]))
    calendar = Calendar(periods)
    return [Book(market, *content, calendar) for content in contents]


def _without_loners(group: Indices) -> Indices:
    """Renumber groups from 0, dropping those of one lot, which restrict nothing."""
    names, member_of, sizes = np.unique(group, return_inverse=True, return_counts=True)
    kept = (names != NONE) & (sizes > 1)
    return np.where(kept, np.cumsum(kept) - 1, NONE)[member_of]
