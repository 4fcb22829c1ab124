"""The bounds and links of service offers: blocks, parents, exclusive groups, shared capacity.

A *lot* is one offer in one period. Lots that must win together share one *decision*, which has a
binary `wins` and a continuous `extra`, each only if it is needed. For each lot::

    volume = min_volume * wins + scale * extra
    extra <= (max_volume - min_volume) * wins

The links between offers are then::

    block, together     one decision for all their lots, which win in proportion (`scale`)
    parent              wins[child] <= wins[parent]
    exclusive_group     sum of wins <= 1                   in each period
    shared_capacity     sum of volume / max_volume <= 1    in each period
"""

from collections.abc import Iterator
from fractions import Fraction
from itertools import chain
from math import ceil, floor, gcd, lcm
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from clearing.caching import cached_property
from clearing.documents.fields import as_fraction
from clearing.documents.service_offers import ServiceOffer
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    as_objects,
    count_groups,
    factorize,
    first_indices,
    group_ids,
    group_sum,
    label_components,
    mask_of,
    max_by,
    renumber,
    take_or,
)
from clearing.model.horizon import Horizon
from clearing.model.offer_arrays import OfferArrays
from clearing.model.program import ProgramBuilder
from clearing.model.sales import Awards, Sales
from clearing.model.supplier import SupplyBlock
from clearing.offers import award_rounding

# Smaller volumes are rounded like this one, as ten to the power of their decimals would overflow.
_SMALLEST_VOLUME = 1e-290
# Ten times what a MILP solver takes for 0.
_MIN_SHARE = 1e-5
# Offers that lie deeper than this in a family break even with their ancestor at this depth.
_MAX_GENERATIONS = 5


