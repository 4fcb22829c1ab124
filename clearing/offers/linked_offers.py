"""The bounds and links of service offers: blocks, parents, exclusive groups, shared capacity."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from math import ceil, floor, gcd, lcm
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clearing.documents.fields import as_fraction
from clearing.documents.service_offers import ServiceOffer
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    count_groups,
    factorize,
    first_indices,
    group_ids,
    group_sum,
    label_components,
    max_by,
    take_or,
)
from clearing.model.horizon import Horizon
from clearing.model.program import ProgramBuilder
from clearing.model.sales import Awards, Sales
from clearing.model.supplier import PeriodIndices, SupplyBlock
from clearing.offers import rounding

# MERGED: Offers of services as arrays, with a lot for each offer and period.


Names = Sequence[str | None]

# Volumes under this round like it, as ten to the power of their decimals would overflow.
_SMALLEST = 1e-290


class Lots:
    """Lots are sorted by offer, then period. `NONE` marks a missing link.

    The lots of a block, or of a `together` group, share one decision.
    """

    def __init__(
        self, horizon: Horizon, offers: Sequence[ServiceOffer], spans: Sequence[PeriodIndices]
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
        found = _effective_bounds(least, most, together, horizon.volume_steps(self._goods))
        self.least, self.most, self.grain = (each[self.offer] for each in found[:3])
        self.can_win: Mask = found.can_win[self.offer]

        self.is_together: Mask = together[self.offer] != NONE
        self.decision = self._decisions(np.array(blocks)[self.offer], together[self.offer])
        self.is_block: Mask = np.bincount(self.decision)[self.decision] > 1
        by_size = np.argsort(-self.most, kind="stable")
        self.lead: Indices = by_size[first_indices(self.decision[by_size])]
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
            good=factorize(goods)[self.offer],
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
        children = np.flatnonzero(take_or(self.stated_most == 0, self.parent) > 0)
        if not len(children):
            return self.in_any_period(volume != 0)
        # It is slow to import, and only baskets need it.
        from scipy.sparse.csgraph import breadth_first_order

        source = count_groups(decision)  # One more node, from which each winner is reached.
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
        return group_ids(
            np.where(together == NONE, own, take_or(own[first_indices(together)], together))
        )

    def _parent_lots(self, providers: Names, ids: Names, parents: Names) -> Indices:
        index_of = {key: index for index, key in enumerate(zip(providers, ids, strict=True))}
        of_offers = [index_of.get(key, NONE) for key in zip(providers, parents, strict=True)]
        parent, periods = np.array(of_offers)[self.offer], len(self.horizon)
        lot = np.searchsorted(self.offer * periods + self.period, parent * periods + self.period)
        return np.where(parent == NONE, NONE, lot)

    def _by_period(self, of_offers: Indices) -> Indices:
        """Groups numbered anew for each period. A group of one lot restricts nothing."""
        group = of_offers[self.offer]
        in_period = group_ids(group, self.period, where=group != NONE)
        return group_ids(in_period, where=group_sum(in_period, np.ones(len(self))) > 1)


def _numbered_by_provider(providers: Names, names: Names) -> Indices:
    if not any(names):
        return np.full(len(names), NONE)
    keys = zip(providers, names, strict=True)
    return factorize(name and (provider, name) for provider, name in keys)


# MERGED: What each offer can really win, once `together` and the volume step have had their say.


class _Bounds(NamedTuple):
    least: Floats
    most: Floats
    grain: Floats  # Its award is a multiple of this, unless that is 0.
    can_win: Mask


def _effective_bounds(least: Floats, most: Floats, together: Indices, step: Floats) -> _Bounds:
    """From the offers' own bounds. `step` is 0 for an offer that need not be whole."""
    share = take_or(max_by(together, least / np.where(most > 0, most, np.inf)), together)
    in_share = np.maximum(least, share * most)
    found = _Bounds(
        # However small a minimum is, it takes a whole step. A parent must not win with nothing.
        least=np.max(
            [
                rounding.ceil_to_step(in_share, step),
                rounding.multiple_at_least(least, step),
                step * (in_share > 0),
            ],
            axis=0,
        ),
        most=rounding.multiple_at_most(most, step),
        grain=step.copy(),
        can_win=np.ones(len(least), dtype=bool),
    )
    in_groups = np.flatnonzero(together != NONE) if step.any() else np.zeros(0, dtype=np.intp)
    in_groups = in_groups[np.argsort(together[in_groups], kind="stable")]
    for members in np.split(in_groups, np.flatnonzero(np.diff(together[in_groups])) + 1):
        if (step[members] * most[members]).any():
            _restrict_to_whole_steps(found, members, least[members], most[members], step[members])
    can_win = found.can_win & (found.least <= found.most)
    return _Bounds(found.least * can_win, found.most * can_win, found.grain, can_win)


