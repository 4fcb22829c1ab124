"""Offers of services as arrays, with a lot for each offer and period."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from clearing.documents.services import ServiceOffer
from clearing.model.arrays import NONE, Floats, Indices, Mask, group_sum, grouped, numbered
from clearing.model.horizon import Horizon
from clearing.model.sales import Sales
from clearing.model.supplier import Span

Names = Sequence[str | None]

# Volumes under this round like it, as ten to the power of their decimals would overflow.
_SMALLEST = 1e-290


class Lots:
    """Lots are sorted by offer, then period. `NONE` marks a missing link."""

    def __init__(
        self, horizon: Horizon, offers: Sequence[ServiceOffer], spans: Sequence[Span]
    ) -> None:
        self.horizon, self._offers = horizon, offers
        self.offer: Indices = np.repeat(np.arange(len(offers)), [len(span) for span in spans])
        self.period: Indices = np.array([place for span in spans for place in span], dtype=np.intp)
        # One visit to each document, as a large book's are scattered in memory.
        products = horizon.terms.products
        ranges, prices, blocks, self._goods, providers, ids, parents, exclusive, shared = zip(
            *(
                (
                    o.volume_range,
                    o.price,
                    o.block,
                    o.good(products),
                    o.provider,
                    o.id,
                    o.parent,
                    o.exclusive_group,
                    o.shared_capacity,
                )
                for o in offers
            ),
            strict=True,
        )
        self.least: Floats = np.array([least for least, _ in ranges])[self.offer]
        self.most: Floats = np.array([most for _, most in ranges])[self.offer]
        self.price: Floats = np.array(prices)[self.offer]

        is_block = np.array(blocks)[self.offer]
        starts_decision = ~is_block | (np.diff(self.offer, prepend=NONE) != 0)
        self.decision: Indices = np.cumsum(starts_decision) - 1  # The lots of a block share one.
        self.is_block: Mask = np.bincount(self.decision)[self.decision] > 1
        self.parent = self._parent_lots(providers, ids, parents)
        self.exclusive_group = self._groups(providers, exclusive)
        self.shared_capacity = self._groups(providers, shared)
        self.is_sharing = self.in_any_period(self.shared_capacity != NONE)

    def __len__(self) -> int:
        return len(self.offer)

    def sales(self) -> Sales:
        goods, nothing = self._goods, np.zeros(len(self))
        return Sales(
            offers=self._offers,
            goods=list(dict.fromkeys(goods)),
            offer=self.offer,
            good=numbered(goods)[self.offer],
            period=self.period,
            price=self.price,
            forced=nothing,
            has_commitment=nothing > 0,
            product=np.array([offer.product_name for offer in self._offers], object)[
                self.offer
            ].tolist(),
            rating_mw=nothing,
            outage=np.full(len(self), NONE),
        )

    def in_any_period(self, holds: Mask) -> Mask:
        """Whether this holds for each lot, or for another lot of its block."""
        return np.asarray(np.bincount(self.decision, holds)[self.decision] > 0)

    def ratio(self, volume: Floats) -> Floats:
        """Of a volume to the lot's maximum, which is what it takes of a shared capacity."""
        return volume / np.where(self.most > 0, self.most, np.inf)

    @cached_property
    def steps_per_unit(self) -> Floats:
        """A small member of a shared capacity keeps nine digits of its own.

        Otherwise its last decimal would be a large part of the capacity, and its siblings' loss.
        """
        is_small = self.is_sharing & (self.most < self.horizon.unit_mw)
        own_decimals = 9 - np.floor(np.log10(np.maximum(self.most, _SMALLEST)))
        return np.asarray(10.0 ** np.where(is_small, own_decimals, self.horizon.decimals))

    def _parent_lots(self, providers: Names, ids: Names, parents: Names) -> Indices:
        index_of = {key: index for index, key in enumerate(zip(providers, ids, strict=True))}
        of_offers = [index_of.get(key, NONE) for key in zip(providers, parents, strict=True)]
        parent, periods = np.array(of_offers)[self.offer], len(self.horizon)
        lot = np.searchsorted(self.offer * periods + self.period, parent * periods + self.period)
        return np.where(parent == NONE, NONE, lot)

    def _groups(self, providers: Names, names: Names) -> Indices:
        """Numbered anew for each provider and period. A group of one lot restricts nothing."""
        keys = zip(providers, names, strict=True)
        group = numbered(name and (provider, name) for provider, name in keys)[self.offer]
        in_period = grouped(group, self.period, where=group != NONE)
        return grouped(in_period, where=group_sum(in_period, np.ones(len(self))) > 1)