class Lots:
    """Service offers as arrays, with an entry for each lot, sorted by offer and then period.

    Volumes are in the offer's own unit, MW or MW.s. `NONE` marks a missing link.
    """

    def __init__(self, horizon: Horizon, offers: OfferArrays) -> None:
        self.horizon, self._offers, products = horizon, offers, horizon.terms.products
        period_indices = offers.period_indices.tolist()
        self.offer: Indices = np.repeat(np.arange(len(offers)), list(map(len, period_indices)))
        self.period: Indices = np.fromiter(chain.from_iterable(period_indices), np.intp)
        self.price: Floats = offers.price[self.offer]
        templates, template = offers.distinct_templates
        services = cast(list[ServiceOffer], templates)
        goods = [each.good(products) for each in services]
        self._goods, self._good = list(dict.fromkeys(goods)), factorize(goods)[template]
        self._product_name = as_objects([each.product_name for each in services])[template]
        shares = [getattr(each, "counted_share", 1.0) for each in services]  # Response has one.
        self._counted_share = np.array(shares)[template]
        is_block = np.array([each.block for each in services])[template]

        stated_min, stated_max, together = (
            offers.min_volume,
            offers.max_volume,
            renumber(offers.together),
        )
        self.stated_min, self.stated_max = stated_min[self.offer], stated_max[self.offer]
        steps = horizon.volume_steps(self._goods)[self._good]
        bounds = _effective_bounds(stated_min, stated_max, together, steps)
        self.min_volume, self.max_volume, self.step = (each[self.offer] for each in bounds[:3])
        self.can_win: Mask = bounds.can_win[self.offer]

        self.is_together: Mask = together[self.offer] != NONE
        self.decision = self._number_decisions(is_block[self.offer], together[self.offer])
        self.is_block: Mask = np.bincount(self.decision)[self.decision] > 1
        by_size = np.argsort(-self.max_volume, kind="stable")
        self.lead: Indices = by_size[first_indices(self.decision[by_size])]
        """For each decision, its largest lot."""
        largest = self.max_volume[self.lead[self.decision]]
        self.scale: Floats = self.max_volume / np.where(largest > 0, largest, np.inf)
        """What each lot wins for each unit that the lead of its decision wins."""

        self.parent = self._find_parent_lots()
        self.is_parent: Mask = mask_of(len(self), self.parent)
        self.offer_has_child: Mask = offers.has_child[self.offer]
        self.exclusive_group = self._split_by_period(renumber(offers.exclusive_group))
        self.shared_capacity = self._split_by_period(renumber(offers.shared_capacity))
        self.is_sharing = self.any_in_decision(self.shared_capacity != NONE)

    def __len__(self) -> int:
        return len(self.offer)

    def sales(self) -> Sales:
        zeros = np.zeros(len(self))
        return Sales(
            offers=self._offers,
            goods=self._goods,
            offer=self.offer,
            good=self._good[self.offer],
            period=self.period,
            price=self.price,
            counted_share=self._counted_share[self.offer],
            forced=zeros,
            has_commitment=zeros > 0,
            product=self._product_name[self.offer],
            rating_mw=zeros,
            trip=np.full(len(self), NONE),
            charging_trip=np.full(len(self), NONE),
        )

    def any_in_decision(self, holds: Mask) -> Mask:
        """Return for each lot whether something holds for any lot of its decision."""
        return np.asarray(np.bincount(self.decision, holds)[self.decision] > 0)

    def ratio(self, volume: Floats) -> Floats:
        """Return each volume over its offer's maximum, which is its use of a shared capacity."""
        return volume / np.where(self.stated_max > 0, self.stated_max, np.inf)

    @cached_property
    def steps_per_unit(self) -> Floats:
        """One over the last decimal of each lot's award.

        A small member of a shared capacity keeps nine digits of its own. Otherwise its last decimal
        would be a large part of the capacity, at the cost of the other members.
        """
        is_small = self.is_sharing & (self.max_volume < self.horizon.unit_mw)
        own_decimals = 9 - np.floor(np.log10(np.maximum(self.max_volume, _SMALLEST_VOLUME)))
        return np.asarray(10.0 ** np.where(is_small, own_decimals, self.horizon.decimals))

    def accepted(self, volume: Floats) -> Mask:
        """Return the lots whose decision wins. A parent of 0 MW wins if any of its children do."""
        decision, won = self.decision, np.unique(self.decision[volume != 0])
        children = np.flatnonzero(take_or(self.stated_max == 0, self.parent) > 0)
        if not len(children):
            return self.any_in_decision(volume != 0)
        # It is slow to import, and only baskets need it.
        from scipy.sparse.csgraph import breadth_first_order

        source = count_groups(decision)  # One more node, from which each winner is reached.
        edges = (
            np.append(decision[children], np.full(len(won), source)),
            np.append(decision[self.parent[children]], won),
        )
        graph = sparse.csr_array((np.ones(len(edges[0])), edges), shape=(source + 1, source + 1))
        return np.isin(decision, breadth_first_order(graph, source, return_predecessors=False))

    def families(self, among: Mask) -> Indices:
        """Number the families that some lots form. The other lots get `NONE`.

        A family is made whole as one: a block, a `together` group, or a parent with its children.
        """
        decision, children = self.decision, np.flatnonzero(among & self._has_parent_in(among))
        edges = decision[children], decision[self.parent[children]]
        return group_ids(label_components(count_groups(decision), *edges)[decision], where=among)

    def subfamilies(self, among: Mask) -> Iterator[Indices]:
        """Yield the whole families, then each child with its own descendants, and so on down."""
        is_own_child = take_or(self.decision, self.parent, NONE) == self.decision
        for _ in range(_MAX_GENERATIONS):
            yield self.families(among)
            among = among & self.any_in_decision(self._has_parent_in(among) & ~is_own_child)
            if not among.any():
                return

    def _has_parent_in(self, among: Mask) -> Mask:
        return take_or(among, self.parent) > 0

    def _number_decisions(self, is_block: Mask, together: Indices) -> Indices:
        own = np.cumsum(~is_block | (np.diff(self.offer, prepend=NONE) != 0))
        of_group = take_or(own[first_indices(together)], together)
        return group_ids(np.where(together == NONE, own, of_group))

    def _find_parent_lots(self) -> Indices:
        rank, parent = self._offers.rank[self.offer], self._offers.parent[self.offer]
        periods = len(self.horizon)
        lot = np.searchsorted(rank * periods + self.period, parent * periods + self.period)
        return np.where(parent == NONE, NONE, lot)

    def _split_by_period(self, group_of_offer: Indices) -> Indices:
        """Make a group for each period. A group of one lot restricts nothing, and is dropped."""
        group = group_of_offer[self.offer]
        in_period = group_ids(group, self.period, where=group != NONE)
        return group_ids(in_period, where=group_sum(in_period, np.ones(len(self))) > 1)