def _restrict_to_whole_steps(
    found: _Bounds, members: Indices, least: Floats, most: Floats, step: Floats
) -> None:
    """A group's share must be whole steps for each member: 100 and 40 MW move by 5 and 2 MW."""
    sized = most > 0
    shares = [
        as_fraction(s) / as_fraction(mw)
        for s, mw in zip(step[sized], most[sized], strict=True)
        if s
    ]
    grain = Fraction(lcm(*(s.numerator for s in shares)), gcd(*(s.denominator for s in shares)))
    least_share = max(
        as_fraction(a) / as_fraction(b) for a, b in zip(least[sized], most[sized], strict=True)
    )
    fewest, most_grains = ceil(least_share / grain), floor(1 / grain)
    found.can_win[members] = fewest <= most_grains
    for member, mw in zip(members.tolist(), most.tolist(), strict=True):
        own = min(grain, Fraction(1)) * as_fraction(mw)
        found.least[member], found.most[member] = float(fewest * own), float(most_grains * own)
        found.grain[member] = float(own)


# MERGED: Winners that count as one: a block, a `together` group, and a parent with its children.


# Offers that lie deeper than this count with their ancestor at this depth.
_GENERATIONS = 5


def number_families(lots: Lots, among: Mask) -> Indices:
    """A number for each family that these lots make, and `NONE` for the other lots."""
    decision, children = lots.decision, np.flatnonzero(among & _has_parent_in(lots, among))
    joined = label_components(
        count_groups(decision), decision[children], decision[lots.parent[children]]
    )
    return group_ids(joined[decision], where=among)


def number_subfamilies(lots: Lots, accepted: Mask) -> Iterator[Indices]:
    """The whole families, then each child with its own descendants, and so on down."""
    is_own_child = take_or(lots.decision, lots.parent, NONE) == lots.decision
    for _ in range(_GENERATIONS):
        yield number_families(lots, accepted)
        accepted = accepted & lots.in_any_period(_has_parent_in(lots, accepted) & ~is_own_child)
        if not accepted.any():
            return


def _has_parent_in(lots: Lots, among: Mask) -> Mask:
    return take_or(among, lots.parent) > 0


# MERGED: What the offers of services allow: their bounds and their links.


# Ten times what an integer solver takes for 0.
_LEAST_SHARE = 1e-5


