"""Offers of services as arrays, with a lot for each offer and period."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from clearing.documents.services import ServiceOffer
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    count,
    firsts,
    group_sum,
    grouped,
    numbered,
    picked,
)
from clearing.model.horizon import Horizon
from clearing.model.sales import Sales
from clearing.model.supplier import Span
from clearing.offers.services.bounds import bounds

Names = Sequence[str | None]

# Volumes under this round like it, as ten to the power of their decimals would overflow.
_SMALLEST = 1e-290


class Lots:
    """Lots are sorted by offer, then period. `NONE` marks a missing link.

    The lots of a block, or of a `together` group, share one decision.
    """

    def __init__(
        self, horizon: Horizon, offers: Sequence[ServiceOffer], spans: Sequence[Span]
    ) -> None:
        self.horizon, self._offers = horizon, offers
        self.offer: Indices = np.repeat(np.arange(len(offers)), [len(span) for span in spans])
        self.period: Indices = np.array([place for span in spans for place in span], dtype=np.intp)
        # One visit to each document, as a large book's are scattered in memory.
        products = horizon.terms.products
        ranges, prices, blocks, self._goods, names, providers, ids, parents, *groups = zip(
            *(
                (
                    o.volume_range,
                    o.price,
                    o.block,
                    o.good(products),
                    o.product_name,
                    o.provider,
                    o.id,
                    o.parent,
                    o.exclusive_group,
                    o.shared_capacity,
                    o.together,
                )
                for o in offers
            ),
            strict=True,
        )
        exclusive, shared, together = (_numbered_by_provider(providers, names) for names in groups)
        self._product_names = np.array(names, object)
        self.price: Floats = np.array(prices)[self.offer]

        least, most = np.array(ranges).T
        self.stated_least, self.stated_most = least[self.offer], most[self.offer]
        found = bounds(least, most, together, horizon.volume_steps(self._goods))
        self.least, self.most, self.grain = (each[self.offer] for each in found[:3])
        self.can_win: Mask = found.can_win[self.offer]

        self.is_together: Mask = together[self.offer] != NONE
        self.decision = self._decisions(np.array(blocks)[self.offer], together[self.offer])
        self.is_block: Mask = np.bincount(self.decision)[self.decision] > 1
        by_size = np.argsort(-self.most, kind="stable")
        self.lead: Indices = by_size[firsts(self.decision[by_size])]
        """For each decision, its largest lot."""
        largest = self.most[self.lead[self.decision]]
        self.scale: Floats = self.most / np.where(largest > 0, largest, np.inf)
        """What each lot wins for each unit that its decision's largest does."""

        self.parent = self._parent_lots(providers, ids, parents)
        self.is_parent: Mask = np.isin(np.arange(len(self)), self.parent)
        self.exclusive_group, self.shared_capacity = map(self._by_period, (exclusive, shared))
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
            product=self._product_names[self.offer].tolist(),
            rating_mw=nothing,
            outage=np.full(len(self), NONE),
            charging_outage=np.full(len(self), NONE),
        )

    def in_any_period(self, holds: Mask) -> Mask:
        """Whether this holds for each lot, or for another lot of its decision."""
        return np.asarray(np.bincount(self.decision, holds)[self.decision] > 0)

    def accepted(self, volume: Floats) -> Mask:
        """The lots whose decision wins. A parent of 0 MW wins when any of its children does."""
        decision, won = self.decision, np.unique(self.decision[volume != 0])
        children = np.flatnonzero(picked(self.stated_most == 0, self.parent) > 0)
        if not len(children):
            return self.in_any_period(volume != 0)
        # It is slow to import, and only baskets need it.
        from scipy.sparse.csgraph import breadth_first_order

        source = count(decision)  # One more node, from which each winner is reached.
        edges = (
            np.append(decision[children], np.full(len(won), source)),
            np.append(decision[self.parent[children]], won),
        )
        graph = sparse.csr_array((np.ones(len(edges[0])), edges), shape=(source + 1, source + 1))
        return np.isin(decision, breadth_first_order(graph, source, return_predecessors=False))

    def ratio(self, volume: Floats) -> Floats:
        """Of a volume to the offer's maximum, which is what it takes of a shared capacity."""
        return volume / np.where(self.stated_most > 0, self.stated_most, np.inf)

    @cached_property
    def steps_per_unit(self) -> Floats:
        """A small member of a shared capacity keeps nine digits of its own.

        Otherwise its last decimal would be a large part of the capacity, and its siblings' loss.
        """
        is_small = self.is_sharing & (self.most < self.horizon.unit_mw)
        own_decimals = 9 - np.floor(np.log10(np.maximum(self.most, _SMALLEST)))
        return np.asarray(10.0 ** np.where(is_small, own_decimals, self.horizon.decimals))

    def _decisions(self, is_block: Mask, together: Indices) -> Indices:
        own = np.cumsum(~is_block | (np.diff(self.offer, prepend=NONE) != 0))
        return grouped(np.where(together == NONE, own, picked(own[firsts(together)], together)))

    def _parent_lots(self, providers: Names, ids: Names, parents: Names) -> Indices:
        index_of = {key: index for index, key in enumerate(zip(providers, ids, strict=True))}
        of_offers = [index_of.get(key, NONE) for key in zip(providers, parents, strict=True)]
        parent, periods = np.array(of_offers)[self.offer], len(self.horizon)
        lot = np.searchsorted(self.offer * periods + self.period, parent * periods + self.period)
        return np.where(parent == NONE, NONE, lot)

    def _by_period(self, of_offers: Indices) -> Indices:
        """Groups numbered anew for each period. A group of one lot restricts nothing."""
        group = of_offers[self.offer]
        in_period = grouped(group, self.period, where=group != NONE)
        return grouped(in_period, where=group_sum(in_period, np.ones(len(self))) > 1)


def _numbered_by_provider(providers: Names, names: Names) -> Indices:
    if not any(names):
        return np.full(len(names), NONE)
    keys = zip(providers, names, strict=True)
    return numbered(name and (provider, name) for provider, name in keys)