class ServiceBlock(SupplyBlock[Awards]):
    """The variables and rows of service offers, as at the top of this module."""

    def __init__(self, lots: Lots, builder: ProgramBuilder, useful: Floats) -> None:
        self._lots, self._builder, horizon = lots, builder, builder.horizon
        # A solver takes a binary of 1e-6 for 0, which would free 1 MW of a 1e6 MW offer from its
        # links. So each offer is cut to the volume that can be of use. One with a negative price
        # cannot be cut, so if it is larger than that, it is all or nothing.
        useful = max_by(lots.decision, np.where(lots.is_together, np.inf, useful))
        useful = award_rounding.ceil_to_step(useful[lots.decision], lots.step)
        pays, max_volume = lots.price < 0, lots.max_volume
        is_whole = pays & (max_volume > useful) & ~lots.is_sharing
        min_volume = np.where(is_whole, max_volume, lots.min_volume)
        top = np.where(pays, max_volume, np.clip(useful, min_volume, max_volume))
        max_extra: Floats = top - min_volume
        # A small member of a shared capacity is scaled by its own size, so that one solver unit of
        # it does not take a vast share of the capacity.
        is_small = lots.is_sharing & (max_extra > 0) & (max_extra < horizon.unit_mw)
        unit = np.where(is_small, max_extra, horizon.unit_mw)

        # A decision's variables measure its largest lot, and its other lots follow in proportion.
        lead = lots.lead
        max_extra, unit = max_extra[lead], unit[lead]
        has_binary = (min_volume > 0) | (lots.exclusive_group != NONE) | lots.is_parent
        has_binary = lots.any_in_decision(has_binary)
        self._binaries = binaries = builder.add_counts(0, lots.can_win[lead], has_binary[lead])
        extras = builder.add_variables(0, max_extra, max_extra > 0, unit=unit, step=lots.step[lead])
        wins, extra = binaries[lots.decision], extras[lots.decision]
        self._awarded = min_volume * wins + lots.scale * extra
        self.volume = self.lost = np.minimum(min_volume, useful) * wins + lots.scale * extra
        self.spare = [extras]
        builder.add_offered_cost(lots.price * horizon.expected_hours[lots.period], self._awarded)

        # A lot's gate is the decision whose binary switches it off. A divisible child needs no
        # binary of its own, as that of its parent will do.
        own = np.where(has_binary, lots.decision, NONE)
        parent = take_or(own, lots.parent, NONE)
        self._gate = gate = np.where(has_binary, own, parent)
        max_extra, unit = max_extra[lots.decision], unit[lots.decision]
        is_gated = self._once_per_pair(gate) & (max_extra > 0)
        builder.add_constraints(extra <= max_extra * binaries[gate], is_gated, unit)
        is_child = self._once_per_pair(parent) & has_binary
        builder.add_count_constraints(wins <= binaries[parent], is_child)
        group = lots.exclusive_group
        builder.add_count_constraints(wins.sum_by(group, count_groups(group)) <= 1)
        self._add_shared_capacities(parent)

    def awards(self, x: Floats) -> Awards:
        is_off = take_or(self._binaries.value(x), self._gate, otherwise=1) < 0.5
        return Awards(
            self._awarded.value(x), np.where(self._lots.any_in_decision(is_off), 0.0, 1.0)
        )

    def _once_per_pair(self, other: Indices) -> Mask:
        """Pick one lot for each pair of its decision and another, as a block's lots repeat it."""
        pairs = group_ids(self._lots.decision, other, where=other != NONE)
        return mask_of(len(other), first_indices(pairs))

    def _add_shared_capacities(self, parent: Indices) -> None:
        """Limit each group's sum of ratios to 1, or to `wins[parent]` if all are its children."""
        lots, group, builder = self._lots, self._lots.shared_capacity, self._builder
        whole = np.where(lots.is_sharing & (lots.max_volume > 0), lots.stated_max, np.inf)
        used = (self._awarded / whole).sum_by(group, count_groups(group))
        some_parent = parent[first_indices(group)]
        are_siblings = max_by(group, parent != take_or(some_parent, group)) == 0
        common = np.where(are_siblings & builder.tight, some_parent, NONE)
        # Solvers drop tiny coefficients, and a large member's ratio per MW is tiny.
        unit = max_by(group, lots.max_volume / lots.horizon.unit_mw, lowest=1.0) ** -0.5
        builder.add_constraints(used - self._binaries[common] <= (common == NONE), unit=unit)

        # A minimum that is within the solver's tolerance must still not fit beside a full member.
        min_ratio = lots.ratio(lots.min_volume)
        is_tiny = (lots.min_volume > 0) & (min_ratio < _MIN_SHARE)
        taken = np.where(is_tiny, _MIN_SHARE, min_ratio) * self._binaries[lots.decision]
        has_tiny = max_by(group, is_tiny) > 0
        builder.add_count_constraints(taken.sum_by(group, count_groups(group)) <= 1, has_tiny)