class ServiceBlock(SupplyBlock[Awards]):
    """`volume = least * wins + extra`, with a binary or an extra only where one is needed."""

    def __init__(self, lots: Lots, builder: ProgramBuilder, useful: Floats) -> None:
        self._lots, self._builder, horizon = lots, builder, builder.horizon
        # A solver takes a binary of 1e-6 for 0, which would free 1 MW of a 1e6 MW offer from its
        # links. So no offer looks larger than it can be of use, and one that pays is taken whole.
        useful = max_by(lots.decision, np.where(lots.is_together, np.inf, useful))
        useful = rounding.ceil_to_step(useful[lots.decision], lots.grain)
        pays = lots.price < 0
        least = np.where(pays & (lots.most > useful) & ~lots.is_sharing, lots.most, lots.least)
        room: Floats = np.where(pays, lots.most, np.clip(useful, least, lots.most)) - least
        # A small member of a shared capacity is measured in its own size, so that the share of
        # the capacity that one unit of it takes is not vast.
        is_small = lots.is_sharing & (room > 0) & (room < horizon.unit_mw)
        unit = np.where(is_small, room, horizon.unit_mw)

        # A decision is measured by its largest lot, and its other lots follow in proportion.
        lead = lots.lead
        room, unit = room[lead], unit[lead]
        has_switch = lots.in_any_period(
            (least > 0) | (lots.exclusive_group != NONE) | lots.is_parent
        )
        self._switches = builder.add_counts(0, lots.can_win[lead], has_switch[lead])
        extras = builder.add_variables(0, room, room > 0, unit=unit, step=lots.grain[lead])
        wins, extra = self._switches[lots.decision], extras[lots.decision]
        self._won = least * wins + lots.scale * extra
        self.volume = self.lost = np.minimum(least, useful) * wins + lots.scale * extra
        self.spare = [extras]
        builder.add_offered_cost(lots.price * horizon.expected_hours[lots.period], self._won)

        # These name a decision. A divisible child needs no binary of its own: its parent's will do.
        own = np.where(has_switch, lots.decision, NONE)
        parent = take_or(own, lots.parent, NONE)
        self._gate = np.where(has_switch, own, parent)
        room, unit = room[lots.decision], unit[lots.decision]
        builder.add_constraints(
            extra <= room * self._switches[self._gate], self._once(self._gate) & (room > 0), unit
        )
        builder.add_count_constraints(
            wins <= self._switches[parent], self._once(parent) & has_switch
        )
        builder.add_count_constraints(
            wins.sum_by(lots.exclusive_group, count_groups(lots.exclusive_group)) <= 1
        )
        self._share_capacity(parent)

    def awards(self, x: Floats) -> Awards:
        is_off = take_or(self._switches.value(x), self._gate, otherwise=1) < 0.5
        return Awards(self._won.value(x), np.where(self._lots.in_any_period(is_off), 0.0, 1.0))

    def _once(self, decision: Indices) -> Mask:
        """One lot for each pair of its own decision and this one, which a block's lots repeat."""
        pairs = group_ids(self._lots.decision, decision, where=decision != NONE)
        return np.isin(np.arange(len(decision)), first_indices(pairs))

    def _share_capacity(self, parent: Indices) -> None:
        """The ratios sum to at most 1. Siblings have only as much as their parent has won."""
        lots, group = self._lots, self._lots.shared_capacity
        whole = np.where(lots.is_sharing & (lots.most > 0), lots.stated_most, np.inf)
        used = (self._won / whole).sum_by(group, count_groups(group))
        some_parent = parent[first_indices(group)]
        are_siblings = max_by(group, parent != take_or(some_parent, group)) == 0
        common = np.where(are_siblings & self._builder.tight, some_parent, NONE)
        # Solvers drop tiny coefficients, and a large member's ratio per MW is tiny.
        unit = max_by(group, lots.most / lots.horizon.unit_mw, lowest=1.0) ** -0.5
        self._builder.add_constraints(used - self._switches[common] <= (common == NONE), unit=unit)

        # A minimum within the solver's tolerance must still not fit beside a whole sibling.
        least = lots.ratio(lots.least)
        is_tiny = (lots.least > 0) & (least < _LEAST_SHARE)
        taken = np.where(is_tiny, _LEAST_SHARE, least) * self._switches[lots.decision]
        has_tiny = max_by(group, is_tiny) > 0
        self._builder.add_count_constraints(taken.sum_by(group, count_groups(group)) <= 1, has_tiny)
