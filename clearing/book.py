"""A market as arrays, in an order that does not depend on how it was submitted."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from math import floor, log10
from typing import NamedTuple

import numpy as np

from clearing.arrays import NONE, Floats, Indices, Mask, components, count, numbered
from clearing.documents.market import Market
from clearing.documents.offers import InertiaOffer, Offer, ResponseOffer
from clearing.documents.periods import Period
from clearing.documents.terms import Terms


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
    """One entry per award row: an offer's product in a period. `NONE` marks a missing link."""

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


class Book:
    """Some periods of a market, with the offers in them. No link may leave these periods."""

    def __init__(self, terms: Terms, periods: Sequence[Period], offers: Iterable[Offer]) -> None:
        self.terms = terms
        self.periods = periods
        self.offers = sorted(offers, key=lambda offer: (offer.provider, offer.id))
        self.hours: Floats = np.array([period.hours for period in periods])
        self.shapes = shapes_of(terms, self.offers)
        self.losses = [
            Loss(index, name, mw)
            for index, period in enumerate(periods)
            for name, mw in sorted(period.losses_mw.items())
        ]

    @cached_property
    def largest_loss_mw(self) -> Floats:
        return np.array([max(period.losses_mw.values(), default=0.0) for period in self.periods])

    @cached_property
    def magnitude(self) -> int:
        """The power of ten of the largest loss. Scaling and rounding both follow it."""
        return max(-6, floor(log10(self.largest_loss_mw.max() or 1000)))

    @property
    def decimals(self) -> int:
        """Awards have this many decimals: six where the loss is some thousand MW."""
        return 9 - self.magnitude

    @cached_property
    def lots(self) -> Lots:
        offers = self.offers
        index_of = {period.id: index for index, period in enumerate(self.periods)}
        spans = [
            sorted(index_of[name] for name in offer.periods or index_of if name in index_of)
            for offer in offers
        ]
        offer = np.repeat(np.arange(len(offers)), [len(span) for span in spans])
        period = np.array([index for span in spans for index in span], dtype=np.intp)

        def per_lot(values: Iterable[object], dtype: type) -> np.ndarray:
            return np.array(list(values), dtype=dtype)[offer]

        def per_period(names: Iterable[tuple[str, str | None]]) -> Indices:
            group = numbered(None if key[1] is None else key for key in names)[offer]
            return _without_loners(np.where(group == NONE, NONE, group * len(index_of) + period))

        is_block = per_lot((o.block for o in offers), bool)
        starts_decision = ~is_block | (np.diff(offer, prepend=NONE) != 0)
        return Lots(
            offer=offer,
            period=period,
            product=per_lot((Product[o.kind] for o in offers), np.intp),
            shape=self._shape_indices()[offer],
            loss=self._loss_indices(offer, period),
            least=per_lot((o.volume_range[0] for o in offers), float),
            most=per_lot((o.volume_range[1] for o in offers), float),
            price=per_lot((o.price for o in offers), float),
            decision=np.cumsum(starts_decision) - 1,
            parent=self._parent_lots(offer, period),
            exclusive_group=per_period((o.provider, o.exclusive_group) for o in offers),
            shared_capacity=per_period((o.provider, o.shared_capacity) for o in offers),
        )

    def offered_cost(self, volume: Floats) -> Floats:
        """What each lot's volume costs at its offered price."""
        return self.lots.price * volume * self.hours[self.lots.period]

    def _shape_indices(self) -> Indices:
        index_of = {shape: index for index, shape in enumerate(self.shapes)}
        indices = [
            index_of[self.terms.times_of(o)] if isinstance(o, ResponseOffer) else NONE
            for o in self.offers
        ]
        return np.array(indices, dtype=np.intp)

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
    return sorted({terms.times_of(o) for o in offers if isinstance(o, ResponseOffer)})


def independent_books(market: Market) -> list[Book]:
    """Split a market where no block joins its periods, as each part is a problem of its own."""
    periods = sorted(market.periods, key=lambda period: period.start.timestamp())
    index_of = {period.id: index for index, period in enumerate(periods)}
    spans = {tuple(offer.periods or index_of) for offer in market.offers if offer.block}
    joins = [(index_of[span[0]], index_of[name]) for span in spans for name in span]
    part = components(len(periods), *np.array(joins, dtype=np.intp).reshape(-1, 2).T)
    part_of = dict(zip(index_of, part.tolist(), strict=True))

    contents: list[tuple[list[Period], list[Offer]]] = [([], []) for _ in range(count(part))]
    for period in periods:
        contents[part_of[period.id]][0].append(period)
    for offer in market.offers:
        for index in {part_of[name] for name in offer.periods or part_of}:
            contents[index][1].append(offer)
    return [Book(market, *content) for content in contents]


def _without_loners(group: Indices) -> Indices:
    """Renumber groups from 0, dropping those of one lot, which restrict nothing."""
    names, member_of, sizes = np.unique(group, return_inverse=True, return_counts=True)
    kept = (names != NONE) & (sizes > 1)
    return np.where(kept, np.cumsum(kept) - 1, NONE)[member_of]