class _Bounds(NamedTuple):
    """What each offer can really win."""

    min_volume: Floats
    max_volume: Floats
    step: Floats  # Its award is a multiple of this, unless that is 0.
    can_win: Mask


def _effective_bounds(low: Floats, high: Floats, together: Indices, step: Floats) -> _Bounds:
    """Narrow the offers' stated bounds by their `together` groups and their volume steps."""
    min_share = take_or(max_by(together, low / np.where(high > 0, high, np.inf)), together)
    in_share = np.maximum(low, min_share * high)
    # However small a minimum is, it takes a whole step. A parent must not win with nothing.
    one_step = step * (in_share > 0)
    minimums = (
        award_rounding.ceil_to_step(in_share, step),
        award_rounding.multiple_at_least(low, step),
        one_step,
    )
    bounds = _Bounds(
        min_volume=np.max(minimums, axis=0),
        max_volume=award_rounding.multiple_at_most(high, step),
        step=step.copy(),
        can_win=np.ones(len(low), dtype=bool),
    )
    in_groups = np.flatnonzero(together != NONE) if step.any() else np.zeros(0, dtype=np.intp)
    in_groups = in_groups[np.argsort(together[in_groups], kind="stable")]
    for members in np.split(in_groups, np.flatnonzero(np.diff(together[in_groups])) + 1):
        if (step[members] * high[members]).any():
            _restrict_to_whole_steps(bounds, members, low[members], high[members], step[members])
    can_win = bounds.can_win & (bounds.min_volume <= bounds.max_volume)
    return _Bounds(bounds.min_volume * can_win, bounds.max_volume * can_win, bounds.step, can_win)


def _restrict_to_whole_steps(
    bounds: _Bounds, members: Indices, low: Floats, high: Floats, step: Floats
) -> None:
    """Restrict a `together` group, in place, to shares that are whole steps for every member.

    The share moves by the least common multiple of each member's `step / high`. With a step of
    1 MW, offers of 100 MW and 40 MW move by 5 MW and 2 MW.
    """
    sized = [[*map(as_fraction, row)] for row in zip(low, high, step, strict=True) if row[1] > 0]
    shares = [own_step / own_high for _, own_high, own_step in sized if own_step]
    share = Fraction(lcm(*(s.numerator for s in shares)), gcd(*(s.denominator for s in shares)))
    min_share = max(own_low / own_high for own_low, own_high, _ in sized)
    min_steps, max_steps = ceil(min_share / share), floor(1 / share)
    bounds.can_win[members] = min_steps <= max_steps
    for member, volume in zip(members.tolist(), high.tolist(), strict=True):
        own_step = min(share, Fraction(1)) * as_fraction(volume)
        bounds.min_volume[member] = float(min_steps * own_step)
        bounds.max_volume[member] = float(max_steps * own_step)
        bounds.step[member] = float(own_step)
